"""The triangular form of W diag(w) Wᵀ + κ A diag(a) Aᵀ, in the limit of large κ.

This is the exact diffuse start of Koopman (1997), in factored form. Whether a variance
is infinite must never hang on rounding, so a difference that cancels is set to zero.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .linalg import divide, safe_sqrt
from .orthogonalise import project_out


def flushed(value: Array, size: Array) -> Array:
    """Zero, where `value` is only the rounding left from terms of this `size`."""
    tolerance = float(jnp.finfo(value.dtype).eps) ** 0.7
    return jnp.where(jnp.abs(value) <= tolerance * size, 0, value)


def orthogonalise_diffuse(
    rows: Float[Array, "n p"],
    weights: Float[Array, " p"],
    diffuse: Float[Array, "n q"],
    scales: Float[Array, " q"],
    negligible: Float[Array, " n"] | None,
) -> tuple[Float[Array, "n n"], Float[Array, " n"], Float[Array, " n"]]:
    """The unit lower factor, its finite pivots, and its infinite ones over κ."""
    index = jnp.arange(len(rows))
    floors = jnp.zeros(len(rows), rows.dtype) if negligible is None else negligible

    def eliminate(both: tuple[Array, Array], i: Array) -> tuple[tuple, tuple]:
        rows, roots = both
        roots, taken = _reflect(roots, roots[i])
        row = rows[i]
        infinite = taken[i] != 0
        products = jnp.sum(rows * (weights * row)[None], axis=1)
        pivot = jnp.where(infinite | (jnp.abs(products[i]) <= floors[i]), 0, products[i])
        rows, ratios = project_out(rows, row, weights, products, pivot)
        shares = divide(taken, taken[i])
        rows = rows - shares[:, None] * row[None]
        column = jnp.where(index > i, ratios + shares, (index == i).astype(rows.dtype))
        return (rows, roots), (column, pivot, taken[i] ** 2)

    start = (rows, diffuse * safe_sqrt(scales)[None])
    columns, pivots, infinite = jax.lax.scan(eliminate, start, index)[1]
    return columns.T, jnp.where(pivots < 0, jnp.nan, pivots), infinite


def _reflect(roots: Array, row: Array) -> tuple[Array, Array]:
    """Turn the columns so that `row` has one entry. Returns the others, and that column."""
    chosen = jnp.arange(len(row)) == jnp.argmax(jnp.abs(row))
    head = jnp.sum(jnp.where(chosen, row, 0))
    length = jnp.copysign(safe_sqrt(jnp.sum(row**2)), head)
    normal = jnp.where(chosen, row + length, row)
    scaled = divide(normal, length * (head + length))

    def along(direction: Array) -> Array:
        terms = roots * direction[None]
        return flushed(jnp.sum(terms, axis=1), jnp.sum(jnp.abs(terms), axis=1))

    others = flushed(roots - along(normal)[:, None] * scaled[None], jnp.abs(roots))
    return jnp.where(chosen & (head != 0), 0, others), along(divide(row, length))
