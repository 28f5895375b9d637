"""Gains from a Riccati equation, whose P is their memory.

P steps as predict then update, which is stable where Euler's rule is not. For one state
and one reading it is a number, and obeys P' = σ² + 2 a P - c² P² / ρ².
"""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._checks.arguments import check_type
from .._checks.constraints import FROZEN
from .._checks.errors import Result
from .._checks.precision import cast, working_dtype
from .._checks.tracing import depends_on, is_tracing
from .._cones.checks import check_cone, check_suits
from .._cones.cone import Cone, fitted, is_scalar
from .._cones.inclusion import Inclusion, inverse, joseph, reading_density
from .._cones.scalar import check_diffusion, densities, has_one_of_each
from .._data.times import as_times
from .._model.maps import Function, Map, apply, value_at
from .._model.model import Model
from .._model.sensors.base import despite_gaps
from .._model.shapes import FunctionError
from .._model.times import Step, Times
from .._numerics.discretise import discretise
from .._numerics.linalg import matmul
from ._base import AbstractGain


def _scalar_step(
    model: Model, p: Array, step: Step, a: Array, numerator: Array, c: Array
) -> tuple[Array, Array]:
    """The gain and the next P. The gain has a slope of its own in its numerator."""
    sigma2 = densities(model, step.t_before, step.u_before)[0]
    rho2 = densities(model, step.t, step.u)[1]
    # P grows by exp(2 a dt), and the noise enters halfway through the step.
    half = jnp.exp(a * step.dt)
    predicted = half * (half * p + sigma2 * step.dt)
    denominator = rho2 + jnp.where(step.seen[0], c**2 * predicted * step.dt, 0)
    gain = numerator * predicted / denominator
    return gain.reshape(1, 1), predicted * rho2 / denominator


def _noises(model: Model, step: Step) -> tuple[Float[Array, "n n"], Float[Array, "m m"]]:
    """Q at the start of the step, and R at its end."""
    x = model.prior.mean
    ones = jnp.ones(step.seen.shape, x.dtype)
    scale = despite_gaps(lambda u: ones * model.sensor.scale_at(step.t, x, u), step, 1.0)
    process = model.signal.noise_factor(step.t_before, x, step.u_before).matrix
    return process, reading_density(model, scale)


class Bounding(AbstractGain):
    """The gain (n, m) that has the best guarantee in a cone: that of `BoundOptimal`.

    It is β_lo u / ρ² for a cone of numbers, and P Cᵀ R̃⁻¹ for one of matrices, as in
    `bounds.cone`. For a signal without noise it is Bird's (1969) deterministic gain, in
    one dimension φ² b / (1/P₀ + ∫ φ² b²), with φ = exp ∫ α_hi and b = β_lo.

    Attributes:
        cone: Limits on the model's slopes.
    """

    cone: Cone = eqx.field(metadata=FROZEN)

    def __check_init__(self) -> None:
        check_type(self.cone, Cone, "cone", "an fx.Cone")

    def init(self, model: Model, times: Times) -> Array:
        check_suits(model, self.cone, "Bounding", times.input(0))
        return model.prior.cov[0, 0] if is_scalar(self.cone) else model.prior.cov

    def at(
        self, model: Model, memory: PyTree, x: Array, step: Step
    ) -> tuple[Array, Array]:
        if memory.ndim == 0:
            _, growth, _, _ = self.cone.at(step.t_before)
            weakest = self.cone.weakest(step.t)
            return _scalar_step(model, memory, step, growth, weakest, weakest)
        noises = _noises(model, step)
        p = Inclusion(model, self.cone, step.t_before, *noises).predicted(memory, step.dt)
        return Inclusion(model, self.cone, step.t, *noises).updated(p, step.dt, step.seen)

    def failure(self, gain: Array, x: Array) -> Array | None:
        if is_scalar(self.cone):
            return None
        return Result.CONE_TOO_WIDE.when(
            jnp.isfinite(x).all() & ~jnp.isfinite(gain).all()
        )

    def validate(self, model: Model, times: Times) -> None:
        if not is_tracing():
            check_suits(model, self.cone, "Bounding", times.input(0))
            check_cone(model, self.cone, times)

    def validate_early(self, model: Model) -> None:
        """All that can be checked before the times and inputs are known."""
        with contextlib.suppress(FunctionError):
            dtype = working_dtype(model)
            model = cast(model, dtype)
            check_suits(model, self.cone, "BoundOptimal")
            parts = (model.signal.function, model.sensor.function)

            def slopes(t: Array) -> tuple:
                return self.cone.at(t), [
                    _jacobian(f, t, model.prior.mean, None) for f in parts
                ]

            if not depends_on(slopes, jnp.zeros((), dtype)):
                self.validate(model, as_times([0.0], None, dtype))


