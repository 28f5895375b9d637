"""The most probable path of a linear Gaussian model, under linear limits at each row.

The smoother leaves the posterior as a chain that runs back in time. For limits g ≤ 0, with
slacks s and multipliers λ, a Newton step of the primal-dual interior-point method towards
s λ = μ is one more smoothing of that chain, in which each limit is a reading

    g = -(s + μ/λ) + noise of variance s/λ

(Bell, Burke and Pillonetto, 2009). So a step costs as much as the rows, and the number of
steps hardly depends on how many limits bind. Each g is in units of its own standard
deviation. The last step aims at μ = 0, which puts the path on its bounds. Only that step is
differentiated: a limit that binds is by then an exact reading, and any other is no reading.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._engine import bounded_while
from ..._model.signals.motion import Transition
from ..._numerics.conditioning import one_at_a_time
from ..._numerics.factor import Factor
from ..._numerics.linalg import matmul, matvec, solve_unit_lower
from ...laws import Belief
from ...spaces._flat import Wrapped
from ..base import Notes
from . import rts
from .updates.base import Change

_MOST_STEPS = 50
_TO_THE_EDGE = 0.995  # How much of the way to zero a slack or a multiplier may go.
# As powers of eps:
_GAP = 0.75  # the s λ at which to stop;
_SHARPEST = 0.6  # and the least variance of a limit, from which λ can still be read off.
_PLAIN = Wrapped()
Table = Float[Array, "rows c"]  # A number for each of c limits at each row.


class Chain(NamedTuple):
    """A smoother's errors. At each row they are L z, for the L of the filter's factor."""

    filtered: Factor
    backward: rts.Backward

    def given(
        self, slopes: Float[Array, "rows c d"], readings: Table, variances: Table
    ) -> Float[Array, "rows d"]:
        """The mean of the errors, given readings of `slopes` times them."""
        last = rts.frame_of(jax.tree.map(lambda x: x[-1], self.filtered))
        # The last row goes first, and each other is reached by the step back from the next.
        steps = jax.tree.map(
            lambda none, x: jnp.concatenate([none[None], x[:0:-1]]),
            rts.Backward.still(last),
            self.backward,
        )
        columns = self.filtered.columns[::-1]

        def take(later: Belief, row: tuple) -> tuple[Belief, tuple]:
            step, slope, reading, variance = row
            spread = matmul(step.gain, later.factor.columns)
            moved = Transition(
                matvec(step.gain, later.mean), spread, step.rest, step.gain
            )
            ahead, link = rts.predicted(later.factor, moved, True)
            spread = matmul(slope, ahead.factor.columns)
            found = one_at_a_time(rts.frame_of(ahead.factor), spread, variance, 0.0)
            miss = reading - matvec(slope, ahead.mean)
            shift = matvec(found.gain, solve_unit_lower(found.reading.columns, miss))
            change = Change(shift, found.factor, Notes())
            after, link = rts.corrected(_PLAIN, ahead, change, link)
            return after, (after, link)

        rows = (
            steps,
            jax.vmap(matmul)(slopes[::-1], columns),
            readings[::-1],
            variances[::-1],
        )
        start = Belief(jnp.zeros_like(last.weights), last)
        zs = rts.smoothed(_PLAIN, *jax.lax.scan(take, start, rows)[1]).mean
        return jax.vmap(matvec)(columns, zs)[::-1]


class Solution(NamedTuple):
    shifts: Float[Array, "rows d"]  # From the most probable path without limits.
    multipliers: Table


class _Iterate(NamedTuple):
    slacks: Table
    multipliers: Table
    stride: Float[Array, ""]  # The share of the last Newton step that was taken.
    left: Float[Array, ""]  # The share of the start's error in g + s = 0 that remains.


class Penalty(NamedTuple):
    """More terms |`values` + `slopes` e|² in the sum of squares of the chain's errors e."""

    values: Float[Array, "rows d"]
    slopes: Float[Array, "rows d d"]


