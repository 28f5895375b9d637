"""Choosing particles by their weights."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._checks.arguments import as_key
from .._checks.errors import require
from .._checks.tracing import is_tracing
from .random import stream_of


def resample(log_weights: Float[ArrayLike, " N"], key: PRNGKeyArray) -> Int[Array, " N"]:
    """Choose N particles by their weights, systematically (Kitagawa, 1996).

    A particle with the share w of the weight is chosen N w times on average, and always
    that number rounded up or down.

    Args:
        log_weights: (N,). They need not be normalised, and -inf is never chosen.
        key: Fixes the choice.

    Returns:
        The numbers of the chosen particles, (N,), in increasing order.
    """
    logs = jnp.asarray(log_weights)
    if logs.ndim != 1 or not logs.size:
        raise ValueError(f"log_weights must have shape (N,); got {logs.shape}.")
    weights = jnp.exp(logs - jnp.max(logs))
    if not is_tracing():  # Inside a filter such weights have already failed the run.
        message = "log_weights must hold a finite number, and neither NaN nor +inf."
        require(None, jnp.isfinite(weights), message, ValueError)
    offset = stream_of(as_key(key)).uniform(1, weights.dtype)[0]
    return systematic(weights, (offset + 1) / 2)


def sample_size(log_weights: Float[Array, " N"]) -> Float[Array, ""]:
    """How many even weights the normalised ones are worth."""
    return 1 / jnp.sum(jnp.exp(2 * log_weights))


def systematic(
    weights: Float[Array, " N"], offset: Array, count: int | None = None
) -> Int[Array, " count"]:
    """Each particle's ancestor, from one comb of evenly spaced teeth, in linear time."""
    count = count or len(weights)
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
