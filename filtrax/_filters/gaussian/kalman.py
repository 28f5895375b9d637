"""The Kalman filter, and its extended and unscented forms."""

import contextlib
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._checks.arguments import check_type
from ..._checks.capabilities import Feature, filters_for
from ..._checks.errors import NumericalError
from ..._checks.precision import cast
from ..._checks.tracing import depends_on, is_tracing
from ..._engine import compiled
from ..._model.discretisation import choose_motion, first_history, memory_of, prepare
from ..._model.maps import stack_lengths, with_fields
from ..._model.model import Model
from ..._model.sensors.binding import innermost
from ..._model.shapes import FunctionError
from ..._model.times import Times, at_start
from ..._numerics.factor import Factor
from ...laws import AbstractLaw, Jacobian, Local
from ...limiters import AbstractLimiter
from ...quadrature import AbstractRule, Unscented
from ...riccati import solve_discrete_are
from ..base import State
from .base import AbstractGaussianFilter
from .gate import as_gate
from .updates.kalman import KalmanUpdate


class AbstractKalman(AbstractGaussianFilter):
    """A named filter whose update is `KalmanUpdate`. Subclasses give the law."""

    limiter: AbstractLimiter | None

    @property
    def updater(self) -> KalmanUpdate:  # type: ignore[override]
        return KalmanUpdate(self.limiter)


class Kalman(AbstractKalman):
    """The Kalman filter, for a linear model with a state (n,) and readings (m,).

    With a limiter ψ, each reading in turn gives (Chigansky, Liptser and Bobrovsky, 2001)

        S = H P Hᵀ + s²/I,  c = sqrt(S I),  m ← m + P Hᵀ ψ(e/c)/c,  P ← P - P Hᵀ H P/S.

    Args:
        model: Its functions are matrices, or callables that are affine in x.
        limiter: Bends the innovation, for noise that is not Gaussian.
        gate: A chance such as 0.999. A sensor's reading whose NIS lies beyond that quantile
            is treated as missing, and marked in `Estimate.rejected`. It warns if ten or
            more in a row are.
        steady: Start from the stationary covariance for the mean step, in place of the
            prior's. On regular, complete data the gain is then constant.
    """

    steady: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        limiter: AbstractLimiter | None = None,
        gate: float | None = None,
        steady: bool = False,
    ):
        self.model = model
        self.limiter = limiter
        self.gate = as_gate(gate)
        self.steady = bool(steady)

    def __check_init__(self) -> None:
        with contextlib.suppress(FunctionError):  # It may be waiting for inputs.
            self._check_linear(None)

    def _check_linear(self, u: Array | None) -> None:
        self.model.check_moments("Kalman")
        self.model.check_flat("Kalman", filters_for(Feature.CURVED))
        model = self.model if self.steady else self.model.uncluttered
        if self.steady:
            model.additive("Kalman(steady=True)")
        each = [with_fields(model, sensor=x) for x in innermost(model.sensor).values()]
        for alone in each:
            alone.additive("Kalman")
        self.model.count_readings(u)
        if not all(alone.is_linear(u) for alone in each):
            raise ValueError(
                "Kalman needs a linear model, and this one is not linear in the state. "
                f"Use {filters_for(Feature.NONLINEAR, Feature.DISCRETE)}."
            )

    @property
    def law(self) -> AbstractLaw:  # type: ignore[override]
        return Jacobian()

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        self._check_linear(times.input(0))
        state = super().init(times, key)
        return self._stationary(state, times) if self.steady else state

    def validate_run(self, times: Times) -> None:
        if not self.steady or is_tracing():
            return
        # A model that is steady is the same at every row, and a stack is refused.
        is_stacked = stack_lengths(self.model.signal) or stack_lengths(self.model.sensor)
        first = times if is_stacked else jax.tree.map(_first_row, times)
        if not _has_steady_state(self, first):
            raise NumericalError(
                "The Riccati equation of Kalman(steady=True) has no stabilising "
                "solution. The sensor must see every unstable mode, and the noise must "
                "reach every mode that neither grows nor decays. Or drop steady=True."
            )

    def _stationary(self, state: State, times: Times) -> State:
        model = self.model
        mean = state.mean
        step = times.step(0, jnp.ones(model.count_readings(times.input(0)), bool))
        step = step.lasting(times.period, times.periods)
        if model.past is not None:
            raise ValueError("A model with past= has no steady state. Drop steady=True.")
        # In the steady state, a full row comes before every step.
        history = memory_of(self).after(model.read(mean, step), step)
        step = dataclasses.replace(step, history=history)
        even = Times(times.ts[:1], times.dts[:1], None, times.period, True)
        model = model.with_motion(choose_motion(model, even))

        def matrices(t: Array) -> tuple[Array, ...]:
            at = dataclasses.replace(step, t=t, t_before=t)
            at = at.lasting(step.dt, times.periods)
            transition, added = model.motion.linearised(mean, at)
            return (
                transition.T,
                jax.jacfwd(model.read)(mean, at).T,
                added.matrix,
                self.reading_noise(state, at).matrix,
            )

        if (
            stack_lengths(model.signal)
            or stack_lengths(model.sensor)
            or depends_on(matrices, step.t)
        ):
            raise ValueError(
                "Kalman(steady=True) needs a model that does not vary with time. Give "
                "its parts as matrices, or drop steady=True."
            )
        predicted = Factor.of(solve_discrete_are(*matrices(step.t), throw=False))
        state = State(mean, predicted, state.memory)
        if model.sensor.reads_increments:  # Row 0 then stands after a reading.
            after = self._take(state, model.read(mean, step), step)
            return State(mean, after.cov, state.memory)
        return state


