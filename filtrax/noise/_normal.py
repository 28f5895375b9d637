"""Gaussian noise, the one kind whose components may be correlated."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks.arguments import as_covariance, as_positive
from .._checks.constraints import COVARIANCE, SCALE
from .._checks.precision import full_precision
from .._numerics.factor import AbstractFactor, Factor
from .._numerics.linalg import divide, safe_sqrt, solve_unit_lower
from .._numerics.random import to_normal
from ._base import AbstractNoise, Components


def normal_log_density(z: Array, variance: Array) -> Array:
    return -(z**2 / variance + jnp.log(math.tau * variance)) / 2


class Normal(AbstractNoise):
    """Gaussian noise, by its standard deviation or by its covariance.

    Args:
        scale: The standard deviation, () or (m,). Zero means an exact reading.
        cov: Instead of `scale`: a variance (), a diagonal (m,), a matrix (m, m)
            or a stack (T, m, m) of one for each row. It may be singular.
            For a matrix, `fisher_information` is its inverse,
            and `log_prob` gives each component's density given those before it, so
            that the entries sum to the joint log density.
    """

    scale: Float[Array, "*m"] | None = eqx.field(metadata=SCALE)
    cov: Float[Array, "..."] | None = eqx.field(metadata=COVARIANCE)

    def __init__(self, scale: ArrayLike | None = None, *, cov: ArrayLike | None = None):
        if scale is not None and cov is not None:
            raise ValueError("Normal takes either scale or cov=, and got both. Drop one.")
        if cov is None:
            scale = 1.0 if scale is None else scale
            name = "Normal's scale (a standard deviation; a covariance goes in cov=)"
            self.scale = as_positive(scale, name, zero=True)
            self.cov = None
        else:
            self.scale = None
            self.cov = as_covariance(cov, "Normal's cov", 3)

    @property
    def _matrix(self) -> Float[Array, "m m"] | None:
        return self.cov if self.cov is not None and self.cov.ndim >= 2 else None

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.cov if self.scale is None else self.scale)[-1:]  # type: ignore[arg-type]

    @property
    def width(self) -> Array:
        return safe_sqrt(self.variance) if self.scale is None else self.scale

    @property
    def variance(self) -> Array:
        if self.cov is None:
            return self.width**2
        return self.cov if self._matrix is None else jnp.diagonal(self.cov, 0, -2, -1)

    @property
    def fisher_information(self) -> Array:
        if self._matrix is None:
            return 1 / self.variance
        return jnp.linalg.inv(self._matrix)

    @full_precision
    def log_prob(self, z: ArrayLike) -> Array:
        z = jnp.asarray(z)
        if self._matrix is None:
            return normal_log_density(z, self.variance)
        factor = Factor.of(self._matrix)
        whitened = solve_unit_lower(factor.columns, z.reshape(-1, z.shape[-1]).T).T
        return normal_log_density(whitened, factor.weights).reshape(z.shape)

    @full_precision
    def score(self, z: ArrayLike) -> Array:
        if self._matrix is None:
            return jnp.asarray(z) / self.variance
        return jnp.asarray(z) @ self.fisher_information

    def from_uniform(self, u: Array) -> Array:
        if self._matrix is None:
            return self.width * to_normal(u[0])
        factor = Factor.of(self._matrix)
        draws = safe_sqrt(factor.weights) * to_normal(u[0])
        return jnp.sum(factor.columns * draws[..., None, :], axis=-1)

    def components(self) -> Components | None:
        scales = self.width[..., None]
        if not self.is_independent:
            return None
        return Components(jnp.ones_like(scales), 0 * scales, scales)

    @property
    def is_independent(self) -> bool:
        return self._matrix is None

    def marginal(self) -> AbstractNoise:
        if self.cov is not None and self.cov.ndim == 3:
            raise ValueError(
                "This needs noise that is the same on every row. Let the sensor's "
                "scale= vary instead."
            )
        return self if self._matrix is None else Normal(cov=self.variance)

    def cov_factor(self, variances: Array) -> AbstractFactor:
        if self._matrix is None:
            return super().cov_factor(variances)
        ratio = safe_sqrt(divide(variances, self.variance))
        return Factor.of(self._matrix).scaled(ratio)

    def log_terms(self, z: Array, seen: Bool[Array, " m"]) -> Array:
        if self._matrix is None:
            return super().log_terms(z, seen)
        # A missing reading is cut loose from the rest, so that it conditions none.
        both = seen[:, None] & seen[None]
        apart = jnp.where(both, self._matrix, jnp.eye(len(z), dtype=z.dtype))
        return Normal(cov=apart).log_prob(z)
