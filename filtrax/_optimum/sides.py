"""From draws of the posterior and an independent estimate, to both sides of the optimum.

The truth is one of the draws, and none can be told from it. So their spread about their
own mean is at most the optimum on average, and their spread about any estimate that used
only the readings is that estimate's error. The two share their noise, so the width is
known far better than either.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._model.model import Model
from .._model.times import Times
from .._model.worlds import Worlds
from .._numerics.angles import mask
from .._numerics.linalg import matmul
from ..spaces import AbstractSpace, Product, Rotation

_SLIPS = 16  # Units of rounding that a long weighted sum may be out by.
_BISECTIONS = 21


class Task(NamedTuple):
    model: Model
    times: Times
    key: PRNGKeyArray
    weights: Float[Array, " d"]
    first: Array | int = 0  # The number of the first path.
    worlds: Worlds | None = (
        None  # If each path draws its own. `model` is then one of them.
    )


class Moments(NamedTuple):
    """What is averaged over the draws."""

    offset: Float[Array, " d"]  # From the estimate.
    square: Float[Array, " d"]
    # Their own spread: the offset from one of them, its square, its versine and its sine.
    spread: Float[Array, "4 d"] | None
    turns: tuple[
        Float[Array, "4 4"], ...
    ]  # For each rotation, q qᵀ about that same draw.


class AtRow(NamedTuple):
    """On one path, at one row."""

    sides: Float[Array, "4"]  # The lower, the upper, their width, and rounding's part.
    estimate: Float[Array, " n"]
    offset: Float[Array, " d"]  # Of the draws' mean from the estimate.


def moments_of(model: Model, draw: Array, estimate: Array, truth: Array) -> Moments:
    space = model.space
    offset = space.minus(draw, estimate)
    if space.angles == ():
        return Moments(offset, offset**2, None, ())
    # Seen from a poor estimate, a curved space would stretch the draws apart.
    own = offset if space.angles is not None else space.minus(draw, truth)
    spread = jnp.stack([own, own**2, 2 * jnp.sin(own / 2) ** 2, jnp.sin(own)])
    still = jnp.eye(1, 4, dtype=own.dtype)[0]
    turns = [Rotation().plus(still, own[k : k + 3]) for k in _rotations(space, truth)]
    return Moments(offset, offset**2, spread, tuple(jnp.outer(q, q) for q in turns))


def _rotations(space: AbstractSpace, x: Array) -> list[int]:
    """Where the three components of each rotation begin, in a change of a state like x."""
    if not isinstance(space, Product):
        return [0] if isinstance(space, Rotation) else []
    found = []
    entry = 0
    component = 0
    for part in space.parts:
        own = x[entry : entry + (part.size or 0)]
        found += [component + k for k in _rotations(part, own)]
        entry = entry + len(own)
        component = component + part.dimension(own)
    return found


def _least_spread(task: Task, averages: Moments) -> Float[Array, ""]:
    """A bound below the draws' weighted mean-square distance from any point."""
    model = task.model
    about_estimate = averages.square - averages.offset**2
    if averages.spread is None:
        return jnp.sum(task.weights * jnp.maximum(about_estimate, 0))
    mean, square, versine, sine = averages.spread
    # On a circle the best centre is hard to find. A chord is shorter than its arc, and
    # for chords it is known: 2 (1 - R), with R the length of the mean direction.
    chords = 2 * _one_minus_root(versine * (2 - versine) - sine**2)
    turning = mask(model.space.turning(model.prior.mean), len(mean))
    variance = square - mean**2
    if model.space.angles is None:
        # A user's space may be curved, and a view from one draw then stretches the rest.
        variance = jnp.minimum(variance, about_estimate)
    least = task.weights * jnp.maximum(jnp.where(turning, chords, variance), 0)
    starts = _rotations(model.space, model.prior.mean)
    for k, turn in zip(starts, averages.turns, strict=True):
        least = least.at[k : k + 3].set(_least_turn(turn, task.weights[k : k + 3]) / 3)
    return jnp.sum(least)


def _least_turn(
    turn: Float[Array, "4 4"], weights: Float[Array, "3"]
) -> Float[Array, ""]:
    """A bound below the mean of Σ wᵢ eᵢ² for e = q ⊟ p and any p, from the mean of q qᵀ.

    The axes of e turn with p, so no spread in one chart bounds it. But |eᵢ| ≥ 2 |q · p uᵢ|
    for the unit quaternions uᵢ = i, j, k. That makes a quadratic form in p, whose least
    eigenvalue is found by bisection, from below.
    """
    units = jnp.eye(4, dtype=turn.dtype)
    form = jnp.zeros_like(turn)
    for weight, unit in zip(weights, units[1:], strict=True):
        rows = jnp.stack([Rotation.multiply(p, unit) for p in units])
        form += 4 * weight * matmul(matmul(rows, turn), rows.T)

    def halved(k: Array, low: Array) -> Array:
        middle = low + form[0, 0] * jnp.exp2(-k.astype(low.dtype))
        return jnp.where(_is_positive(form - middle * units), middle, low)

    return jax.lax.fori_loop(1, _BISECTIONS, halved, jnp.zeros((), turn.dtype))


def _is_positive(matrix: Float[Array, "k k"]) -> Bool[Array, ""]:
    """By its pivots. The first entry is the small one, so it comes last."""
    pivot = matrix[-1, -1]
    if len(matrix) == 1:
        return pivot > 0
    rest = matrix[:-1, :-1] - jnp.outer(matrix[-1, :-1], matrix[-1, :-1] / pivot)
    return (pivot > 0) & _is_positive(rest)


def _one_minus_root(missing: Array) -> Array:
    """1 - sqrt(1 - missing), without cancellation."""
    return missing / (1 + jnp.sqrt(jnp.maximum(1 - missing, 0)))


def in_errors(space: AbstractSpace, x: Float[Array, " n"]) -> Float[Array, " d"]:
    """Roughly how large the entries of x are, in the units of an error."""
    if space.angles is not None:
        return jnp.abs(x)
    return jnp.abs(jax.jacfwd(space.minus)(x, x)) @ jnp.abs(x)


def sides_of(task: Task, averages: Moments, estimate: Float[Array, " n"]) -> AtRow:
    mean = averages.offset
    lower = _least_spread(task, averages)
    upper = jnp.sum(task.weights * averages.square)
    eps = jnp.finfo(estimate.dtype).eps
    sizes = in_errors(task.model.space, estimate)
    # A far estimate costs digits in the variance, and a large state in every draw.
    rounding = jnp.sum(task.weights * (_SLIPS * eps * mean**2 + (eps * sizes) ** 2))
    lower = jnp.maximum(lower - rounding, 0)
    return AtRow(jnp.stack([lower, upper, upper - lower, rounding]), estimate, mean)


def or_else(
    estimate: Float[Array, " n"], fallback: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Any guess from the readings gives a valid upper side, so one that failed is replaced."""
    return jnp.where(jnp.all(jnp.isfinite(estimate)), estimate, fallback)
