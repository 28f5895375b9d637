"""The analysis of an ensemble that is then turned at random.

After a random rotation, only the covariance of the anomalies matters. So any square root
will do, and a triangular one needs no eigenvectors. It is taken among the states or among
the members, whichever are fewer, and the work grows only linearly with the others.

Throughout, X (N, d) are the anomalies of the members. Y (N, m) are those of their readings,
over sqrt(N - 1), and e is the innovation, both in units of the noise. S = I + Yᵀ Y.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks.precision import full_precision
from ..._engine import map_rows
from ..._numerics.factor import Diagonal, Factor
from ..._numerics.linalg import (
    add_up,
    cholesky,
    divide,
    is_small,
    matmul,
    safe_sqrt,
    solve_unit_lower,
)
from ..._numerics.loops import anywhere, path_by_path
from ..._numerics.random import Stream

Offsets = Float[Array, "N d"]
Scatter = Float[Array, "N m"]


class Surprise(NamedTuple):
    nis: Float[Array, ""]  # eᵀ S⁻¹ e.
    log_determinant: Float[Array, ""]  # Of S.


class Analysed(NamedTuple):
    shift: Float[Array, " d"]  # Of the mean.
    offsets: Offsets  # From the new mean.
    surprise: Surprise


def has_many_members(members: int, states: int, readings: int) -> bool:
    return members > 2 * states + readings


def turned_analysis(
    offsets: Offsets, scatter: Scatter, e: Array, inflation: Array, stream: Stream
) -> Analysed:
    is_many = has_many_members(len(offsets), offsets.shape[1], len(e))
    analyse = _among_states if is_many else _among_members
    return analyse(offsets, scatter, e, inflation, stream)


def _among_states(
    offsets: Offsets, scatter: Scatter, e: Array, inflation: Array, stream: Stream
) -> Analysed:
    """A Kalman update of the ensemble's covariance, and new anomalies that have it."""
    count, d = offsets.shape
    m = len(e)
    root = math.sqrt(count - 1)
    # Inflating first comes to the same, but for a factor on the gain.
    offsets = _inflated(inflation, scatter, offsets)
    joint = _plus_identity(jnp.concatenate([scatter, offsets / root], axis=1).T, m)
    whitened = solve_unit_lower(joint.columns[:m, :m], e)
    variances = joint.weights[:m]
    spread = joint.columns[m:, m:] * safe_sqrt(joint.weights[m:])[None]
    return Analysed(
        joint.columns[m:, :m] @ whitened / inflation,
        _frame(count, d, stream, e.dtype) @ (root * spread.T),
        Surprise(jnp.sum(whitened**2 / variances), jnp.sum(jnp.log(variances))),
    )


def _among_members(
    offsets: Offsets, scatter: Scatter, e: Array, inflation: Array, stream: Stream
) -> Analysed:
    """All is folded into one matrix, so that the anomalies are multiplied once."""
    count = len(offsets)
    basis = _zero_sums(count, e.dtype)
    scatter = basis @ scatter
    inverse_root, weights, surprise = _inverted(scatter, e)
    inflating = _inflated(inflation, scatter, basis)
    transform = _rotation(count, stream, e.dtype) @ inverse_root @ inflating
    shift = weights @ basis @ offsets / math.sqrt(count - 1)
    return Analysed(shift, transform @ offsets, surprise)


def _inverted(
    scatter: Scatter, e: Array
) -> tuple[Float[Array, "N N"], Float[Array, " N"], Surprise]:
    """T with Tᵀ T = (I + Y Yᵀ)⁻¹, and the weights Y S⁻¹ e."""
    count = len(scatter)
    # The identity's last entry keeps the rank full where e = 0, and adds 1 to the NIS.
    whole = _plus_identity(jnp.concatenate([scatter, e[None]]), count + 1)
    variances = whole.weights[:-1]
    inverse = solve_unit_lower(whole.columns[:-1, :-1], jnp.eye(count, dtype=e.dtype))
    weights = whole.columns[-1, :-1] @ inverse
    nis = jnp.sum((e - weights @ scatter) ** 2) + jnp.sum(weights**2)
    surprise = Surprise(nis, jnp.sum(jnp.log(variances)))
    return inverse / jnp.sqrt(variances)[:, None], weights, surprise


def surprise_of(scatter: Scatter, e: Array) -> Surprise:
    if len(e) >= len(scatter):
        return _inverted(scatter, e)[2]
    factor = _plus_identity(scatter.T, len(e))
    return Surprise(factor.mahalanobis(e), jnp.sum(jnp.log(factor.weights)))


def _plus_identity(rows: Float[Array, "k p"], size: int) -> Factor:
    """The triangular factor of W Wᵀ, with ones added to the first `size` of its diagonal.

    The product is not formed where a sharp reading's rounding would swamp those ones.
    """
    ones = jnp.ones(size, rows.dtype)
    return Factor(rows, jnp.ones(rows.shape[1], rows.dtype)).triangular(
        Diagonal(ones, ones)
    )


