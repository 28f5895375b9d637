"""The bilinear feedback law, in which the drift f(x) becomes U x."""

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.linalg import matvec, solve_unit_lower
from ._base import AbstractLaw, AbstractWrapper, Belief, Fit, Target
from ._local import Local


class AbstractBilinear(AbstractWrapper):
    def corrected(self, fit: Fit, belief: Belief, shift: Array, tilt: Array) -> Fit:
        # Only U is free: the value must stay U m.
        return super().corrected(fit, belief, matvec(tilt, belief.mean), tilt)

    def myopic(self, target: Target, belief: Belief) -> Fit:
        """U = E[f xᵀ] E[x xᵀ]⁻¹, from the local fit by Sherman and Morrison's formula."""
        local = self.law.fit(target, belief)
        lower = belief.factor.columns
        variances = belief.factor.weights
        z = solve_unit_lower(lower, belief.mean)
        info = jnp.finfo(z.dtype)
        # A direction known exactly dominates, as it does in the limit.
        pull = z / (variances + float(info.eps) * z**2 + float(info.tiny) ** 0.5)
        miss = (local.value - matvec(local.spread, z)) / (1 + jnp.sum(z * pull))
        spread = local.spread + miss[:, None] * pull[None]
        return Fit(local.value - miss, belief.slope_of(spread), spread)


class Bilinear(AbstractBilinear):
    """Halawani's (2-25), myopic: the U (n, n) that minimises E |f(x) - U x|² right now.

    Args:
        law: Takes the expectations, and fits the sensor.
    """

    def __init__(self, law: AbstractLaw | None = None):
        self.law = Local() if law is None else law

    def fit(self, target: Target, belief: Belief) -> Fit:
        if target.part == "sensor":
            return self.law.fit(target, belief)
        return self.myopic(target, belief)
