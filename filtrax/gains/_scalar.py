"""Gains from a scalar Riccati equation, P' = σ² + 2 a P - c² P² / ρ²."""

import abc
import contextlib

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._checks.arguments import check_type
from .._checks.constraints import FROZEN
from .._checks.precision import cast, working_dtype
from .._checks.tracing import depends_on, is_tracing
from .._cones.cone import Cone
from .._cones.scalar import check_cone, check_scalar, densities, slope
from .._data.times import as_times
from .._model.maps import Function, value_at
from .._model.model import Model
from .._model.shapes import FunctionError
from .._model.times import Step, Times
from ._base import AbstractGain


class AbstractScalarGain(AbstractGain):
    """P steps as predict then update, which is stable where Euler's rule is not."""

    @abc.abstractmethod
    def _slopes(self, model: Model, x: Array, step: Step) -> tuple[Array, Array, Array]:
        """a; the slope in the gain's numerator; and c."""

    def init(self, model: Model, times: Times) -> Array:
        check_scalar(model, type(self).__name__, times.input(0))
        return model.prior.cov[0, 0]

    def at(
        self, model: Model, memory: PyTree, x: Array, step: Step
    ) -> tuple[Array, Array]:
        a, numerator, c = self._slopes(model, x, step)
        sigma2 = densities(model, step.t_before, step.u_before)[0]
        rho2 = densities(model, step.t, step.u)[1]
        # P grows by exp(2 a dt), and the noise enters halfway through the step.
        half = jnp.exp(a * step.dt)
        predicted = half * (half * memory + sigma2 * step.dt)
        denominator = rho2 + jnp.where(step.seen[0], c**2 * predicted * step.dt, 0)
        gain = numerator * predicted / denominator
        return gain.reshape(1, 1), predicted * rho2 / denominator


class Bounding(AbstractScalarGain):
    """The gain β_lo u(t) / ρ², of shape (1, 1), which has the best guarantee in a cone.

    It is the gain of `BoundOptimal`. For a signal without noise it is Bird's (1969)
    deterministic gain φ² b / (1/P₀ + ∫ φ² b²), with φ = exp ∫ α_hi and b = β_lo.

    Attributes:
        cone: Limits on the model's slopes.
    """

    cone: Cone = eqx.field(metadata=FROZEN)

    def __check_init__(self) -> None:
        check_type(self.cone, Cone, "cone", "an fx.Cone")

    def _slopes(self, model: Model, x: Array, step: Step) -> tuple[Array, Array, Array]:
        weakest = self.cone.weakest(step.t)
        return self.cone.at(step.t_before)[1], weakest, weakest

    def validate(self, model: Model, times: Times) -> None:
        if not is_tracing():
            check_cone(model, self.cone, times)

    def validate_early(self, model: Model) -> None:
        """All that can be checked before the times and inputs are known."""
        with contextlib.suppress(FunctionError):
            check_scalar(model, "BoundOptimal")
            dtype = working_dtype(model)
            model = cast(model, dtype)
            x = jnp.zeros((), dtype)
            parts = (model.signal.function, model.sensor.function)

            def slopes(t: Array) -> tuple:
                return self.cone.at(t), [slope(f, t, x, None) for f in parts]

            if not depends_on(slopes, x):
                self.validate(model, as_times([0.0], None, dtype))


class PathDependent(AbstractScalarGain):
    """Bird's (1969) gains (3.27) and (4.13), of shape (1, 1), which follow the estimate:

        a = Φ c₁ / (1/P₀ + ∫ Φ c₂² ds),    Φ = exp 2 ∫ g ds,    for ρ = 1.

    They converge when g stays among the drift's slopes, c₁ and c₂ stay among the
    sensor's, and the model meets the conditions of `conditions.convergence`. The
    defaults give the extended Kalman filter's gain. With f = 0 it estimates a parameter.

    Attributes:
        growth: g, a function of (t, x, u). By default ∂f/∂x at the estimate.
        slope: c₁, likewise, with the sign of ∂h/∂x. By default ∂h/∂x.
        weight: c₂, likewise. By default c₁.
    """

    growth: Function | None = None
    slope: Function | None = None
    weight: Function | None = None

    def _slopes(self, model: Model, x: Array, step: Step) -> tuple[Array, Array, Array]:
        def given(f: Function | None, t: Array, u: Array | None, usual: Array) -> Array:
            return usual if f is None else value_at(f, t, x, u).reshape(())

        # The signal sees the start of the step, and the sensor its end.
        t = step.t_before
        u = step.u_before
        a = given(self.growth, t, u, slope(model.signal.function, t, x[0], u))
        t = step.t
        u = step.u
        c = given(self.slope, t, u, slope(model.sensor.function, t, x[0], u))
        return a, c, given(self.weight, t, u, c)
