"""Heavy-tailed noise."""

import math
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_positive
from .._checks.constraints import SCALE
from .._checks.host import numpy_if_known
from ._base import AbstractNoise


class AbstractScaled(AbstractNoise):
    """A bell-shaped density whose one parameter is its width."""

    scale: Float[Array, "*m"] = eqx.field(metadata=SCALE)
    is_bell: ClassVar[bool] = True

    def __init__(self, scale: ArrayLike = 1.0):
        self.scale = as_positive(scale, f"{type(self).__name__}'s scale")

    @property
    def width(self) -> Array:
        return self.scale


class Cauchy(AbstractScaled):
    """p(z) = s / (π (s² + z²)), with `scale` s of shape () or (m,). No variance."""

    if TYPE_CHECKING:  # Type checkers would make another from the fields.

        def __init__(self, scale: ArrayLike = 1.0): ...

    @property
    def variance(self) -> Array:
        return jnp.full_like(self.scale, jnp.inf)

    @property
    def fisher_information(self) -> Array:
        return 0.5 / self.scale**2

    def log_prob(self, z: ArrayLike) -> Array:
        standard = jnp.asarray(z) / self.scale
        return -jnp.log1p(standard**2) - jnp.log(math.pi * self.scale)

    def score(self, z: ArrayLike) -> Array:
        z = jnp.asarray(z)
        return 2 * z / (self.scale**2 + z**2)

    def from_uniform(self, u: Array) -> Array:
        # The cotangent of the distance to the pole keeps the far tail's digits.
        return self.scale * jnp.sign(u[0]) / jnp.tan(math.pi / 2 * (1 - jnp.abs(u[0])))


class StudentT(AbstractNoise):
    """p(z) ∝ (1 + z² / (ν s²))^(-(ν + 1) / 2), with `df` ν and `scale` s: () or (m,)."""

    df: Float[Array, "*m"] = eqx.field(metadata=SCALE)
    scale: Float[Array, "*m"] = eqx.field(metadata=SCALE)
    is_bell: ClassVar[bool] = True
    uniforms: ClassVar[int] = 2

    def __init__(self, df: ArrayLike, scale: ArrayLike = 1.0):
        self.df = as_positive(df, "StudentT's df")
        self.scale = as_positive(scale, "StudentT's scale")
        if len({self.df.size, self.scale.size} - {1}) > 1:
            raise ValueError(
                f"StudentT's df has shape {self.df.shape} and its scale "
                f"{self.scale.shape}. Give each one entry, or one per reading."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.df.shape, self.scale.shape)

    @property
    def width(self) -> Array:
        return self.scale * jnp.ones_like(self.df)

    @property
    def variance(self) -> Array:
        return _student_variance(self.df, self.scale)

    @property
    def fisher_information(self) -> Array:
        return (self.df + 1) / ((self.df + 3) * self.scale**2)

    def log_prob(self, z: ArrayLike) -> Array:
        df = self.df
        spread = self.df * self.scale**2
        # For many degrees of freedom the two log-gammas cancel, and their series does not.
        many = df > (200 if df.dtype == jnp.float64 else 12)
        few = jnp.where(many, 1, df)
        inverse = 1 / jnp.where(many, df, 1)
        direct = gammaln((few + 1) / 2) - gammaln(few / 2) - jnp.log(few / 2) / 2
        series = -inverse * (1 / 4 - inverse**2 * (1 / 24 - inverse**2 / 20))
        peak = jnp.where(many, series, direct) - jnp.log(math.tau * self.scale**2) / 2
        return peak - (df + 1) / 2 * jnp.log1p(jnp.asarray(z) ** 2 / spread)

    def score(self, z: ArrayLike) -> Array:
        z = jnp.asarray(z)
        return (self.df + 1) * z / (self.df * self.scale**2 + z**2)

    def from_uniform(self, u: Array) -> Array:
        # Bailey's polar method (1994), which needs no rejection in this form.
        radius = jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log(jnp.abs(u[0]))))
        return self.scale * radius * jnp.cos(math.pi * u[1])


@numpy_if_known
def _student_variance(xp: ModuleType, df: Array, scale: Array) -> Array:
    finite = df > 2
    ratio = df / xp.where(finite, df - 2, 1)
    return xp.where(finite, scale**2 * ratio, math.inf)


class Laplace(AbstractScaled):
    """p(z) = exp(-|z| / s) / 2s, with `scale` s of shape () or (m,)."""

    if TYPE_CHECKING:  # Type checkers would make another from the fields.

        def __init__(self, scale: ArrayLike = 1.0): ...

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

    def from_uniform(self, u: Array) -> Array:
        return -self.scale * jnp.sign(u[0]) * jnp.log1p(-jnp.abs(u[0]))
