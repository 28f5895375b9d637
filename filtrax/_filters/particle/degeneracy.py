"""Notice when resampling has worn down the spread of a state that noise does not renew.

Each resampling makes a small error in the cloud's mean and spread. Process noise makes a
filter forget those errors, but in a constant they add up, until the cloud is sure of a
wrong value. The effective sample size cannot show it, since the weights stay even: it is
the particles that become copies of each other. So a plain filter follows its particles'
families. Regularisation makes the copies differ without undoing the error, so there the
error itself is estimated.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._checks.errors import Caution
from ..._engine import select
from ..._numerics.factor import Factor
from ..._numerics.linalg import divide, matmul, solve_unit_lower
from ..._numerics.loops import anywhere
from ...spaces import AbstractSpace

Points = Float[Array, "N n"]

WORN_DOWN = Caution(
    15,
    "resampling has worn down the spread of a state with little or no process noise, so "
    "its estimate may be further off than its covariance says. Add particles, give that "
    "state some noise, or try regularisation= or a Gaussian filter.",
)
_FEWEST_FAMILIES = 10  # The spread of ten values is uncertain by a quarter.
# If noise has made less than this share of a variance by the time that so few families
# are left, the variance settles below half of what it should be.
_LEAST_RENEWED = 0.1
_LARGEST_ERROR = 0.2  # The mean's sampling variance, as a share of the state's variance.
_DETERMINED = 1e-3  # With less of its variance its own, a state follows from the others.


class Families(NamedTuple):
    """For each particle, its ancestor at the time when the families were last founded."""

    founders: Int[Array, " N"]

    @classmethod
    def founded(cls, count: int) -> Self:
        return cls(jnp.arange(count, dtype=jnp.int32))

    def resampled(self, ancestors: Int[Array, " N"]) -> tuple[Self, Bool[Array, ""]]:
        """The new families, and whether so few are left that they must be judged."""
        count = len(ancestors)
        founders = self.founders[ancestors]
        shares = jnp.zeros(count, jnp.float32).at[founders].add(1 / count)
        are_few = jnp.sum(shares**2) * min(_FEWEST_FAMILIES, count / 10) > 1
        return type(self)(founders), are_few

    def judged(
        self,
        are_few: Bool[Array, ""],
        space: AbstractSpace,
        before: Points,
        after: Points,
    ) -> tuple[Self, Bool[Array, ""]]:
        """If they are few: new families, and whether the old ones held all of some spread.

        The points are those before the resampling, and after it and the move.
        """
        kept = (self, jnp.zeros((), bool))

        def judge() -> tuple[Self, Bool[Array, ""]]:
            is_worn = self._hold_the_spread(
                space, *jax.lax.stop_gradient((before, after))
            )
            return select(are_few, (self.founded(len(after)), is_worn), kept)

        return jax.lax.cond(anywhere(are_few), judge, lambda: kept)

    def _hold_the_spread(
        self, space: AbstractSpace, before: Points, after: Points
    ) -> Array:
        # Measured from one of the particles, what all of them share is exactly zero.
        from_first = jax.vmap(space.minus, (0, None))
        had_spread = jnp.any(from_first(before, before[0]) != 0, axis=0)
        offsets = from_first(after, after[0])
        offsets = offsets - jnp.mean(offsets, axis=0, keepdims=True)
        sums = jnp.zeros_like(offsets).at[self.founders].add(offsets)
        sizes = jnp.zeros_like(offsets[:, 0]).at[self.founders].add(1)
        within = offsets - divide(sums, sizes[:, None])[self.founders]
        # Each variance is taken given the states before it, which also finds a constant
        # that is a combination of states.
        scatter = offsets.T @ offsets
        total = Factor.nearest(scatter).weights
        renewed = Factor.nearest(within.T @ within).weights
        is_own = total > _DETERMINED * jnp.diag(scatter)
        has_vanished = had_spread & (jnp.diag(scatter) == 0)
        return jnp.any(has_vanished | (is_own & (renewed < _LEAST_RENEWED * total)))


class SamplingError(NamedTuple):
    """The covariance of the error that finitely many particles have left in the mean.

    Had the mean been off by e at the last resampling, it would now be off by G e. For a
    Gaussian cloud of covariance P, G = Cov(x now, x then) P⁻¹ under the present weights.
    """

    origins: Points  # Where the last resampling left each particle.
    cov: Float[Array, "d d"]

    def resampled(
        self,
        space: AbstractSpace,
        points: Points,
        weights: Float[Array, " N"],
        new: Points,
    ) -> tuple[Self, Bool[Array, ""]]:
        """After the weighted points gave way to new ones, and whether it is too large."""
        points, weights, new = jax.lax.stop_gradient((points, weights, new))
        even = jnp.full_like(weights, 1 / len(weights))
        now = space.spread(points, weights)[1]
        then = space.spread(self.origins, even)[1]
        weighted = now * weights[:, None]
        earlier = Factor.nearest(then.T @ then / len(weights))
        slope = solve_unit_lower(earlier.columns, then.T @ weighted)
        slope = divide(slope, earlier.weights[:, None])
        slope = solve_unit_lower(earlier.columns, slope, transpose=True).T
        inherited = matmul(matmul(slope, self.cov), slope.T)
        spread = now.T @ weighted
        # A state that all the particles share has only rounding for a spread.
        varies = jnp.any(jax.vmap(space.minus, (0, None))(points, points[0]) != 0, axis=0)
        is_worn = jnp.any(
            varies & (jnp.diag(inherited) > _LARGEST_ERROR * jnp.diag(spread))
        )
        return type(self)(new, inherited + spread * jnp.sum(weights**2)), is_worn
