"""Cut a line into panels, on each of which N(w; 0, 1) times a likelihood is easy to integrate.

The panel that may hide the most probability is halved, until none hides any. That is one
whose slopes show a peak between its nodes, or else the one where Simpson's rule errs most.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._engine import bounded_while
from .linalg import divide

OnALine = Callable[[Float[Array, ""]], Float[Array, ""]]

_SPARE = 32
_MOST_SPLITS = 600
_TOLERANCE = 2e-4  # Of one panel, while halving.
_TOLERATED = 0.03  # Of all the panels, at the end.
_NEGLIGIBLE = 1e-18
# In nats: how far a peak may rise above its tangents, and above all that has been seen.
_ABOVE_TANGENTS = 12.0
_ABOVE_SEEN = 20.0
_NODES = (0.0, 0.25, 0.5, 0.75, 1.0)
_BOOLE = (7, 32, 12, 32, 7)  # Over 90.
_SIMPSONS_ERROR = (1, -4, 6, -4, 1)  # Over 12.
_TRIES = 4096
_REACH = 5.0
_GOLDEN = (math.sqrt(5) - 1) / 2


class Panels(NamedTuple):
    left: Float[Array, " p"]
    right: Float[Array, " p"]
    counts: Bool[
        Array, " p"
    ]  # It holds probability, and the likelihood is defined on it.
    peak: Float[Array, ""]  # A point of the weightiest panel,
    top: Float[Array, ""]  # and the largest log of the product at any node.
    unresolved: Bool[Array, ""]


class _Panel(NamedTuple):
    left: Array
    right: Array
    top: Array  # The largest log of the product at a node.
    mass: Array  # Like `error`, in units of exp(top).
    error: Array
    hope: Array  # The log of the mass that a peak between nodes might have.
    room: Array  # The same, for a likelihood of one.
    fit: Array  # The largest log-likelihood.
    defined: Array


class _NextSplit(NamedTuple):
    split: Array
    spare: Array  # The place for its other half.
    wanted: Array
    shares: Array
    unresolved: Array


def _measured(log_likelihood: OnALine, left: Array, right: Array) -> _Panel:
    width = right - left
    nodes = left + width * jnp.asarray(_NODES, left.dtype)
    fits, slopes = jax.vmap(lambda w: jax.jvp(log_likelihood, (w,), (jnp.ones_like(w),)))(
        nodes
    )
    defined = jnp.isfinite(fits)
    fits = jnp.where(defined, fits, -jnp.inf)
    logs = fits - nodes**2 / 2
    top = jnp.max(logs)
    heights = jnp.where(logs > -jnp.inf, jnp.exp(logs - top), 0)
    mass = width / 90 * jnp.sum(heights * jnp.asarray(_BOOLE, left.dtype))
    error = (
        width / 12 * jnp.abs(jnp.sum(heights * jnp.asarray(_SIMPSONS_ERROR, left.dtype)))
    )

    rises = jnp.where(defined & ~jnp.isnan(slopes), (slopes - nodes) * width / 4, 0)
    a = logs[:-1]
    b = logs[1:]
    up = rises[:-1]
    down = -rises[1:]
    turns = ((up >= 0) | (b > a)) & ((down >= 0) | (a > b)) & (jnp.maximum(up, down) > 1)
    tangents = jnp.minimum(
        jnp.where(up > 0, a + up, jnp.inf), jnp.where(down > 0, b + down, jnp.inf)
    )
    height = jnp.max(jnp.where(turns, jnp.maximum(tangents, jnp.maximum(a, b)), -jnp.inf))
    log_width = jnp.log(width)
    whole = jnp.all(defined)
    return _Panel(
        left,
        right,
        top,
        mass,
        jnp.where(whole, error, mass),
        height + _ABOVE_TANGENTS + log_width,
        log_width - jnp.clip(0, left, right) ** 2 / 2,
        jnp.max(fits),
        whole,
    )


def _planned(panels: _Panel) -> _NextSplit:
    top = jnp.max(panels.top)
    widths = panels.right - panels.left
    units = jnp.where(panels.top > -jnp.inf, jnp.exp(panels.top - top), 0)
    total = jnp.sum(units * panels.mass)
    units = units * divide(1.0, total)
    shares = units * panels.mass
    centres = panels.left + widths / 2
    squares = (centres - jnp.sum(shares * centres)) ** 2 + widths**2 / 12
    squares = jnp.where(shares > 0, squares, 0)
    # A little mass far out can hold much of the variance.
    units = units * (1 + squares * divide(1.0, jnp.sum(shares * squares)))
    errors = units * panels.error
    worths = units * panels.mass

    ceiling = jnp.maximum(jnp.max(panels.fit), 0) + _ABOVE_SEEN
    hopes = jnp.minimum(panels.hope, panels.room + ceiling)
    hopeful = hopes - top > jnp.log(_TOLERANCE * total)
    searching = jnp.any(hopeful)
    worst = jnp.max(errors)
    split = jnp.argmax(jnp.where(searching, jnp.where(hopeful, hopes, -jnp.inf), errors))
    # When every place is taken, the panel that matters least gives up its own.
    costs = jnp.where(hopeful, jnp.inf, jnp.where(widths > 0, worths, -1))
    affordable = jnp.min(costs) < jnp.where(searching, _TOLERANCE, worst / 30)
    return _NextSplit(
        split,
        jnp.argmin(costs),
        (searching | (worst > _TOLERANCE)) & affordable,
        worths,
        searching | (jnp.sum(errors) > _TOLERATED),
    )


def foothold(log_likelihood: OnALine, like: Array) -> Float[Array, ""]:
    """A point where the likelihood is positive, should that be only a narrow stretch."""

    def tried(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        turn = (carry[0] + _GOLDEN) % 1
        w = _REACH * (2 * turn - 1)
        return turn, w, jnp.isfinite(log_likelihood(w))

    zero = jnp.zeros((), like.dtype)
    start = (zero + 0.5 - _GOLDEN, zero, jnp.asarray(False))
    return jax.lax.stop_gradient(bounded_while(lambda x: ~x[2], tried, start, _TRIES)[1])


def panels_for(log_likelihood: OnALine, cuts: Float[Array, " k"]) -> Panels:
    """Refine the panels between these cuts, which come in any order. It has no gradient."""
    cuts = jnp.sort(jax.lax.stop_gradient(cuts))

    def measure(lefts: Array, rights: Array) -> _Panel:
        found = jax.lax.map(
            lambda ends: _measured(log_likelihood, *ends), (lefts, rights)
        )
        return jax.lax.stop_gradient(found)

    def halve(both: tuple[_Panel, _NextSplit]) -> tuple[_Panel, _NextSplit]:
        panels, plan = both
        left = panels.left[plan.split]
        right = panels.right[plan.split]
        ends = jnp.stack([left, (left + right) / 2, right])
        panels = jax.tree.map(
            lambda x, new: x.at[plan.spare].set(new[1]).at[plan.split].set(new[0]),
            panels,
            measure(ends[:2], ends[1:]),
        )
        return panels, _planned(panels)

    never = -jnp.inf
    panels = jax.tree.map(
        lambda x, empty: jnp.pad(x, (0, _SPARE), constant_values=empty),
        measure(cuts[:-1], cuts[1:]),
        _Panel(0, 0, never, 0, 0, never, never, never, False),  # type: ignore[arg-type]
    )
    # The first round halves an empty place, so that planning is compiled only once.
    last = jnp.argmax(jnp.arange(len(panels.top)))
    yes = jnp.asarray(True)
    idle = _NextSplit(last, last, yes, jnp.zeros_like(panels.top), yes)
    panels, plan = jax.lax.stop_gradient(
        bounded_while(lambda x: x[1].wanted, halve, (panels, idle), _MOST_SPLITS)
    )
    counts = panels.defined & (plan.shares > _NEGLIGIBLE)
    peak = panels.left[jnp.argmax(jnp.where(counts, plan.shares, 0))]
    at_an_end = (panels.left == cuts[0]) | (panels.right == cuts[-1])
    beyond = jnp.any(at_an_end & (plan.shares > _TOLERANCE))
    return Panels(
        panels.left,
        panels.right,
        counts,
        peak,
        jnp.max(panels.top),
        plan.unresolved | beyond,
    )
