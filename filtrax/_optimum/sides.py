"""From draws of the posterior and an independent estimate, to both sides of the optimum.

The truth is one of the draws, and none can be told from it. So their spread about their
own mean is at most the optimum on average, and their spread about any estimate that used
only the readings is that estimate's error. The two share their noise, so the width is
known far better than either.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._model.model import Model
from .._model.times import Times
from .._numerics.angles import mask
from ..spaces import AbstractSpace, Product, Rotation

_SLIPS = 16  # Units of rounding that a long weighted sum may be out by.


class Task(NamedTuple):
    model: Model
    times: Times
    key: PRNGKeyArray
    weights: Float[Array, " d"]
    first: Array | int = 0  # The number of the first path.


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


def _least_spread(model: Model, averages: Moments) -> Float[Array, " d"]:
    """A bound below the draws' mean-square distance from any point."""
    if averages.spread is None:
        return averages.square - averages.offset**2
    mean, square, versine, sine = averages.spread
    # On a circle the best centre is hard to find. A chord is shorter than its arc, and
    # for chords it is known: 2 (1 - R), with R the length of the mean direction.
    chords = 2 * _one_minus_root(versine * (2 - versine) - sine**2)
    turning = mask(model.space.turning(model.prior.mean), len(mean))
    least = jnp.maximum(jnp.where(turning, chords, square - mean**2), 0)
    starts = _rotations(model.space, model.prior.mean)
    for k, turn in zip(starts, averages.turns, strict=True):
        # A turn by θ from p has θ² ≥ 4 (1 - (q·p)²). No eigenvalue of the mean of q qᵀ
        # exceeds its Frobenius norm, which bounds the three components together.
        away = jnp.trace(turn[1:, 1:])
        missing = (
            away * (2 - away) - 2 * jnp.sum(turn[0, 1:] ** 2) - jnp.sum(turn[1:, 1:] ** 2)
        )
        most = jnp.maximum(4 * _one_minus_root(missing), 0)
        own = least[k : k + 3]
        least = least.at[k : k + 3].set(
            own * jnp.where(own.sum() > most, most / own.sum(), 1)
        )
    return least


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
    least = jnp.maximum(_least_spread(task.model, averages), 0)
    lower, upper = (jnp.sum(task.weights * x) for x in (least, averages.square))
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
