"""Which readings each state of an ensemble filter listens to."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..._checks.arguments import as_count, as_positive, check_type
from ..._checks.constraints import SCALE


class Nearest(NamedTuple):
    """For each state its k nearest readings, the nearest first."""

    readings: Int[Array, "n k"]
    distances: Float[Array, "n k"]


class GaspariCohn(eqx.Module):
    """Weights (n, m) that fall smoothly from 1 to 0 with distance (Gaspari and Cohn, 1999).

    Args:
        half_width: (). The weight is 0.21 there, and 0 from twice as far. `tune` can
            train it.
        distance: A function of (i, j), the numbers of a state and of a reading, each (),
            that returns how far apart they are.
        neighbours: How many of the nearest readings each state may use. The filter
            warns if more are within reach.
    """

    half_width: Float[Array, ""] = eqx.field(metadata=SCALE)
    distance: Callable[[Array, Array], Array]
    neighbours: int = eqx.field(static=True)

    def __init__(
        self,
        half_width: ArrayLike,
        distance: Callable[[Array, Array], Array],
        *,
        neighbours: int = 64,
    ):
        check_type(distance, Callable, "distance", "a function of (state i, reading j)")
        self.half_width = as_positive(half_width, "half_width", 0)
        self.distance = distance
        self.neighbours = as_count(neighbours, "neighbours")

    def nearest(self, n: int, m: int) -> Nearest:
        """For each state, its k nearest readings and their distances."""
        return nearest_readings(self.distance, n, m, self.neighbours)

    def weights(self, distances: Float[Array, "..."]) -> Float[Array, "..."]:
        """The weight at each distance."""
        return taper(distances / self.half_width)


def nearest_readings(
    distance: Callable[[Array, Array], Array], n: int, m: int, most: int
) -> Nearest:
    def one(i: Array) -> Nearest:
        distances = jax.vmap(lambda j: distance(i, j))(jnp.arange(m))
        near, readings = jax.lax.top_k(
            -jnp.abs(distances).astype(jnp.float32), min(most, m)
        )
        return Nearest(readings, -near)

    return jax.lax.map(one, jnp.arange(n), batch_size=64)


def taper(r: Float[Array, "..."]) -> Float[Array, "..."]:
    """The weight at a distance of r half-widths."""
    near = jnp.minimum(r, 1)
    near = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    far = jnp.clip(r, 1, 2)
    far = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return jnp.where(r < 1, near, far)
