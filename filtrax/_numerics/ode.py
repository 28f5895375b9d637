"""Carry an ODE across one gap between readings, inside the filter's own loop.

`diffrax.diffeqsolve` once per reading would put its set-up and its host callbacks in
the hot loop, so the steps are written here. The field is often most of a filter, and is
slow to trace and to differentiate. So each method traces it once, for all of its stages.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from .._engine import bounded_while, select
from .._engine.jaxprs.rewriting import trace_closure
from .._engine.linear import as_result_of

_T = TypeVar("_T")
MAX_SUBSTEPS = 4096
_UNROLLED = 84  # Entries of a state whose stages are written out.

# The 5(4) pair of Tsitouras (2011), "Runge-Kutta pairs of order 5(4) satisfying only the
# first column simplifying assumption". The last stage is taken at the solution itself.
NODES = (0.0, 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
STAGES = (
    (),
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
     -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742,
     -3.290069515436081, 2.324710524099774),
)  # fmt: skip
ERROR = (
    0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994,
    0.1447110071732629, -0.5823571654525552, 0.45808210592918686, -1 / 66,
)  # fmt: skip


def _shift(y: _T, h: Array | float, slope: _T) -> _T:
    return jax.tree.map(lambda a, b: a + h * b, y, slope)


def runge_kutta(field: Callable[[Array, _T], _T], t: Array, y: _T, h: Array) -> _T:
    """One step of the classical fourth-order rule."""
    return jax.tree.map(jnp.add, y, runge_kutta_change(field, t, y, h))


def runge_kutta_change(field: Callable[[Array, _T], _T], t: Array, y: _T, h: Array) -> _T:
    rate = jax.jit(lambda t, y: field(t, y))
    k1 = rate(t, y)
    k2 = rate(t + h / 2, _shift(y, h / 2, k1))
    k3 = rate(t + h / 2, _shift(y, h / 2, k2))
    k4 = rate(t + h, _shift(y, h, k3))
    slope = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
    return jax.tree.map(lambda x: h / 6 * x, slope)


def fixed_steps(
    field: Callable[[Array, _T], _T], t: Array, y: _T, dt: Array, steps: int
) -> _T:
    h = dt / steps
    if steps == 1:
        return runge_kutta(field, t, y, h)
    starts = t + h * jnp.arange(steps, dtype=dt.dtype)
    return jax.lax.scan(lambda y, s: (runge_kutta(field, s, y, h), None), y, starts)[0]


def _tsitouras(
    field: Callable[[Array, _T], _T], t: Array, y: _T, h: Array
) -> tuple[_T, _T]:
    """One step of the 5(4) pair, and its error estimate."""
    if sum(x.size for x in jax.tree.leaves(y)) > _UNROLLED:
        return _stages_in_a_loop(field, t, y, h)
    # As one vector, the state takes one equation for each term of each stage.
    start, unravel = ravel_pytree(y)

    @jax.jit
    def rate(t: Array, x: Array) -> Array:
        return ravel_pytree(field(t, unravel(x)))[0].astype(start.dtype)

    x = start
    slopes = [rate(t, x)]
    for node, weights in zip(NODES[1:], STAGES[1:], strict=True):
        x = start + _combination(weights, h, slopes)
        slopes.append(rate(t + node * h, x))
    return unravel(x), unravel(_combination(ERROR, h, slopes))


@functools.partial(jax.jit, static_argnums=0)
def _combination(weights: tuple[float, ...], h: Array, slopes: Sequence[Array]) -> Array:
    first, *others = (weight * k for weight, k in zip(weights, slopes, strict=True))
    return h * sum(others, first)


def _stages_in_a_loop(
    field: Callable[[Array, _T], _T], t: Array, y: _T, h: Array
) -> tuple[_T, _T]:
    count = len(STAGES)
    lower = np.array([(*row, *[0] * (count - len(row))) for row in STAGES])

    def combine(weights: ArrayLike | tuple[float, ...], slopes: _T) -> _T:
        w = jnp.asarray(weights, h.dtype)
        return jax.tree.map(lambda k: h * sum(w[i] * k[i] for i in range(count)), slopes)

    def stage(slopes: _T, row: tuple[Array, Array, Array]) -> tuple[_T, None]:
        i, c, weights = row
        slope = field(t + c * h, _shift(y, 1, combine(weights, slopes)))
        return jax.tree.map(lambda k, new: k.at[i].set(new), slopes, slope), None

    rows = (jnp.arange(count), jnp.asarray(NODES, h.dtype), jnp.asarray(lower, h.dtype))
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), y)
    slopes = jax.lax.scan(stage, empty, rows)[0]
    return _shift(y, 1, combine(lower[-1], slopes)), combine(ERROR, slopes)


def _trial(
    field: Callable[[Array, _T], _T], t: Array, y: _T, h: Array
) -> tuple[_T, _T, Callable[[Array], _T]]:
    """A step and its error, neither of which has a derivative.

    The third result gives the step again, with the derivative of one of another length.
    """
    leaves, structure = jax.tree.flatten(y)
    count = len(leaves)

    def flat(h: Array, t: Array, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(_tsitouras(field, t, structure.unflatten(leaves), h))

    jaxpr, fixed = trace_closure(flat, [h, t, *leaves])
    step = jaxpr_as_fun(jaxpr)
    results = step(*jax.lax.stop_gradient([*fixed, h, t, *leaves]))
    new = results[:count]

    def retaken(h: Array) -> _T:
        arrays = [*fixed, h, t, *leaves]
        same = as_result_of(lambda *xs: step(*xs)[:count], new, arrays)
        return structure.unflatten(same)

    return structure.unflatten(new), structure.unflatten(results[count:]), retaken


def _worst_ratio(error: Array, limit: Array) -> Array:
    return jnp.max(jnp.where(error == 0, 0, jnp.abs(error) / limit))


class Crossing(NamedTuple):
    y: PyTree
    done: Array  # The fraction of the gap covered.
    stride: Array  # The fraction to try next.
    steps: Array  # Accepted so far.

    @property
    def finished(self) -> Array:
        return self.done >= 1


def adaptive_steps(
    field: Callable[[Array, _T], _T],
    t: Array,
    y: _T,
    dt: Array,
    scales: Callable[[_T], _T],
    tolerance: float,
    eps: float,
) -> Crossing:
    """Cross the gap, keeping each step's error within `tolerance` times `scales(y)`.

    An error at the level of y's rounding, for the precision `eps`, is always allowed.
    """

    def allowed(scale: Array, x: Array) -> Array:
        return tolerance * scale + 10 * eps * jnp.abs(x)

    def attempt(at: Crossing) -> Crossing:
        stride = jnp.minimum(at.stride, 1 - at.done)
        now = t + at.done * dt
        new, error, retaken = _trial(field, now, at.y, stride * dt)
        limits = jax.tree.map(allowed, scales(new), new)
        ratios = jax.tree.map(_worst_ratio, error, limits)
        ratio = jax.lax.stop_gradient(jnp.max(jnp.stack(jax.tree.leaves(ratios))))
        ratio = jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
        # A variance that grows from exactly zero has no small relative error at first.
        accept = (ratio <= 1) | (stride < 1e-6)
        # A rejected trial may overflow, and 0 times inf would poison the gradient.
        new = retaken(jnp.where(accept, stride, 0) * dt)
        done = jnp.where(stride >= 1 - at.done, 1, at.done + stride)
        # The error goes as the fifth power of the step. Aim a little short of the limit.
        growth = jnp.clip(0.9 * ratio**-0.2, 0.1, 5)
        following = jnp.maximum(stride * growth, 5e-7)
        moved = Crossing(new, done, following, at.steps + 1)
        return select(accept, moved, at._replace(stride=following))

    def unfinished(at: Crossing) -> Array:
        total = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(at.y))
        return ~at.finished & ~jnp.isnan(total)

    zero = jnp.zeros_like(dt)
    start = Crossing(y, zero, zero + 1, jnp.zeros((), jnp.int32))
    return bounded_while(unfinished, attempt, start, MAX_SUBSTEPS)
