"""A few random vectors that stand for a matrix too large to carry.

If the columns of E (n, k) are drawn with covariance Σ, those of A E have A Σ Aᵀ. So a
recursion for Σ can be followed in O(n² k), and the mean squares of E's rows estimate its
diagonal (Kenney and Laub, 1994). Four columns rarely miss by a factor of a hundred.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_COLUMNS = 4
_MULTIPLIERS = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D)


def probes(
    variances: Float[Array, " n"], draw: Int[Array, ""] | int
) -> Float[Array, "n k"]:
    """Columns of covariance diag(variances), which are unrelated from draw to draw.

    They need only favour no direction. So a short hash makes them, which compiles in a
    fraction of the time of a real generator.
    """
    count = len(variances) * _COLUMNS
    bits = jnp.arange(count, dtype=np.uint32) + jnp.uint32(draw) * np.uint32(count)
    for multiplier in _MULTIPLIERS:
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    uniform = (bits >> 8).astype(variances.dtype) / 2**24 - 0.5
    return math.sqrt(12) * jnp.sqrt(variances)[:, None] * uniform.reshape(-1, _COLUMNS)


def mean_squares(columns: Float[Array, "n k"]) -> Float[Array, " n"]:
    """The estimate of each row's variance."""
    return jnp.mean(columns**2, axis=1)
