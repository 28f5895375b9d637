"""Covariances held as factors, so that they are positive semi-definite by form."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .diffuse import orthogonalise_diffuse
from .linalg import (
    as_matrix,
    divide,
    is_small,
    matmul,
    matvec,
    per_variance,
    safe_sqrt,
    solve_unit_lower,
    symmetrise,
)
from .orthogonalise import orthogonalise, side_by_side


class AbstractFactor(eqx.Module):
    """The covariance W diag(w) Wᵀ, for `columns` W (n, p) and `weights` w (p,).

    A column with a positive entry in `diffuse` (p,) has that weight times infinity.
    """

    columns: eqx.AbstractVar[Float[Array, "n p"]]
    weights: eqx.AbstractVar[Float[Array, " p"]]
    diffuse: eqx.AbstractVar[Float[Array, " p"] | None]

    @property
    def matrix(self) -> Float[Array, "n n"]:
        """The covariance itself, exactly symmetric."""
        finite = _product(self.columns, self.weights)
        if self.diffuse is None:
            return finite
        infinite = _product(self.columns, self.diffuse)
        return jnp.where(infinite == 0, finite, jnp.copysign(jnp.inf, infinite))

    @property
    def variances(self) -> Float[Array, " n"]:
        """The diagonal of the covariance, without its infinite part."""
        # Beside a weight that has almost faded, a column may be too large to square.
        return jnp.sum(self.columns * (self.weights[None] * self.columns), axis=1)

    def times(self, normals: Float[Array, " p"]) -> Float[Array, " n"]:
        """A draw, from standard normal numbers."""
        return matvec(self.columns * safe_sqrt(self.weights)[None], normals)

    def with_columns(self, columns: Float[Array, "k p"]) -> "Factor":
        """The factor of A x, given A W."""
        return Factor(columns, self.weights, self.diffuse)

    def scaled(self, rows: Float[Array, " n"]) -> "AbstractFactor":
        """The factor after each component is multiplied by its entry of `rows`."""
        return self.with_columns(rows[:, None] * self.columns)

    def plus(self, other: "AbstractFactor | None") -> "AbstractFactor":
        """The factor of the sum of two finite covariances."""
        if other is None:
            return self
        return Factor(*side_by_side([(x.columns, x.weights) for x in (self, other)]))

    def triangular(
        self, *others: "AbstractFactor", negligible: Float[Array, " n"] | None = None
    ) -> "Factor":
        """This covariance plus the others, in triangular form.

        A conditional variance at or below its entry of `negligible` counts as zero.
        """
        parts = (self, *others)
        if all(x.diffuse is None for x in parts):
            pairs = [
                (x.scales if isinstance(x, Diagonal) else x.columns, x.weights)
                for x in parts
            ]
            return Factor(*orthogonalise(pairs, negligible))
        rows, weights = side_by_side([(x.columns, x.weights) for x in parts])
        infinite = [(x.columns, x.diffuse) for x in parts if x.diffuse is not None]
        return Factor(
            *orthogonalise_diffuse(
                rows, weights, *side_by_side(infinite, len(rows)), negligible
            )
        )

    def mahalanobis(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """xᵀ P⁻¹ x for a triangular factor, leaving out directions of no variance."""
        return jnp.sum(per_variance(solve_unit_lower(self.columns, x) ** 2, self.weights))


class Factor(AbstractFactor):
    """It is called triangular when W is square and unit lower triangular. That is the
    UD form of Bierman and Thornton, which needs no square root and allows zeros in w.
    """

    columns: Float[Array, "n p"]
    weights: Float[Array, " p"]
    diffuse: Float[Array, " p"] | None = None

    @classmethod
    def of(cls, cov: Array, size: int | None = None) -> "Factor":
        """The triangular factor of a matrix (n, n), a diagonal (n,) or a number."""
        n = len(cov) if size is None else size
        if cov.ndim < 2 or n == 1:
            return cls(
                jnp.eye(n, dtype=cov.dtype), jnp.broadcast_to(jnp.ravel(cov), (n,))
            )
        lower, weights, pivots = _ldl(symmetrise(cov))
        # A clearly negative variance is a failure, and must not pass for zero.
        indefinite = pivots < -1e-2 * jnp.max(jnp.diag(cov))
        return cls(lower, jnp.where(indefinite, jnp.nan, weights))

    @classmethod
    def nearest(cls, cov: Float[Array, "n n"]) -> "Factor":
        """As `of`, for a matrix that truncation error may have left indefinite."""
        return cls(*_ldl(cov)[:2])


class Diagonal(AbstractFactor):
    """W = diag(scales), which is formed only when it is asked for."""

    scales: Float[Array, " n"]
    weights: Float[Array, " n"]

    def __init__(self, scales: Float[Array, " n"], weights: Float[Array, " n"]):
        self.scales = scales
        self.weights = weights

    @property
    def columns(self) -> Float[Array, "n n"]:  # type: ignore[override]
        return as_matrix(self.scales, len(self.scales))

    @property
    def diffuse(self) -> None:  # type: ignore[override]
        return None

    @property
    def variances(self) -> Float[Array, " n"]:
        return self.scales**2 * self.weights

    def times(self, normals: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.scales * safe_sqrt(self.weights) * normals

    def scaled(self, rows: Float[Array, " n"]) -> "Diagonal":
        return Diagonal(rows * self.scales, self.weights)


def factor_of(cov: Array, size: int) -> AbstractFactor:
    """As `Factor.of`, but a number or a diagonal takes no more memory than a vector."""
    if cov.ndim == 2:
        return Factor.of(cov)
    return Diagonal(jnp.ones(size, cov.dtype), jnp.broadcast_to(cov, (size,)))


def unit_lower(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """With its ones and zeros as constants, which cost the kernel nothing."""
    n = len(matrix)
    return jnp.where(jnp.tri(n, k=-1, dtype=bool), matrix, jnp.eye(n, dtype=matrix.dtype))


def _product(columns: Array, weights: Array) -> Array:
    product = matmul(columns * weights[None], columns.T)
    return jnp.where(jnp.tri(len(product), dtype=bool), product, product.T)


def _ldl(cov: Float[Array, "n n"]) -> tuple[Array, Array, Array]:
    n = len(cov)
    index = jnp.arange(n)
    diagonal = jax.lax.stop_gradient(jnp.abs(jnp.diag(cov)))
    rounding = n * float(jnp.finfo(cov.dtype).eps)

    def eliminate(rest: Array, i: Array) -> tuple[Array, tuple[Array, ...]]:
        column = jnp.where(index > i, rest[i], 0)
        pivot = rest[i, i]
        # Neither guard acts on a matrix that is positive definite beyond rounding.
        null = pivot <= rounding * diagonal[i]
        least = jnp.max(divide(jax.lax.stop_gradient(column) ** 2, 2 * diagonal))
        kept = jnp.where(null, 0, jnp.maximum(pivot, least))
        ratios = divide(column, kept)
        weight = jnp.where(null, pivot - jax.lax.stop_gradient(pivot), kept)
        rest = rest - ratios[:, None] * column[None]
        return rest, (ratios, weight, pivot)

    columns, weights, pivots = jax.lax.scan(eliminate, cov, index, unroll=is_small(n))[1]
    return unit_lower(columns.T), weights, pivots