def _jacobian(function: Map, t: Array, x: Array, u: Array | None) -> Float[Array, "k n"]:
    return jax.jacfwd(lambda x: apply(function, t, x, u))(x)


class PathDependent(AbstractGain):
    """Bird's (1969) gains (3.27) and (4.13), of shape (n, m), which follow the estimate:

        K = P c₁ᵀ R⁻¹,    P' = g P + P gᵀ + Q - P c₂ᵀ R⁻¹ c₂ P.

    In one dimension, with Q = 0, they converge when g stays among the drift's slopes, c₁
    and c₂ stay among the sensor's, and the model meets `conditions.convergence`. The
    defaults give the extended Kalman filter's gain. With f = 0 it estimates parameters.

    Attributes:
        growth: g, a function of (t, x, u) that returns (n, n). By default ∂f/∂x at the
            estimate.
        slope: c₁, likewise, of shape (m, n), with the signs of ∂h/∂x. By default ∂h/∂x.
        weight: c₂, likewise. By default c₁.
    """

    growth: Function | None = None
    slope: Function | None = None
    weight: Function | None = None

    def init(self, model: Model, times: Times) -> Array:
        u = times.input(0)
        check_diffusion(model, "PathDependent", u)
        return model.prior.cov[0, 0] if has_one_of_each(model, u) else model.prior.cov

    def at(
        self, model: Model, memory: PyTree, x: Array, step: Step
    ) -> tuple[Array, Array]:
        def given(name: str, t: Array, u: Array | None, usual: Array) -> Array:
            if (function := getattr(self, name)) is None:
                return usual
            return fitted(value_at(function, t, x, u), usual.shape, f"The gain's {name}")

        # The signal sees the start of the step, and the sensor its end.
        t = step.t_before
        u = step.u_before
        growth = given("growth", t, u, _jacobian(model.signal.function, t, x, u))
        t = step.t
        u = step.u
        slope = given("slope", t, u, _jacobian(model.sensor.function, t, x, u))
        weight = given("weight", t, u, slope)
        if memory.ndim == 0:
            return _scalar_step(
                model, memory, step, growth[0, 0], slope[0, 0], weight[0, 0]
            )
        process, noise = _noises(model, step)
        transition, _, added = discretise(growth, process, step.dt)
        p = matmul(matmul(transition, memory), transition.T) + added.matrix
        slope = jnp.where(step.seen[:, None], slope, 0)
        weight = jnp.where(step.seen[:, None], weight, 0)
        # A missing reading is cut loose from the rest, so that it conditions none.
        is_kept = jnp.outer(step.seen, step.seen) | jnp.eye(len(noise), dtype=bool)
        noise = jnp.where(is_kept, noise, 0)
        precision = inverse(noise + step.dt * matmul(matmul(weight, p), weight.T))
        own = matmul(matmul(p, weight.T), precision)
        gain = matmul(matmul(p, slope.T), precision)
        return gain, joseph(p, own, weight, noise, step.dt)