def _inflate(inflation: Array, scatter: Scatter, x: Offsets) -> Offsets:
    return x + (inflation - 1) * projected(directions(scatter), x)


@jax.custom_jvp
@full_precision
def _inflated(inflation: Array, scatter: Scatter, x: Offsets) -> Offsets:
    """An inflation of 1 skips the projection, but still has its derivative."""
    return jax.lax.cond(
        anywhere(inflation != 1), lambda: _inflate(inflation, scatter, x), lambda: x
    )


_inflated.defjvp(full_precision(functools.partial(jax.jvp, _inflate)))


def directions(scatter: Scatter) -> Scatter:
    """Whether a reading touches the anomalies does not depend on how sharp it is."""
    lengths = jnp.ones(len(scatter), scatter.dtype) @ scatter**2
    return scatter * divide(1.0, safe_sqrt(lengths))[None]


def projected(
    columns: Float[Array, "N k"], x: Float[Array, "N *d"]
) -> Float[Array, "N *d"]:
    """The part of x in the span of the columns, which are no longer than one."""
    is_tall = columns.shape[1] < len(x)  # The smaller Gram matrix serves.
    gram = columns.T @ columns if is_tall else columns @ columns.T
    ridge = float(jnp.finfo(x.dtype).eps) ** (2 / 3) * jnp.maximum(jnp.trace(gram), 1)
    gram = gram + ridge * jnp.eye(len(gram), dtype=x.dtype)
    flat = x.reshape(len(x), -1)
    if is_tall:
        return (columns @ solved(gram, columns.T @ flat)).reshape(x.shape)
    return (flat - ridge * solved(gram, flat)).reshape(x.shape)


def solved(matrix: Float[Array, "k k"], b: Float[Array, "k p"]) -> Float[Array, "k p"]:
    """For a matrix that is positive definite beyond rounding, which needs no pivoting.

    Under `vmap` each round is one pass over all the matrices, where LAPACK takes a call
    for each. The derivative is another solve, so no round is stored.
    """
    size = len(matrix)

    def eliminate(i: Array, rows: Array) -> Array:
        row = rows[i] / rows[i, i]
        is_own = (jnp.arange(size) == i)[:, None]
        return jnp.where(is_own, row[None], rows - rows[:, i, None] * row[None])

    def solve(_: Callable, b: Array) -> Array:
        rows = jnp.concatenate([jax.lax.stop_gradient(matrix), b], axis=1)
        return jax.lax.fori_loop(0, size, eliminate, rows)[:, size:]

    return jax.lax.custom_linear_solve(
        lambda x: matmul(matrix, x), b, solve, symmetric=True
    )


def turned(offsets: Offsets, stream: Stream) -> Offsets:
    """The anomalies after a random rotation that leaves their sum at zero."""
    count, d = offsets.shape
    if is_small(count - 1) or not has_many_members(count, d, 0):
        basis = _zero_sums(count, offsets.dtype)
        return _rotation(count, stream, offsets.dtype) @ basis @ offsets
    factor = Factor(offsets.T, jnp.ones(count, offsets.dtype)).triangular()
    spread = factor.columns * safe_sqrt(factor.weights)[None]
    return _frame(count, d, stream, offsets.dtype) @ spread.T


def _zero_sums(count: int, dtype: np.dtype) -> Float[Array, "N-1 N"]:
    """Orthonormal rows that each sum to zero."""
    columns = np.eye(count)
    columns[:, 0] = 1
    return jnp.asarray(np.linalg.qr(columns)[0][:, 1:].T, dtype)


def _rotation(count: int, stream: Stream, dtype: np.dtype) -> Float[Array, "N N-1"]:
    """Orthonormal columns that each sum to zero, drawn uniformly."""
    draws = stream.normal(count**2, dtype).reshape(count, count)
    qr = path_by_path(lambda x: tuple(jnp.linalg.qr(x)))
    turn, upper = qr(draws.at[:, 0].set(1))
    return (turn * jnp.sign(jnp.diag(upper))[None])[:, 1:]


def _frame(count: int, d: int, stream: Stream, dtype: np.dtype) -> Offsets:
    """Only d such columns. So few draws are far from parallel, and need no QR."""

    def bell(i: Array) -> Array:
        # The shape hardly matters, and four uniform numbers from one word cost little.
        words = stream.words(d, fold=i)
        shifts = (
            0,
            8,
            16,
            24,
        )  # The lower bits go along, so that no two draws are equal.
        return (
            add_up(jnp.stack([(words << bits).astype(dtype) for bits in shifts]))
            / 2.0**32
        )

    draws = map_rows(bell, jnp.arange(count))
    draws = draws - (jnp.full(count, 1 / count, dtype) @ draws)[None]
    root = cholesky(draws.T @ draws)
    scale = jnp.diag(root)
    inverse = solve_unit_lower(root / scale[None], jnp.eye(d, dtype=dtype))
    return draws @ (inverse / scale[:, None]).T
