"""The smoother of Rauch, Tung and Striebel, in a form that inverts no covariance.

After each row the state is x = m ⊞ L z, with z of diagonal covariance. The forward pass
records how one row's z depends on the next row's. Going back then only multiplies by
matrices that shrink, so it holds with no process noise and with no reading noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks.memory import check_draws_fit
from ..._model.signals.motion import Transition
from ..._numerics.conditioning import all_at_once
from ..._numerics.factor import Diagonal, Factor, unit_lower
from ..._numerics.linalg import matmul, matvec
from ..._numerics.random import Stream, own_seed
from ...laws import Belief
from ...spaces import AbstractSpace
from .updates.base import Change
from .updates.kalman import flushed_spread

_ROUNDINGS = 4


class Backward(NamedTuple):
    """The step back over a row: z before it = offset + gain (z after it) + rest."""

    offset: Float[Array, " d"]
    gain: Float[Array, "d d"]
    rest: Factor

    @classmethod
    def still(cls, factor: Factor) -> "Backward":
        nothing = jax.tree.map(jnp.zeros_like, factor)
        return cls(nothing.weights, frame_of(factor).columns, frame_of(nothing))


def frame_of(factor: Factor) -> Factor:
    """The covariance of z."""
    return factor.with_columns(jnp.eye(len(factor.weights), dtype=factor.weights.dtype))


def predicted(
    before: Factor, moved: Transition, for_smoother: bool
) -> tuple[Belief, Backward | None]:
    if not for_smoother:
        return Belief(
            moved.mean, before.with_columns(moved.spread).triangular(moved.noise)
        ), None
    both = all_at_once(frame_of(before), moved.spread, moved.noise, 0.0)
    return Belief(moved.mean, both.reading), Backward(
        jnp.zeros_like(before.weights), both.gain, both.factor
    )


def corrected(
    space: AbstractSpace, belief: Belief, change: Change, backward: Backward | None
) -> tuple[Belief, Backward | None]:
    """For the smoother, the change must be one of z."""
    shift, factor, _ = change
    if backward is not None:
        backward = Backward(
            backward.offset + matvec(backward.gain, shift),
            matmul(backward.gain, factor.columns),
            backward.rest,
        )
        shift = matvec(belief.factor.columns, shift)
        factor = factor.with_columns(
            unit_lower(mapped(belief.factor.columns, factor).columns)
        )
    mean = space.plus(belief.mean, shift)
    if space.angles is not None:
        return Belief(mean, factor), backward
    turned = carried(space, belief.mean, shift, factor)
    if backward is None:
        return Belief(mean, turned.triangular()), None
    # Making the factor triangular again changes what z stands for.
    exact = Diagonal(jnp.zeros_like(shift), jnp.zeros_like(shift))
    both = all_at_once(frame_of(factor), turned.columns, exact, 0.0)
    return Belief(mean, both.reading), backward._replace(
        gain=matmul(backward.gain, both.gain)
    )


def carried(
    space: AbstractSpace, x: Float[Array, " n"], v: Float[Array, " d"], factor: Factor
) -> Factor:
    """A covariance at x as it is at x ⊞ v. On a curved space it is no longer triangular."""
    if space.angles is not None:
        return factor
    eye = jnp.eye(len(v), dtype=v.dtype)
    return mapped(jax.vmap(space.transport, (None, None, 0), 1)(x, v, eye), factor)


def rounding_of(space: AbstractSpace, x: Float[Array, " n"]) -> Float[Array, " d"]:
    """The largest change of a state of this size that a few roundings could make."""
    sizes = jnp.ones(space.dimension(x), x.dtype) if space.angles is None else jnp.abs(x)
    return _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * jax.lax.stop_gradient(sizes)


def mapped(matrix: Float[Array, "d d"], factor: Factor) -> Factor:
    columns = matmul(matrix, factor.columns)
    return factor.with_columns(
        columns if factor.diffuse is None else flushed_spread(columns, matrix, factor)
    )


def smoothed(space: AbstractSpace, beliefs: Belief, backwards: Backward) -> Belief:
    """From the beliefs after each row, of means (T, n), and the steps back from each."""

    def back(
        later: tuple[Array, Factor], row: tuple[Belief, Backward]
    ) -> tuple[tuple, Belief]:
        (shift, factor) = later
        (belief, backward) = row
        change = matvec(belief.factor.columns, shift)
        earlier = backward.rest.triangular(mapped(backward.gain, factor))
        now = Belief(
            space.plus(belief.mean, change),
            carried(space, belief.mean, change, mapped(belief.factor.columns, factor)),
        )
        return (backward.offset + matvec(backward.gain, shift), earlier), now

    last = frame_of(jax.tree.map(lambda x: x[-1], beliefs.factor))
    return jax.lax.scan(
        back, (jnp.zeros_like(last.weights), last), (beliefs, backwards), reverse=True
    )[1]


def drawn(
    factors: Factor, backwards: Backward, key: PRNGKeyArray, draws: int
) -> Float[Array, "draws T d"]:
    """Draws of each row's change from its filtered mean, given all the readings."""
    check_draws_fit(draws, factors.weights)
    seed = own_seed(key, "sample")
    (rows, d) = factors.weights.shape

    def noise(factor: Factor, draw: Array, row: Array) -> Array:
        normals = Stream(seed, draw, row).normal(d, factor.weights.dtype)
        if factor.diffuse is not None:  # What nothing is known of cannot be drawn.
            normals = jnp.where(factor.diffuse > 0, jnp.nan, normals)
        return Factor(factor.columns, factor.weights).times(normals)

    def one(draw: Array) -> Array:
        def back(z: Array, row: tuple[Array, Backward, Array]) -> tuple[Array, Array]:
            columns, backward, k = row
            earlier = (
                backward.offset + matvec(backward.gain, z) + noise(backward.rest, draw, k)
            )
            return earlier, matvec(columns, z)

        last = frame_of(jax.tree.map(lambda x: x[-1], factors))
        every = (factors.columns, backwards, jnp.arange(rows))
        return jax.lax.scan(
            back, noise(last, draw, jnp.asarray(rows)), every, reverse=True
        )[1]

    return jax.vmap(one)(jnp.arange(draws))
