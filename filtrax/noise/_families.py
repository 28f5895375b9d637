"""Heavy-tailed noise."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_positive
from .._checks.constraints import PROBABILITIES, SCALE
from .._checks.tracing import concrete
from .._numerics.random import to_normal
from ._base import AbstractNoise
from ._normal import normal_log_density


class Cauchy(AbstractNoise):
    """p(z) = s / (π (s² + z²)), with `scale` s of shape () or (m,). No variance."""

    scale: Float[Array, "*m"] = eqx.field(metadata=SCALE)

    def __init__(self, scale: ArrayLike = 1.0):
        self.scale = as_positive(scale, "Cauchy's scale")

    @property
    def width(self) -> Array:
        return self.scale

    @property
    def variance(self) -> Array:
        return jnp.full_like(self.scale, jnp.inf)

    @property
    def fisher_information(self) -> Array:
        return 0.5 / self.scale**2

    def log_prob(self, z: ArrayLike) -> Array:
        return -jnp.log1p((jnp.asarray(z) / self.scale) ** 2) - jnp.log(
            math.pi * self.scale
        )

    def score(self, z: ArrayLike) -> Array:
        z = jnp.asarray(z)
        return 2 * z / (self.scale**2 + z**2)

    def _from_uniform(self, u: Array) -> Array:
        # The cotangent of the distance to the pole keeps the far tail's digits.
        return self.scale * jnp.sign(u[0]) / jnp.tan(math.pi / 2 * (1 - jnp.abs(u[0])))


class StudentT(AbstractNoise):
    """p(z) ∝ (1 + z² / (ν s²))^(-(ν + 1) / 2), with `df` ν and `scale` s: () or (m,)."""

    df: Float[Array, "*m"] = eqx.field(metadata=SCALE)
    scale: Float[Array, "*m"] = eqx.field(metadata=SCALE)
    _uniforms: ClassVar[int] = 2

    def __init__(self, df: ArrayLike, scale: ArrayLike = 1.0):
        self.df = as_positive(df, "StudentT's df")
        self.scale = as_positive(scale, "StudentT's scale")
        if len({self.df.size, self.scale.size} - {1}) > 1:
            raise ValueError(
                f"StudentT's df has shape {self.df.shape} and its scale "
                f"{self.scale.shape}. Give each one entry, or one per reading."
            )

    @property
    def width(self) -> Array:
        return self.scale * jnp.ones_like(self.df)

    @property
    def variance(self) -> Array:
        finite = self.df > 2
        ratio = self.df / jnp.where(finite, self.df - 2, 1)
        return jnp.where(finite, self.scale**2 * ratio, jnp.inf)

    @property
    def fisher_information(self) -> Array:
        return (self.df + 1) / ((self.df + 3) * self.scale**2)

    def log_prob(self, z: ArrayLike) -> Array:
        df, spread = self.df, self.df * self.scale**2
        peak = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(math.pi * spread) / 2
        return peak - (df + 1) / 2 * jnp.log1p(jnp.asarray(z) ** 2 / spread)

    def score(self, z: ArrayLike) -> Array:
        z = jnp.asarray(z)
        return (self.df + 1) * z / (self.df * self.scale**2 + z**2)

    def _from_uniform(self, u: Array) -> Array:
        # Bailey's polar method (1994), which needs no rejection in this form.
        radius = jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log(jnp.abs(u[0]))))
        return self.scale * radius * jnp.cos(math.pi * u[1])


class Laplace(AbstractNoise):
    """p(z) = exp(-|z| / s) / 2s, with `scale` s of shape () or (m,)."""

    scale: Float[Array, "*m"] = eqx.field(metadata=SCALE)

    def __init__(self, scale: ArrayLike = 1.0):
        self.scale = as_positive(scale, "Laplace's scale")

    @property
    def width(self) -> Array:
        return self.scale

    @property
    def variance(self) -> Array:
        return 2 * self.scale**2

    @property
    def fisher_information(self) -> Array:
        return 1 / self.scale**2

    def log_prob(self, z: ArrayLike) -> Array:
        return -jnp.abs(jnp.asarray(z)) / self.scale - jnp.log(2 * self.scale)

    def score(self, z: ArrayLike) -> Array:
        return jnp.sign(jnp.asarray(z)) / self.scale

    def _from_uniform(self, u: Array) -> Array:
        return -self.scale * jnp.sign(u[0]) * jnp.log1p(-jnp.abs(u[0]))


class Mixture(AbstractNoise):
    """p(z) = Σ wₖ N(z; 0, sₖ²). Its `width` is 1 / sqrt(I), close to the core's scale.

    Args:
        weights: The probabilities w, of shape (K,), summing to one.
        scales: The standard deviations s, of shape (K,), or (m, K) for m readings.
    """

    weights: Float[Array, " K"] = eqx.field(metadata=PROBABILITIES)
    scales: Float[Array, "*m K"] = eqx.field(metadata=SCALE)
    _uniforms: ClassVar[int] = 2

    def __init__(self, weights: ArrayLike, scales: ArrayLike):
        self.weights = as_positive(weights, "Mixture's weights", zero=True)
        self.scales = as_positive(scales, "Mixture's scales", max_ndim=2)
        if self.weights.ndim != 1 or self.scales.shape[-1:] != self.weights.shape:
            raise ValueError(
                "Mixture needs weights of shape (K,) and scales of shape (K,) or "
                f"(m, K); got {self.weights.shape} and {self.scales.shape}."
            )
        known = concrete(weights)
        if known is not None and not np.isclose(known.sum(), 1, atol=1e-5):
            raise ValueError(
                f"Mixture's weights must sum to 1; they sum to {known.sum():.6g}. "
                "Divide them by their sum."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scales.shape[:-1]

    @property
    def width(self) -> Array:
        return jax.lax.rsqrt(self.fisher_information)

    @property
    def variance(self) -> Array:
        return self.scales**2 @ self.weights

    def _parts(self, z: ArrayLike) -> tuple[list[Array], Array]:
        """Each part's share of the density over the largest, and the log of that."""
        logs = [normal_log_density(jnp.asarray(z), scale**2) for scale in self.scales.T]
        pairs = list(zip(self.weights, logs, strict=True))
        top = jax.tree.reduce(jnp.maximum, [jnp.log(w) + log for w, log in pairs])
        top = jax.lax.stop_gradient(top)
        # The weights stay outside the logarithm, since one may be zero.
        return [w * jnp.exp(jnp.minimum(log - top, 60)) for w, log in pairs], top

    def log_prob(self, z: ArrayLike) -> Array:
        shares, top = self._parts(z)
        return top + jnp.log(sum(shares))

    def score(self, z: ArrayLike) -> Array:
        shares = self._parts(z)[0]
        pairs = zip(shares, self.scales.T, strict=True)
        return jnp.asarray(z) * sum(p / scale**2 for p, scale in pairs) / sum(shares)

    def _from_uniform(self, u: Array) -> Array:
        scale = self.scales.T[0]
        edges = 2 * jnp.cumsum(self.weights) - 1
        for edge, following in zip(edges[:-1], self.scales.T[1:], strict=True):
            scale = jnp.where(u[1] > edge, following, scale)
        return scale * to_normal(u[0])

    def _finest(self) -> Array:
        return jnp.min(self.scales, axis=-1)
