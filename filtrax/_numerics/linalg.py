"""Linear algebra that stays fast when small and under `vmap`.

XLA makes a library call per path for a batched product or solve. Below a measured
size, arithmetic that fuses with its neighbours is several times faster.
"""

import functools
import operator

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

FUSED_PRODUCT = 8
_FUSED_SOLVE = 8


def matmul(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    inner = a.shape[1]
    if inner == 0 or inner > FUSED_PRODUCT or max(*a.shape, *b.shape) > 128:
        return a @ b
    terms = (a[:, j, None] * b[None, j] for j in range(inner))
    return functools.reduce(operator.add, terms)


def matvec(a: Float[Array, "i j"], x: Float[Array, " j"]) -> Float[Array, " i"]:
    return matmul(a, x[:, None])[:, 0]


def solve_unit_lower(
    lower: Float[Array, "n n"], b: Float[Array, "n *k"], transpose: bool = False
) -> Float[Array, "n *k"]:
    """Solve L x = b, or Lᵀ x = b, for L lower triangular with ones on its diagonal."""
    n = len(lower)
    if n > _FUSED_SOLVE:
        return jax.scipy.linalg.solve_triangular(
            lower, b, trans=int(transpose), lower=True, unit_diagonal=True
        )
    if transpose:
        return solve_unit_lower(lower.T[::-1, ::-1], b[::-1])[::-1]
    rows: list[Array] = []
    for i in range(n):
        rows.append(b[i] - sum(lower[i, j] * row for j, row in enumerate(rows)))
    return jnp.stack(rows)


def symmetrise(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (a + a.T) / 2


def divide(a: Array | float, b: Array) -> Array:
    """a / b where b > 0, and 0 where b = 0, with a finite gradient."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and gradient 0 where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def as_matrix(value: Array, size: int) -> Float[Array, "size k"]:
    """A number or a diagonal as a square matrix; a matrix as it is."""
    if value.ndim == 2:
        return value
    return jnp.where(np.eye(size, dtype=bool), jnp.broadcast_to(value, (size, size)), 0.0)
