"""A gain filter is a gain and a limiter."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.constraints import FROZEN
from .._model.cone import Cone
from .._model.model import Model
from .._model.times import Step, Times
from .._numerics.linalg import matvec
from ..gains import AbstractGain, Bounding
from ..gains._base import as_gain, normalise_gain
from ..limiters import AbstractLimiter
from ..noise._measured import Measured
from .base import AbstractFilter, Notes, State
from .limiting import check_limiter


class AbstractGainFilter(AbstractFilter):
    limiter: AbstractLimiter | None

    def __check_init__(self) -> None:
        check_limiter(self.limiter, self.model.sensor.noise)

    @property
    @abc.abstractmethod
    def _gain(self) -> AbstractGain: ...

    @property
    def _is_linear_in_readings(self) -> bool:
        return self.limiter is None

    def _check(self, times: Times) -> None:
        self._gain._check(self.model, times)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        model, limiting = self.model, None
        if self.limiter is not None:
            noise = Measured(model.sensor.noise)
            limiting = noise, self.limiter.calibrate(noise).centre
        return State(model.prior.mean, memory=(self._gain.init(model, times), limiting))

    def predict(self, state: State, step: Step) -> State:
        return State(self.model.advance(state.mean, step), memory=state.memory)

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        model, (memory, limiting) = self.model, state.memory
        gain, memory = self._gain.at(model, memory, state.mean, step)
        innovation = push = model.residual(y, model.read(state.mean, step), step)
        if self.limiter is not None:
            noise, centre = limiting
            spread = model.sensor._spread(step)
            limited = spread * (self.limiter(innovation / spread, noise) - centre)
            push = jnp.where(step.seen, limited, 0)
        mean = state.mean + matvec(gain * model.sensor._exposure(step), push)
        code = self._gain._code(gain, state.mean)
        notes = Notes(innovation=innovation, code=code, extras={"gain": gain})
        return State(mean, memory=(memory, limiting), notes=notes)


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

    def __init__(self, model: Model, gain: Any, limiter: AbstractLimiter | None = None):
        self.model, self.gain, self.limiter = model, normalise_gain(gain), limiter

    @property
    def _gain(self) -> AbstractGain:
        return as_gain(self.gain)


class BoundOptimal(AbstractGainFilter):
    """The filter with gain β_lo u / ρ² (Saydy and Blankenship, 1987), for a state (1,).

    Its mean-square error is at most u(t), the upper bound of `bounds.cone`, and no
    other gain has a lower guarantee.

    Args:
        model: A scalar SDE with a `Continuous` sensor and Normal noise.
        cone: Limits on the model's slopes.
    """

    cone: Cone = eqx.field(metadata=FROZEN)

    def __init__(self, model: Model, cone: Cone):
        self.model, self.cone, self.limiter = model, cone, None

    def __check_init__(self) -> None:
        self.gain._check_early(self.model)

    @property
    def gain(self) -> Bounding:
        """The gain, of shape (1, 1), to start `gains.Scheduled` or `Learned` from."""
        return Bounding(self.cone)

    @property
    def _gain(self) -> AbstractGain:
        return self.gain