class Programme(NamedTuple):
    """The limits `values` + `slopes` e ≤ 0 on the chain's errors e, where they `count`."""

    chain: Chain
    values: Table
    slopes: Float[Array, "rows c d"]
    counts: Bool[Array, "rows c"]
    penalty: Penalty | None = None

    def solved(self, margins: Table, stays_inside: Array | bool) -> Solution:
        """Limits that bind are met with these margins to spare. It never reports failure.

        With `stays_inside` it stops about one standard deviation short of them in all.
        """
        is_needed = jnp.any(self.counts & (self.values > 0))
        counts = self.counts & is_needed
        own = Programme(
            self.chain,
            jnp.where(counts, self.values, -1),
            jnp.where(counts[..., None], self.slopes, 0),
            counts,
            self.penalty,
        )
        gap = stays_inside / jnp.maximum(jnp.sum(counts, dtype=margins.dtype), 1)
        at = jax.lax.stop_gradient(own)._centred(is_needed, gap)  # noqa: SLF001
        inside = own._replace(values=own.values + jnp.where(counts, margins, 0))
        shifts, multipliers = inside._newton(at, gap)  # noqa: SLF001
        multipliers = jnp.where(counts, jnp.maximum(multipliers, 0), 0)
        return Solution(shifts, multipliers)

    def _newton(self, at: _Iterate, gap: Array | float) -> tuple[Array, Table]:
        """The errors and the multipliers after a whole step towards s λ = `gap`."""
        # A proximal term keeps the variance off zero, and leaves the solution as it is.
        least = float(jnp.finfo(self.values.dtype).eps) ** _SHARPEST
        variances = at.slacks / at.multipliers + least
        aims = -(at.slacks + gap / at.multipliers + least * at.multipliers)
        readings = (self.slopes, aims - self.values, variances)
        if (penalty := self.penalty) is not None:
            more = (penalty.slopes, -penalty.values, jnp.ones_like(penalty.values))
            readings = jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), readings, more)
        shifts = self.chain.given(*readings)
        reached = self.values + jax.vmap(matvec)(self.slopes, shifts)
        return shifts, (reached - aims) / variances

    def _centred(self, is_needed: Bool[Array, ""], goal: Array) -> _Iterate:
        """A point on the central path, with s λ near the goal if the precision allows."""
        size = jnp.maximum(jnp.max(self.values), 1)
        least = float(jnp.finfo(size.dtype).eps) ** _GAP * size
        enough = jnp.maximum(least, 1.5 * goal)

        def gap_of(at: _Iterate) -> Array:
            return jnp.mean(at.slacks * at.multipliers)

        def is_unfinished(at: _Iterate) -> Array:
            return is_needed & ((gap_of(at) > enough) | (at.left * size > least**0.5))

        def advance(at: _Iterate) -> _Iterate:
            # After a short step, the next aims nearer the middle, where there is room.
            shrink = jnp.clip((1 - at.stride) ** 2, 0.02, 0.5)
            gap = jnp.maximum(shrink * gap_of(at), enough / 2)
            multipliers = self._newton(at, gap)[1]
            slacks = (gap - at.slacks * (multipliers - at.multipliers)) / at.multipliers
            falls = jnp.maximum(1 - slacks / at.slacks, 1 - multipliers / at.multipliers)
            stride = _TO_THE_EDGE / jnp.maximum(jnp.max(falls), _TO_THE_EDGE)
            return _Iterate(
                at.slacks + stride * (slacks - at.slacks),
                at.multipliers + stride * (multipliers - at.multipliers),
                stride,
                (1 - stride) * at.left,
            )

        slacks = jnp.maximum(-self.values, size)
        one = jnp.ones_like(size)
        start = _Iterate(slacks, size**2 / slacks, 0.7 * one, one)
        return bounded_while(is_unfinished, advance, start, _MOST_STEPS)
