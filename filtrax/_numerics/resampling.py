"""Choosing particles by their weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def sample_size(log_weights: Float[Array, " N"]) -> Float[Array, ""]:
    return 1 / jnp.sum(jnp.exp(2 * log_weights))


def systematic(weights: Float[Array, " N"], offset: Array) -> Int[Array, " N"]:
    """Each particle's ancestor, from one comb of evenly spaced teeth, in linear time."""
    count = len(weights)
    edges = jnp.cumsum(weights)
    teeth_before = jnp.ceil(count * edges[:-1] / edges[-1] - offset).astype(jnp.int32)
    marks = jnp.zeros(count, jnp.int32).at[teeth_before].add(1, mode="drop")
    return jnp.cumsum(marks, dtype=jnp.int32)


def multinomial(
    weights: Float[Array, " N"], uniforms: Float[Array, " k"]
) -> Int[Array, " k"]:
    """An independent choice for each number in (0, 1)."""
    edges = jnp.cumsum(weights)
    return jnp.searchsorted(edges[:-1], uniforms * edges[-1], side="right").astype(
        jnp.int32
    )
