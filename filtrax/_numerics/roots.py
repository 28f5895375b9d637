"""The symmetric inverse square root, with a derivative that repeated eigenvalues leave finite."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.precision import full_precision


def _spectrum(gram: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(gram)
    return jnp.sqrt(1 + jnp.maximum(values, 0)), vectors


@jax.custom_jvp
@full_precision
def shrinking(gram: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """(I + G)^(-1/2), for a symmetric positive semi-definite G."""
    roots, vectors = _spectrum(gram)
    return (vectors / roots[None]) @ vectors.T


@shrinking.defjvp
@full_precision
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The divided differences of λ^(-1/2), in a form that subtracts nothing.
    roots, vectors = _spectrum(primals[0])
    slopes = -1 / (jnp.outer(roots, roots) * (roots[:, None] + roots[None]))
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return (vectors / roots[None]) @ vectors.T, change
