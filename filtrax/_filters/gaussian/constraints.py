"""Limits g(x) ≤ 0 on a path, for one step of Gauss-Newton: sequential quadratic programming.

The limits are made linear about the path, as the model is, and their curvature joins the sum
of squares. The step solves that programme.
Everything is judged in standard deviations of g, so units do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.factor import Factor
from ..._numerics.jumps import is_affine
from ..._numerics.linalg import matmul, matvec, safe_sqrt
from ...laws import Belief
from ...spaces import AbstractSpace
from . import rts
from .interior_point import Chain, Penalty, Programme, Solution, Table

# g of a state (n,) at a row (). It is minus infinity where no limit applies.
Limits = Callable[[Float[Array, " n"], Array], Float[Array, " c"]]
_TOLERATED = (
    1 / 3
)  # As a power of eps: the breach, in deviations, that still meets a limit.
_ROUNDINGS = (
    16  # And the same in units of g's rounding, for a state that is known exactly.
)


class Aim(NamedTuple):
    """What a step is for, if not the best fit within the limits."""

    # To stop short of the bounds. A nonlinear model often has a poor minimum on one, as a
    # reaction has no slope at a concentration of zero. From inside, that is left behind.
    inside: Bool[Array, ""] | bool = False
    # To meet the limits by the shortest way, as curved ones need at the end.
    only_limits: Bool[Array, ""] | bool = False


class Breach(NamedTuple):
    """By how much a path breaks its limits."""

    total: Float[Array, ""]  # What that adds to the sum of squares.
    rows: Bool[Array, " rows"]  # Where that is more than the solver leaves.


class LimitedStep(NamedTuple):
    """The step that keeps to the limits, and how to judge any part of it."""

    offsets: Float[Array, "rows d"]
    prices: Table  # Of a standard deviation of breach, in units of the sum of squares.
    widths: Table
    rounding: Table
    values: Table  # Before the step.
    is_whole: Bool[Array, ""]  # Whether it must be taken, however the path then fits.

    def breach(self, values: Table) -> Breach:
        excess = jnp.maximum(values - _ROUNDINGS * self.rounding, 0)
        allowed = float(jnp.finfo(values.dtype).eps) ** _TOLERATED * self.widths
        has_width = self.widths > 0
        scaled = jnp.where(has_width, excess, 0) / jnp.where(has_width, self.widths, 1)
        return Breach(jnp.sum(self.prices * scaled), jnp.any(excess > allowed, axis=1))


def is_curved(
    limits: Callable[[Array], Array], space: AbstractSpace, x: Float[Array, " n"]
) -> bool:
    """Whether they are anything but linear in a change of a state like x."""
    return space.angles is None or not is_affine(limits, x)


def limited_step(
    limits: Limits,
    space: AbstractSpace,
    path: Float[Array, "rows n"],
    smoothed: Belief,
    chain: Chain,
    aim: Aim,
) -> LimitedStep:
    """From the smoother's step, whose means are offsets from the path."""
    smoothed = Belief(jnp.where(aim.only_limits, 0, smoothed.mean), smoothed.factor)

    def linearised(row: tuple[Array, Array, Belief]) -> tuple[Array, ...]:
        x, k, belief = row
        zero = jnp.zeros_like(belief.mean)
        slope = jax.jacfwd(lambda v: limits(space.plus(x, v), k))(zero)
        value = limits(x, k)
        slope = jnp.where(jnp.isneginf(value)[:, None], 0, slope)
        spread = belief.factor.with_columns(matmul(slope, belief.factor.columns))
        eps = float(jnp.finfo(x.dtype).eps)
        sizes = rts.rounding_of(space, x) + 4 * eps * jnp.abs(belief.mean)
        return value, slope, safe_sqrt(spread.variances), matvec(jnp.abs(slope), sizes)

    numbers = jnp.arange(len(path), dtype=jnp.int32)
    values, slopes, widths, rounding = jax.lax.map(linearised, (path, numbers, smoothed))
    widths, rounding = jax.lax.stop_gradient((widths, rounding))
    # No step can change what is known exactly, so such a limit is only checked.
    counts = widths > 0
    units = jnp.where(counts, widths, 1)
    reached = jnp.where(counts, values, 0) + jax.vmap(matvec)(slopes, smoothed.mean)
    programme = Programme(chain, reached / units, slopes / units[..., None], counts)

    def bend(row: tuple[Array, Array, Array]) -> Float[Array, "d d"]:
        """A root of the limits' part in the Lagrangian's Hessian, where that is positive."""
        x, k, weights = row

        def weighed(v: Array) -> Array:
            return jnp.sum(
                weights * jnp.where(weights > 0, limits(space.plus(x, v), k), 0)
            )

        hessian = jax.hessian(weighed)(jnp.zeros_like(smoothed.mean[0]))
        factor = Factor.nearest(jnp.nan_to_num(hessian, posinf=0, neginf=0))
        return safe_sqrt(factor.weights)[:, None] * factor.columns.T

    def solved_again(last: Solution, _: None) -> tuple[Solution, None]:
        rows = jax.lax.stop_gradient((path, numbers, last.multipliers / units))
        roots = jax.lax.stop_gradient(jax.lax.map(bend, rows))
        penalty = Penalty(jax.vmap(matvec)(roots, smoothed.mean), roots)
        return programme._replace(penalty=penalty).solved(
            rounding / units, aim.inside
        ), None

    if is_curved(lambda x: limits(x, numbers[0]), space, path[0]):
        # The first solution gives the multipliers by which the second weighs the curvature.
        start = Solution(jnp.zeros_like(smoothed.mean), jnp.zeros_like(values))
        found = jax.lax.scan(solved_again, start, length=2)[0]
    else:
        found = programme.solved(rounding / units, aim.inside)
    is_defined = ~jnp.any(jnp.isnan(values) | jnp.isnan(widths))
    return LimitedStep(
        jnp.where(is_defined, smoothed.mean + found.shifts, jnp.nan),
        # The Lagrangian's own price, and something for a limit that does not bind yet.
        2 * found.multipliers + 1,
        widths,
        rounding,
        values,
        aim.only_limits | (aim.inside & jnp.any(found.multipliers > 0)),
    )
