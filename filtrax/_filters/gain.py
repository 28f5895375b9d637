"""A gain filter is a gain and a limiter."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.constraints import FROZEN
from .._checks.precision import cast
from .._cones.cone import Cone
from .._model.model import Model
from .._model.times import Step, Times
from .._numerics.linalg import matvec
from ..gains import AbstractGain, Bounding
from ..gains._base import GainLike, as_gain, normalise_gain
from ..limiters import AbstractLimiter
from .base import AbstractFilter, Notes, State
from .limiting import Weighing, check_limiter
from .signs import sign_notes


class AbstractGainFilter(AbstractFilter):
    limiter: AbstractLimiter | None

    def __check_init__(self) -> None:
        self.model.check_moments(type(self).__name__)
        check_limiter(self.limiter, self.model.additive(type(self).__name__).noise)

    @property
    @abc.abstractmethod
    def gain_rule(self) -> AbstractGain: ...

    @property
    def is_linear_in_readings(self) -> bool:
        return self.limiter is None

    def validate_run(self, times: Times) -> None:
        self.gain_rule.validate(cast(self.model, times.ts.dtype), times)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        model = self.model
        limiter = self.limiter
        weighing = None if limiter is None else Weighing(model.sensor.noise, limiter)
        return State(
            model.prior.mean, memory=(self.gain_rule.init(model, times), weighing)
        )

    def predict(self, state: State, step: Step) -> State:
        # The gain is the reading's whole effect, so correlated noise must not add to it.
        step = dataclasses.replace(step, history=None)
        mean, dropped = self.model.motion.mean_and_dropped(state.mean, step)
        return State(mean, memory=state.memory, notes=Notes(dropped=dropped))

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        model = self.model
        sensor = self.model.sensor
        (memory, weighing) = state.memory
        gain, memory = self.gain_rule.at(model, memory, state.mean, step)
        expected = sensor.read(state.mean, step) + sensor.bias(state.mean, step)
        innovation = push = sensor.residual(y, expected, step)
        if self.limiter is not None:
            spread = sensor.spread(state.mean, step)
            limited = spread * weighing.bend(
                self.limiter, sensor.noise, innovation / spread, step.seen
            )
            push = jnp.where(step.seen, limited, 0)
        exposure = sensor.exposure(step)
        # The gain of a silent sensor may be NaN, like its input.
        used = jnp.where(
            step.seen[None], gain if exposure is None else gain * exposure, 0
        )
        code = self.gain_rule.failure(gain, state.mean)
        notes = Notes(innovation=innovation, code=code, extras={"gain": gain})
        notes = sign_notes(model, state.mean, y, step).then(notes)
        return State(
            model.space.plus(state.mean, matvec(used, push)),
            None,
            (memory, weighing),
            notes,
        )


class GainFilter(AbstractGainFilter):
    """dx̂ = f dt + K (dy - h dt), or x̂ ← x̂ + K (y - h) at each sample.

    With a limiter ψ the correction is K sqrt(dt) ψ((dy - h dt) / sqrt(dt)), or K ψ(y - h).
    For ψ the score and K = P Hᵀ that is the filter of Chigansky, Liptser and Bobrovsky.
    It carries no covariance.

    Args:
        model: Any model, with a state (n,) and readings (m,).
        gain: K: a number or a matrix (n, m); a function of (t, x, u), or of t alone,
            that returns one; or a gain from `fx.gains`.
        limiter: ψ, used as it stands.
    """

    gain: Any

    def __init__(
        self, model: Model, gain: GainLike, limiter: AbstractLimiter | None = None
    ):
        self.model = model
        self.gain = normalise_gain(gain)
        self.limiter = limiter

    @property
    def gain_rule(self) -> AbstractGain:
        return as_gain(self.gain)


class BoundOptimal(AbstractGainFilter):
    """The gain filter that has the best guarantee in a cone, for a state (n,).

    Its error is at most the upper bound of `bounds.cone`. For a cone of numbers the gain
    is β_lo u / ρ² (Saydy and Blankenship, 1987), and for one of matrices P Cᵀ R̃⁻¹.

    Args:
        model: An SDE with a `Continuous` sensor and Normal noise.
        cone: Limits on the model's slopes.
    """

    cone: Cone = eqx.field(metadata=FROZEN)

    def __init__(self, model: Model, cone: Cone):
        self.model = model
        self.cone = cone
        self.limiter = None

    def __check_init__(self) -> None:
        self.gain.validate_early(self.model)

    @property
    def gain(self) -> Bounding:
        """The gain, of shape (n, m), to start `gains.Scheduled` or `Learned` from."""
        return Bounding(self.cone)

    @property
    def gain_rule(self) -> AbstractGain:
        return self.gain
