"""The range of a vector model's Jacobians over a box of states, as far as a search finds it.

A grid is hopeless beyond two states. So points are scattered through the box, and
each entry's extremes are then followed uphill from the best of them. Lines along the axes
show what the Jacobian cannot: a jump, or a rise that is steep only between two points.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks.errors import require
from .._checks.tracing import concrete
from .._engine import compiled
from .._model.maps import apply
from .._model.model import Model
from .._model.times import Times
from .._numerics.jumps import JUMP, jumps_between
from .cone import Cone, Limit, arrays_at, fitted
from .inclusion import matrices_at
from .scalar import VISIBLE, checked_rows

Box = Float[Array, "2 n"]
Ranges = Float[
    Array, "2 n+m n"
]  # Low and high, with the drift's rows above the sensor's.
_CHECKED_POINTS = 512
_LINES = 3  # Along each axis.
_POINTS_ON_A_LINE = 129
_CLIMBS = 14
_TRIES = 12  # In each climb.


def as_box(region: tuple[Limit, Limit], t: Array, n: int) -> Box:
    ends = (
        x if x.ndim == 0 else fitted(x, (n,), "The region") for x in arrays_at(region, t)
    )
    return jnp.stack([jnp.broadcast_to(x, (n,)) for x in ends])


def _spread(count: int, n: int) -> np.ndarray:
    """Points (count, n) in the unit cube: its centre, and then always the same draws."""
    draws = np.random.default_rng(0).uniform(size=(count - 1, n))
    return np.vstack([np.full(n, 0.5), draws])


def _inside(box: Box, shares: np.ndarray) -> Array:
    low, high = box
    return low + (high - low) * jnp.asarray(shares, box.dtype)


def _search(function: Callable[[Array], Array], box: Box, points: int) -> Ranges:
    n = box.shape[1]
    low, high = box
    states = _inside(box, _spread(points, n))
    jacobians = jax.vmap(jax.jacfwd(function))(states)
    radii = jnp.asarray(0.6 ** np.arange(_CLIMBS), box.dtype)[:, None] * (high - low)
    tries = jnp.asarray(2 * _spread(_CLIMBS * _TRIES, n) - 1, box.dtype)

    def extreme(entry: Array) -> Array:
        side, row, column = entry
        sign = jnp.where(side == 0, -1, 1).astype(box.dtype)
        axis = jax.nn.one_hot(column, n, dtype=box.dtype)

        def best_of(slopes: Array, xs: Array) -> tuple[Array, Array]:
            heights = jnp.where(jnp.isnan(slopes), -jnp.inf, sign * slopes)
            return slopes[jnp.argmax(heights)], xs[jnp.argmax(heights)]

        def slope(x: Array) -> Array:
            return jax.jvp(function, (x,), (axis,))[1][row]

        def climb(best: tuple, step: tuple[Array, Array]) -> tuple[tuple, None]:
            _, x = best
            radius, tries = step
            # Going uphill reaches a corner at once, and the draws cross a plateau.
            uphill = sign * jnp.sign(jnp.nan_to_num(jax.jacfwd(slope)(x)))
            xs = jnp.clip(x + radius * jnp.vstack([0 * x, uphill, tries]), low, high)
            return best_of(jax.vmap(slope)(xs), xs), None

        start = best_of(jacobians[:, row, column], states)
        steps = (radii, tries.reshape(_CLIMBS, _TRIES, n))
        (found, _), _ = jax.lax.scan(climb, start, steps)
        return found

    shape = (2, *jacobians.shape[1:])
    entries = jnp.asarray(np.indices(shape).reshape(3, -1).T)
    return jax.lax.map(extreme, entries, batch_size=64).reshape(shape)


def _along_lines(
    function: Callable[[Array], Array], box: Box
) -> tuple[Ranges, Bool[Array, ""]]:
    """The range of the chords, and whether any crosses a jump."""
    n = box.shape[1]
    along = np.linspace(0, 1, _POINTS_ON_A_LINE)[:, None]
    is_axis = np.eye(n, dtype=bool)[:, None, None]
    lines = _inside(box, np.where(is_axis, along, _spread(_LINES, n)[:, None]))

    def on_line(xs: Array, axis: Array) -> tuple[Array, Array]:
        values, slopes = jax.vmap(lambda x: jax.jvp(function, (x,), (axis,)))(xs)
        gaps = jnp.diff(jnp.sum(xs * axis, axis=1))[:, None]
        # Terms may cancel in a value, so its rounding is judged by theirs too.
        terms = jnp.sum(jnp.abs(jax.jacfwd(function)(xs[-1]) * xs[-1]), axis=1)
        rounding = (
            8 * jnp.finfo(xs.dtype).eps * (jnp.nanmax(jnp.abs(values), axis=0) + terms)
        )
        rises = jnp.diff(values, axis=0)
        chords = jnp.clip(
            slopes[1:], (rises - rounding) / gaps, (rises + rounding) / gaps
        )
        return chords, jumps_between(function, xs)

    on_each = jax.vmap(jax.vmap(on_line, (0, None)))
    chords, jumps = on_each(lines, jnp.eye(n, dtype=box.dtype))
    ends = [jnp.nanmin(chords, (1, 2)).T, jnp.nanmax(chords, (1, 2)).T]
    return jnp.stack(ends), jnp.any(jumps)


def ranges_over(
    model: Model, times: Times, rows: Array, box: Box, points: int
) -> tuple[Float[Array, "rows 2 n+m n"], Bool[Array, ""]]:
    """At these rows, or at only one if nothing varies; and whether the model jumps."""

    def at(row: Array) -> tuple[Ranges, Array]:
        def function(x: Array) -> Array:
            parts = (model.signal.function, model.sensor.function)
            return jnp.concatenate(
                [apply(f, times.ts[row], x, times.input(row)) for f in parts]
            )

        least, most = _search(function, box, points)
        (flattest, steepest), jumps = _along_lines(function, box)
        return jnp.stack([jnp.fmin(least, flattest), jnp.fmax(most, steepest)]), jumps

    varies = times.inputs is not None or model.uses_time(None)
    found, jumps = jax.lax.map(at, rows if varies else rows[:1])
    return found, jnp.any(jumps)


def _usual_box(model: Model, times: Times, steepest: Float[Array, "n n"]) -> Box:
    """Six deviations of the prior and of the noise, and as far as other states push each."""
    x = model.prior.mean
    horizon = jnp.sum(times.dts)
    process = model.signal.noise_factor(times.ts[0], x, times.input(0)).variances
    reach = 6 * jnp.sqrt(jnp.diag(model.prior.cov) + process * horizon)
    # A push lasts until the drift's loops turn it. Their rates do not depend on units.
    pace = jnp.zeros((), x.dtype)
    power = steepest
    for length in range(1, len(x) + 1):
        pace = jnp.fmax(pace, jnp.max(jnp.diag(power)) ** (1 / length))
        power = power @ steepest
    push = steepest * horizon / (1 + pace * horizon)
    for _ in range(len(x) - 1):
        reach = jnp.maximum(reach, jnp.max(push * reach, axis=1))
    return jnp.stack([x - reach, x + reach])


@compiled
def _compared(model: Model, cone: Cone, times: Times) -> tuple[Array, ...]:
    """The times, the limits, the ranges found, which entries lie outside, and any jump."""
    n = model.size
    m = model.count_readings(times.input(0))
    rows = checked_rows(times)
    limits = jax.vmap(lambda t: matrices_at(cone, t, n, m))(times.ts[rows])
    sizes = jnp.max(jnp.abs(limits), axis=1)
    if cone.region is None:
        box = _usual_box(model, times, jnp.max(sizes[:, :n], axis=0))
    else:
        box = as_box(cone.region, times.ts[0], n)
    found, jumps = ranges_over(model, times, rows, box, _CHECKED_POINTS)
    found = jnp.broadcast_to(found, limits.shape)
    # An entry that should be zero may hold the rounding of the others in its row.
    widths = box[1] - box[0]
    rounding = 1e-6 * jnp.max(sizes * widths, axis=2, keepdims=True) / widths
    slack = VISIBLE * sizes + jnp.where(widths > 0, rounding, 0)
    outside = (found[:, 0] < limits[:, 0] - slack) | (found[:, 1] > limits[:, 1] + slack)
    is_ordered = limits[:, 0] <= limits[:, 1]
    return times.ts[rows], limits, found, outside | ~is_ordered, jumps


def check_matrices(model: Model, cone: Cone, times: Times) -> Times:
    """Refuse a cone that is malformed or that the model leaves. Use the times returned."""
    ts, limits, found, is_wrong, jumps = jax.lax.stop_gradient(
        _compared(model, cone, times)
    )
    times = require(times, ~jumps, JUMP, ValueError)
    known = concrete(is_wrong)
    if known is None:
        message = "The model's slopes leave the cone. Call this outside jit for details."
        return require(times, ~is_wrong, message)
    for row, i, j in np.argwhere(known):
        low, high = np.asarray(limits)[row, :, i, j]
        least, most = np.asarray(found)[row, :, i, j]
        part, i = ("drift", i) if i < model.size else ("sensor", i - model.size)
        when = f"at t = {np.asarray(ts)[row]:g}"
        if not low <= high:
            raise ValueError(
                f"The cone's {part} has low = {low:g} above high = {high:g} at the entry "
                f"({i}, {j}), {when}. Give the limits as (low, high)."
            )
        raise ValueError(
            f"The model violates the cone: {when} the entry ({i}, {j}) of the {part}'s "
            f"Jacobian runs from {least:.4g} to {most:.4g}, outside [{low:.4g}, {high:.4g}]. "
            "Widen the cone, find one with bounds.estimate_cone, or say where it holds with "
            "Cone(region=)."
        )
    return times
