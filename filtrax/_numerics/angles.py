"""Arithmetic on vectors in which some components are angles, in radians."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def mask(indices: tuple[int, ...], size: int) -> np.ndarray:
    return np.isin(np.arange(size), indices)


def wrap(x: Float[Array, "*b n"], angles: tuple[int, ...]) -> Float[Array, "*b n"]:
    """Bring the listed components into [-π, π]. Those already there are untouched."""
    if not angles:
        return x
    turns = jnp.round(x / math.tau)
    chosen = np.broadcast_to(mask(angles, x.shape[-1]), x.shape)
    return jnp.where(chosen, x - math.tau * turns, x)


def weighted_moments(
    points: Float[Array, "p n"], weights: Float[Array, " p"], angles: tuple[int, ...]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Mean and covariance, with angles unwrapped around their circular mean."""
    centre = weights @ points
    if angles:
        circular = jnp.arctan2(weights @ jnp.sin(points), weights @ jnp.cos(points))
        centre = jnp.where(mask(angles, len(centre)), circular, centre)
    offsets = wrap(points - centre[None], angles)
    shift = weights @ offsets
    offsets = offsets - shift[None]
    cov = (offsets.T * weights[None]) @ offsets
    return centre + shift, (cov + cov.T) / 2