def needs_period(filter: PyTree) -> bool:
    """Whether it is a steady filter, or holds one at any depth as a bank may."""
    parts = jax.tree.leaves(filter, is_leaf=lambda x: isinstance(x, Kalman))
    return any(isinstance(part, Kalman) and part.steady for part in parts)


def _first_row(x: Array) -> np.ndarray:
    return np.asarray(x)[:1] if x.ndim else np.asarray(x)


@compiled
def _has_steady_state(filter: Kalman, times: Times) -> Array:
    filter = prepare(cast(filter, times.ts.dtype), times)
    cov = filter.init(at_start(times, first_history(filter, times)), None).cov
    assert isinstance(cov, Factor)
    return jnp.all(jnp.isfinite(cov.weights))


class ExtendedKalman(AbstractKalman):
    """The extended Kalman filter: `Kalman` on the Jacobians at the estimate (n,).

    Args:
        model: Any model whose functions JAX can differentiate.
        limiter: Bends the innovation, as in `Kalman`.
        gate: A chance such as 0.999, to leave out far readings as `Kalman` does.
    """

    def __init__(
        self,
        model: Model,
        *,
        limiter: AbstractLimiter | None = None,
        gate: float | None = None,
    ):
        self.model = model
        self.limiter = limiter
        self.gate = as_gate(gate)

    @property
    def law(self) -> AbstractLaw:  # type: ignore[override]
        return Jacobian()


class UnscentedKalman(AbstractKalman):
    """A sigma-point filter for a state (n,), with additive noise.

    Args:
        model: Any model.
        limiter: Bends the innovation, as in `Kalman`.
        gate: A chance such as 0.999, to leave out far readings as `Kalman` does.
        rule: From `fx.quadrature`. By default `Unscented(alpha=1, beta=0, kappa=1)`;
            `Cubature()` and `GaussHermite(order)` give the filters of those names.
    """

    rule: AbstractRule

    def __init__(
        self,
        model: Model,
        *,
        limiter: AbstractLimiter | None = None,
        gate: float | None = None,
        rule: AbstractRule | None = None,
    ):
        self.model = model
        self.limiter = limiter
        self.gate = as_gate(gate)
        self.rule = Unscented() if rule is None else rule

    def __check_init__(self) -> None:
        check_type(self.rule, AbstractRule, "rule", "such as fx.quadrature.Cubature()")
        self.rule.nodes(self.model.dimension)  # One that cannot fit is refused here.

    @property
    def law(self) -> AbstractLaw:  # type: ignore[override]
        return Local(self.rule)
