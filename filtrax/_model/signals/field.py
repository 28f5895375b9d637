"""An SDE's coefficients over one gap, on any space."""

import equinox as eqx
import jax
from jaxtyping import Array, Float

from ..._numerics.factor import AbstractFactor
from ..._numerics.linalg import safe_sqrt
from ...spaces import AbstractSpace
from ..maps import apply
from ..priors import AbstractPrior
from ..times import Step
from .gaussian import SDE
from .motion import Vector

Tangent = Float[Array, " d"]


class Field(eqx.Module):
    signal: SDE
    space: AbstractSpace
    prior: AbstractPrior
    step: Step

    def __call__(self, t: Array, x: Vector) -> Vector:
        """How fast the entries of x change."""
        value = apply(self.signal.function, t, x, self.step.u_before)
        return value if len(value) == len(x) else self.space.lift(x, value)

    def density(self, t: Array, x: Vector) -> AbstractFactor:
        return self.signal.noise_factor(t, x, self.step.u_before, len(self.prior.cov))

    def apart(self, t: Array, x: Vector, v: Tangent) -> Tangent:
        """How fast v changes, as x and x ⊞ v both follow the drift."""
        if self.space.angles is not None:
            return self(t, x + v) - self(t, x)
        both = (self.space.plus(x, v), x)
        return jax.jvp(self.space.minus, both, tuple(self(t, y) for y in both))[1]

    def typical_spread(self) -> Tangent:
        density = self.density(self.step.t_before, self.prior.mean)
        return safe_sqrt(self.prior.variances + self.step.dt * density.variances)
