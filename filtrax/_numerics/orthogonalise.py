"""W diag(w) Wᵀ = L diag(d) Lᵀ, without forming the left-hand side when that loses digits.

This is weighted Gram-Schmidt on the rows of W (Thornton and Bierman). Every
prediction, update and smoothing step of a covariance filter is one call of it.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.precision import full_precision
from .linalg import as_matrix, cholesky, is_small, per_variance, solve_unit_lower
from .loops import anywhere

Part = tuple[Float[Array, "k *p"], Float[Array, " p"]]  # A vector is a diagonal.


def orthogonalise(
    parts: Sequence[Part], negligible: Float[Array, " n"] | None
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """W is the parts side by side. A part with fewer than n rows continues as zeros."""
    rows, weights = side_by_side(parts)
    if is_small(len(rows)):
        lower, pivots = _unrolled(rows, weights, negligible)
    else:
        floor = jnp.zeros(len(rows), rows.dtype) if negligible is None else negligible
        lower, pivots = _large(parts, floor)
    # Only negative weights can make a pivot negative. That is a failure.
    return lower, jnp.where(pivots < 0, jnp.nan, pivots)


def side_by_side(parts: Sequence[Part], rows: int = 0) -> Part:
    parts = [(as_matrix(x, len(x)), w) for x, w in parts]
    n = max(rows, *(len(x) for x, _ in parts))
    padded = [jnp.pad(rows, ((0, n - len(rows)), (0, 0))) for rows, _ in parts]
    return jnp.concatenate(padded, axis=1), jnp.concatenate([w for _, w in parts])


def project_out(
    rows: Array, row: Array, weights: Array, products: Array, pivot: Array
) -> tuple[Array, Array]:
    ratios = per_variance(products, pivot)
    rows = rows - ratios[:, None] * row[None]
    if rows.dtype == jnp.float32:
        # One pass leaves eps² of each variance behind, and a second leaves eps⁴.
        again = per_variance(jnp.sum(rows * (weights * row)[None], axis=1), pivot)
        rows = rows - again[:, None] * row[None]
        ratios = ratios + again
    return rows, ratios


def _unrolled(
    rows: Array, weights: Array, negligible: Array | None
) -> tuple[Array, Array]:
    columns = []
    pivots = []
    for i in range(len(rows)):
        row = rows[0]
        products = jnp.sum(rows * (weights * row)[None], axis=1)
        pivot = products[0]
        if negligible is not None:
            pivot = jnp.where(jnp.abs(pivot) <= negligible[i], 0, pivot)
        column = jnp.eye(i + 1, dtype=rows.dtype)[i]
        if len(rows) > 1:  # JAX can lose the batch axis of an empty array's derivative.
            rows, ratios = project_out(rows[1:], row, weights, products[1:], pivot)
            column = jnp.concatenate([column, ratios])
        columns.append(column)
        pivots.append(pivot)
    return jnp.stack(columns, axis=1), jnp.stack(pivots)


def _looped(rows: Array, weights: Array, negligible: Array) -> tuple[Array, Array]:
    index = jnp.arange(len(rows))

    def eliminate(rows: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rows[i]
        products = jnp.sum(rows * (weights * row)[None], axis=1)
        pivot = jnp.where(jnp.abs(products[i]) <= negligible[i], 0, products[i])
        rows, ratios = project_out(rows, row, weights, products, pivot)
        column = jnp.where(index > i, ratios, (index == i).astype(rows.dtype))
        return rows, (column, pivot)

    columns, pivots = jax.lax.scan(eliminate, rows, index)[1]
    return columns.T, pivots


def _product(columns: Array, weights: Array) -> Array:
    if columns.ndim == 1:
        return as_matrix(columns**2 * weights, len(columns))
    return (columns * weights[None]) @ columns.T


@jax.custom_jvp
@full_precision
def _large(parts: Sequence[Part], negligible: Array) -> tuple[Array, Array]:
    """Cholesky on the product where its pivots show that to be safe; else the loop."""
    n = len(negligible)
    dtype = negligible.dtype
    # Part by part, the product of noise that all paths share is formed once.
    products = [_product(*part) for part in parts]
    product = sum(jnp.pad(x, (0, n - len(x))) for x in products)
    product = jnp.asarray(product)
    empty = jnp.diag(product) == 0
    product = product + jnp.diag(empty.astype(dtype))
    root = cholesky(product.T)  # Its routines read by columns.
    scale = jnp.diag(root)
    margin = float(jnp.finfo(dtype).eps) ** (1 / 3)
    safe = jnp.all(scale**2 > margin * jnp.diag(product))
    return jax.lax.cond(
        anywhere(~safe),
        lambda: _looped(*side_by_side(parts), negligible),
        lambda: (root * (1 / scale)[None], jnp.where(empty, 0, scale**2)),
    )


@_large.defjvp
@full_precision
def _(primals: tuple, tangents: tuple) -> tuple:
    rows, weights = side_by_side(primals[0])
    d_rows, d_weights = side_by_side(tangents[0])
    lower, pivots = _large(*primals)
    # L⁻¹ dP L⁻ᵀ has d(pivots) on its diagonal and L⁻¹ dL diag(pivots) below it.
    basis = solve_unit_lower(lower, rows)
    moved = solve_unit_lower(lower, d_rows) * weights[None]
    half = (moved + basis * d_weights[None] / 2) @ basis.T
    change = half + half.T
    d_lower = lower @ per_variance(jnp.tril(change, -1), pivots[None])
    return (lower, pivots), (d_lower, jnp.diag(change))
