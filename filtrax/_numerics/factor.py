"""Covariances held as factors, so that they are positive semi-definite by form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engine import for_kernel
from .linalg import divide, is_small, solve_unit_lower, symmetrise
from .orthogonalise import orthogonalise


class Factor(eqx.Module):
    """The covariance W diag(w) Wᵀ, for `columns` W (n, p) and `weights` w (p,).

    It is called triangular when W is square and unit lower triangular. That is the
    UD form of Bierman and Thornton, which needs no square root and allows zeros in w.
    """

    columns: Float[Array, "n p"]
    weights: Float[Array, " p"]

    @classmethod
    def of(cls, cov: Array, size: int | None = None) -> "Factor":
        """The triangular factor of a matrix (n, n), a diagonal (n,) or a number."""
        n = len(cov) if size is None else size
        if cov.ndim < 2 or n == 1:
            weights = jnp.broadcast_to(jnp.ravel(cov), (n,))
            return cls(np.eye(n, dtype=cov.dtype), weights)  # type: ignore[arg-type]
        lower, weights, pivots = _ldl(symmetrise(cov))
        # A clearly negative variance is a failure, and must not pass for zero.
        indefinite = pivots < -1e-2 * jnp.max(jnp.diag(cov))
        return cls(lower, jnp.where(indefinite, jnp.nan, weights))

    @classmethod
    def nearest(cls, cov: Float[Array, "n n"]) -> "Factor":
        """As `of`, for a matrix that truncation error may have left indefinite."""
        return cls(*_ldl(cov)[:2])

    @property
    def matrix(self) -> Float[Array, "n n"]:
        """The covariance itself, exactly symmetric."""
        if for_kernel() and is_small(len(self.columns)):
            product = (self.columns * self.weights[None]) @ self.columns.T
            return jnp.where(np.tri(len(product), dtype=bool), product, product.T)
        if not is_small(len(self.weights)):
            return symmetrise((self.columns * self.weights[None]) @ self.columns.T)
        pairs = zip(self.columns.T, self.weights, strict=True)
        return jnp.asarray(sum(v[:, None] * v[None] * weight for v, weight in pairs))

    @property
    def variances(self) -> Float[Array, " n"]:
        """The diagonal of the covariance."""
        return jnp.sum(self.columns**2 * self.weights[None], axis=1)

    def plus(self, other: "Factor | None") -> "Factor":
        """The factor of the sum of two covariances."""
        if other is None:
            return self
        return Factor(
            jnp.concatenate([self.columns, other.columns], axis=1),
            jnp.concatenate([self.weights, other.weights]),
        )

    def scaled(self, rows: Float[Array, " n"]) -> "Factor":
        """The factor after each component is multiplied by its entry of `rows`."""
        return Factor(rows[:, None] * self.columns, self.weights)

    def triangular(
        self, *others: "Factor", negligible: Float[Array, " n"] | None = None
    ) -> "Factor":
        """This covariance plus the others, in triangular form.

        A conditional variance at or below its entry of `negligible` counts as zero.
        """
        parts = [(part.columns, part.weights) for part in (self, *others)]
        return Factor(*orthogonalise(parts, negligible))

    def mahalanobis(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """xᵀ P⁻¹ x for a triangular factor, leaving out directions of no variance."""
        return jnp.sum(divide(solve_unit_lower(self.columns, x) ** 2, self.weights))


def unit_lower(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """With its ones and zeros as constants, which cost the kernel nothing."""
    return jnp.where(
        np.tri(len(matrix), k=-1, dtype=bool),
        matrix,
        np.eye(len(matrix), dtype=matrix.dtype),
    )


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
        return rest, (jnp.where(index == i, 1, ratios), weight, pivot)

    columns, weights, pivots = jax.lax.scan(eliminate, cov, index, unroll=is_small(n))[1]
    return unit_lower(columns.T), weights, pivots
