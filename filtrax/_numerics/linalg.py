"""Linear algebra that stays fast when small and under `vmap`.

XLA makes a library call per path for a batched product or solve. Below a measured
size, arithmetic that fuses with its neighbours is several times faster.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

from .loops import path_by_path

_SMALL = 16
_FUSED_TERMS = 256
_WRITTEN_OUT = 4


def is_small(size: int) -> bool:
    """Whether algebra of this size is best written out, rather than left to a library."""
    return size <= _SMALL


def matmul(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    if a.size * b.shape[1] > _FUSED_TERMS:
        return a @ b
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def matvec(a: Float[Array, "i j"], x: Float[Array, " j"]) -> Float[Array, " i"]:
    return a @ x if a.size > _FUSED_TERMS else jnp.sum(a * x[None], axis=1)


def add_up(x: Float[Array, "k *rest"]) -> Float[Array, "*rest"]:
    """The sum over the first axis. A short one is written out, as that fuses best."""
    return functools.reduce(operator.add, x) if 0 < len(x) <= _WRITTEN_OUT else x.sum(0)


def solve_unit_lower(
    lower: Float[Array, "n n"], b: Float[Array, "n *k"], transpose: bool = False
) -> Float[Array, "n *k"]:
    """Solve L x = b, or Lᵀ x = b, for L lower triangular with ones on its diagonal."""
    n = len(lower)
    if not is_small(n):
        return _solve_by_lapack(lower, b, transpose)
    if transpose:
        return solve_unit_lower(lower.T[::-1, ::-1], b[::-1])[::-1]
    rows: list[Array] = []
    for j in range(n - 1):
        rows.append(b[:1])
        b = b[1:] - lower[j + 1 :, j].reshape(-1, *[1] * (b.ndim - 1)) * rows[-1]
    return jnp.concatenate([*rows, b])


def _solve_by_lapack(lower: Array, b: Array, transpose: bool) -> Array:
    def solver(trans: bool) -> Callable[[Callable, Array], Array]:
        solve = functools.partial(
            jax.scipy.linalg.solve_triangular,
            trans=int(trans),
            lower=True,
            unit_diagonal=True,
        )
        return lambda _, b: path_by_path(lambda a, b: solve(a, b))(lower, b)

    strict = jnp.tril(lower, -1).T if transpose else jnp.tril(lower, -1)
    return jax.lax.custom_linear_solve(
        lambda x: x + strict @ x, b, solver(transpose), solver(not transpose)
    )


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """From the lower triangle, or NaN if it is not positive definite. It has no gradient."""
    factorise = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    return path_by_path(lambda x: factorise(x))(matrix)


def symmetrise(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (a + a.T) / 2


def positive_projector(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The projector onto the eigenvectors of a symmetric matrix with positive eigenvalues.

    It is (I + sign A) / 2, by Newton and Schulz's iteration for the sign. Unlike
    eigenvectors, that has a derivative where eigenvalues repeat.
    """

    def sharpened(x: Array, _: None) -> tuple[Array, None]:
        return symmetrise(1.5 * x - 0.5 * matmul(x, matmul(x, x))), None

    start = a * divide(1.0, jax.lax.stop_gradient(jnp.sqrt(jnp.sum(a**2))))
    # Each round lifts a small eigenvalue by half, so these resolve a millionth of the rest.
    sign = jax.lax.scan(sharpened, start, length=40)[0]
    return (jnp.eye(len(a), dtype=a.dtype) + sign) / 2


def divide(a: Array | float, b: Array) -> Array:
    """a / b where b > 0, and 0 where b = 0, with a finite gradient."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def has_faded(variance: Array) -> Array:
    """Whether it is zero, or so near underflow that nothing can be divided by it.

    A variance that no noise renews shrinks by a factor at every row, as in an ARMA model.
    Some processors then round it to zero, and others keep subnormal numbers.
    """
    kind = jnp.finfo(variance.dtype)
    return jnp.abs(variance) < float(kind.tiny / kind.eps)


@jax.custom_jvp
def per_variance(a: Array, variance: Array) -> Array:
    """a / variance, and 0 where that has faded. Its derivative squares nothing."""
    faded = has_faded(variance)
    return jnp.where(faded, 0, a / jnp.where(faded, 1, variance))


@per_variance.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    variance = primals[1]
    d_a, d_variance = tangents
    ratio = per_variance(*primals)
    faded = has_faded(variance)
    change = jnp.where(faded, 0, d_a - ratio * d_variance)
    return ratio, change / jnp.where(faded, 1, variance)


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and gradient 0 where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def as_matrix(value: Array, size: int) -> Float[Array, "size k"]:
    """A number or a diagonal as a square matrix; a matrix as it is."""
    if value.ndim == 2:
        return value
    return jnp.where(
        jnp.eye(size, dtype=bool), jnp.broadcast_to(value, (size, size)), 0.0
    )


def safe_log(chance: Array) -> Array:
    """The logarithm, which is -inf with gradient 0 where the chance is 0."""
    return jnp.where(chance == 0, -jnp.inf, jnp.log(jnp.where(chance == 0, 1, chance)))
