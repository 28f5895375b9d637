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
