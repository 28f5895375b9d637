"""The state-dependent Riccati filter (research note, 26 November 1998)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._checks.arguments import check_type
from ..._checks.capabilities import Feature, filters_for
from ..._checks.errors import Result, require
from ..._checks.tracing import concrete
from ..._engine import compiled
from ..._model.maps import apply
from ..._model.model import Model, check_no_history
from ..._model.sensors.additive import Continuous
from ..._model.signals.gaussian import SDE
from ..._model.times import Step, Times
from ..._numerics.linalg import matmul, solve_unit_lower
from ...gains import AbstractGain
from ...riccati._continuous import continuous_are
from ..gain import AbstractGainFilter
from .factorisation import AbstractFactorisation, Factorisation


class StateDependentRiccati(AbstractGainFilter):
    """The filter with gain V Hᵀ R⁻¹, where V (n, n) solves at each estimate

        A V + V Aᵀ + G Gᵀ - V Hᵀ R⁻¹ H V = 0,    f = A(x) x,  h = H(x) x.

    Each solve starts from the last. Where there is no stabilising solution the run
    fails and says so. V is not an error covariance away from the origin, so the filter
    reports none.

    Args:
        model: An SDE with a `Continuous` sensor, in which f(0) = 0 and h(0) = 0.
        factorisation: From `fx.sdre`. By default A(x) = ∫₀¹ f'(s x) ds, and H likewise.
    """

    factorisation: AbstractFactorisation

    def __init__(self, model: Model, factorisation: AbstractFactorisation | None = None):
        self.model = model
        self.limiter = None
        self.factorisation = Factorisation() if factorisation is None else factorisation

    def __check_init__(self) -> None:
        example = "such as fx.sdre.Factorisation(drift=A)"
        check_type(self.factorisation, AbstractFactorisation, "factorisation", example)
        self.model.check_moments("StateDependentRiccati")
        signal = self.model.signal
        sensor = self.model.sensor
        if not isinstance(signal, SDE) or not isinstance(sensor, Continuous):
            raise ValueError(
                "StateDependentRiccati solves a continuous-time equation, so it needs an "
                "SDE and a Continuous sensor. Use "
                f"{filters_for(Feature.DISCRETE, Feature.SAMPLED)}."
            )
        self.model.check_flat("StateDependentRiccati", filters_for(Feature.CURVED))
        check_no_history(
            self.model, "StateDependentRiccati", filters_for(Feature.HISTORY)
        )
        if sensor.scale_takes_state:
            raise ValueError(
                "StateDependentRiccati needs reading noise that does not depend on the "
                f"state. Use {filters_for(Feature.STATE_NOISE)}."
            )

    @property
    def gain_rule(self) -> "RiccatiGain":
        return RiccatiGain(self.factorisation)

    def solution(
        self, x: ArrayLike, t: ArrayLike = 0.0, u: Array | None = None
    ) -> Float[Array, "n n"]:
        """V, of shape (n, n), at the state x (n,). Raises if there is none."""
        x = jnp.asarray(x, self.model.prior.mean.dtype)
        v = _solution(self.gain_rule, self.model, jnp.asarray(t, x.dtype), x, u)
        advice = Result.NO_STABILISING_SOLUTION.advice
        return require(v, jnp.isfinite(v), f"At this state {advice}")


class RiccatiGain(AbstractGain):
    factorisation: AbstractFactorisation

    def init(self, model: Model, times: Times) -> Array:
        v = self.solve(model, times.ts[0], model.prior.mean, times.input(0), None)[1]
        return jax.lax.stop_gradient(v)

    def solve(
        self, model: Model, t: Array, x: Array, u: Array | None, guess: Array | None
    ) -> tuple[Float[Array, "n m"], Float[Array, "n n"]]:
        """The gain and V."""
        a, h = self.factorisation.matrices(model, t, x, u)
        weighted = precision_times(model, t, u, h)
        density = model.signal.noise_factor(t, x, u).matrix
        v = continuous_are(a.T, matmul(h.T, weighted), density, guess)
        return matmul(v, weighted.T), v

    def at(
        self, model: Model, memory: PyTree, x: Array, step: Step
    ) -> tuple[Array, Array]:
        return self.solve(model, step.t, x, step.u, jax.lax.stop_gradient(memory))

    def failure(self, gain: Array, x: Array) -> Array:
        failed = jnp.isnan(gain[0, 0]) & jnp.isfinite(x[0])
        return Result.NO_STABILISING_SOLUTION.when(failed)

    def validate(self, model: Model, times: Times) -> None:
        misses = concrete(_misses(self.factorisation, model, times))
        if misses is None:
            return
        for name, (offset, miss) in zip(("drift", "sensor"), misses, strict=True):
            if offset > 1e-5:
                raise ValueError(
                    f"StateDependentRiccati writes the {name} as a matrix times x, which "
                    f"needs it to be 0 at x = 0. Shift the state to an equilibrium."
                )
            if miss > 1e-2:
                raise ValueError(
                    f"The {name}'s matrix times x misses the {name} by {miss:.0%} near "
                    "the prior. Correct it, or raise Factorisation(order=)."
                )


def precision_times(model: Model, t: Array, u: Array | None, h: Array) -> Array:
    """R⁻¹ h, for the sensor's noise density R."""
    sensor = model.sensor
    ones = jnp.ones_like(h[:, 0])
    noise = sensor.noise.cov_factor(sensor.noise.variance * ones)
    scale = (sensor.scale_at(t, model.prior.mean, u) * ones)[:, None]
    whitened = solve_unit_lower(noise.columns, h / scale) / noise.weights[:, None]
    return solve_unit_lower(noise.columns, whitened, transpose=True) / scale


@compiled
def _solution(
    gain: RiccatiGain, model: Model, t: Array, x: Array, u: Array | None
) -> Array:
    return gain.solve(model, t, x, u, None)[1]


@compiled
def _misses(factorisation: AbstractFactorisation, model: Model, times: Times) -> Array:
    """For the drift and the sensor: the value at 0, and the factorisation's error.

    Both are relative to the function's size one standard deviation around the prior.
    """
    t = times.ts[0]
    u = times.input(0)
    model.count_readings(u)
    spread = jnp.diag(jnp.sqrt(model.prior.variances))
    probes = model.prior.mean[None] + jnp.concatenate([spread, -spread])
    matrices = jax.vmap(lambda x: factorisation.matrices(model, t, x, u))(probes)

    def judge(function: Any, matrices: Array) -> Array:
        values = jax.vmap(lambda x: apply(function, t, x, u))(probes)
        # Inputs may force the system: only the part that x causes is factorised.
        origin = apply(function, t, 0 * probes[0], u)
        unforced = apply(function, t, 0 * probes[0], None if u is None else 0 * u)
        error = values - origin[None] - jnp.einsum("pij,pj->pi", matrices, probes)
        sizes = jnp.stack([jnp.max(jnp.abs(unforced)), jnp.max(jnp.abs(error))])
        return sizes / jnp.max(jnp.abs(values))

    functions = (model.signal.function, model.sensor.function)
    return jnp.stack([judge(*pair) for pair in zip(functions, matrices, strict=True)])
