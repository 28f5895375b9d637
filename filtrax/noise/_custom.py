"""Noise given only by its log density."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_positive, check_type
from .._checks.constraints import SCALE
from ._base import AbstractNoise, sinh_grid


class Custom(AbstractNoise):
    """p(z) ∝ exp(log_density(z / s)). Everything else follows by quadrature.

    Args:
        log_density: Maps a scalar to its log density, up to a constant. It should be
            finite everywhere, centred on zero and about one unit wide. It may be skewed.
        scale: The stretch s, of shape () or (m,).
    """

    log_density: Callable[[Array], Array]
    scale: Float[Array, "*m"] = eqx.field(metadata=SCALE)

    def __init__(self, log_density: Callable[[Array], Array], scale: ArrayLike = 1.0):
        check_type(log_density, Callable, "log_density", "a function of one number")
        self.log_density = log_density
        self.scale = as_positive(scale, "Custom's scale")

    def _unnormalised(self, z: Array) -> Array:
        values = jax.vmap(lambda x: self.log_density(x))(z.ravel())
        return values.reshape(z.shape).astype(z.dtype)

    def _table(self) -> tuple[Array, Array, Array]:
        """At unit scale: cell midpoints, their widths and their unnormalised log mass."""
        z, spacing = sinh_grid(jnp.ones((), self.scale.dtype))
        return z, spacing, self._unnormalised(z) + jnp.log(spacing)

    @property
    def width(self) -> Array:
        return self.scale

    @property
    def variance(self) -> Array:
        z, _, log_mass = self._table()
        terms = jax.nn.softmax(log_mass) * z**2
        # A second moment that is still growing this far out has no limit.
        far = jnp.sum(jnp.where(jnp.abs(z) > 1e5, terms, 0))
        total = jnp.sum(terms)
        return jnp.where(far > 0.05 * total, jnp.inf, self.scale**2 * total)

    def log_prob(self, z: ArrayLike) -> Array:
        constant = jax.nn.logsumexp(self._table()[2]) + jnp.log(self.scale)
        return self._unnormalised(jnp.asarray(z) / self.scale) - constant

    def _from_uniform(self, u: Array) -> Array:
        z, spacing, log_mass = self._table()
        cumulative = jnp.cumsum(jax.nn.softmax(log_mass))
        return self.scale * jnp.interp((u[0] + 1) / 2, cumulative, z + spacing / 2)
