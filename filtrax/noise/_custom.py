"""Noise given only by its log density."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_positive, check_type
from .._checks.constraints import SCALE
from ._base import AbstractNoise, sinh_grid


class _Integrals(eqx.Module):
    """Of a density at unit scale."""

    log_total: Array
    mean: Array
    variance: Array
    edges: Float[Array, "2 nodes"]  # Of the cells, from the left and from the right.
    beyond: Float[Array, "2 nodes"]  # The probability up to each edge, from that side.


class Custom(AbstractNoise):
    """p(z) ∝ exp(log_density(z / s)). Everything else follows by quadrature.

    Args:
        log_density: Maps a scalar to its log density, up to a constant. It should lie
            near zero and be about one unit wide. It may be skewed: filters allow for
            its mean.
        scale: The stretch s, of shape () or (m,).
    """

    log_density: Callable[[Array], Array]
    scale: Float[Array, "*m"] = eqx.field(metadata=SCALE)
    _known: _Integrals | None = eqx.field(repr=False)

    def __init__(self, log_density: Callable[[Array], Array], scale: ArrayLike = 1.0):
        check_type(log_density, Callable, "log_density", "a function of one number")
        self.log_density = log_density
        self._known = None
        self.scale = as_positive(scale, "Custom's scale")

    def _unnormalised(self, z: Array) -> Array:
        values = jax.vmap(lambda x: self.log_density(x))(z.ravel())
        return values.reshape(z.shape).astype(z.dtype)

    @property
    def _integrals(self) -> _Integrals:
        if self._known is not None:
            return self._known
        z, spacing = sinh_grid(jnp.ones((), self.scale.dtype))
        # Far out a formula may overflow, where the density is zero all the same.
        usable = jnp.isfinite(jax.lax.stop_gradient(self._unnormalised(z)))
        logs = self._unnormalised(jnp.where(usable, z, z[jnp.argmax(usable)]))
        logs = jnp.where(usable, logs + jnp.log(spacing), -jnp.inf)
        mass = jax.nn.softmax(logs)
        # A second moment that is still growing this far out has no limit.
        far = jnp.sum(jnp.where(jnp.abs(z) > 1e5, mass * z**2, 0))
        heavy = far > 0.05 * jnp.sum(mass * z**2)
        beyond = jnp.cumsum(jnp.stack([mass, mass[::-1]]), axis=1)
        edges = jnp.stack([z + spacing / 2, (z - spacing / 2)[::-1]])
        # With heavy tails the mean may not exist, and the median stands in for it.
        mean = jnp.where(heavy, jnp.interp(0.5, beyond[0], edges[0]), jnp.sum(mass * z))
        variance = jnp.where(heavy, jnp.inf, jnp.sum(mass * (z - mean) ** 2))
        return _Integrals(jax.nn.logsumexp(logs), mean, variance, edges, beyond)

    def prepared(self) -> "Custom":
        return eqx.tree_at(
            lambda self: self._known, self, self._integrals, is_leaf=lambda x: x is None
        )

    @property
    def width(self) -> Array:
        return self.scale

    @property
    def mean(self) -> Array:
        return self.scale * self._integrals.mean

    @property
    def variance(self) -> Array:
        return self.scale**2 * self._integrals.variance

    def log_prob(self, z: ArrayLike) -> Array:
        constant = self._integrals.log_total + jnp.log(self.scale)
        return self._unnormalised(jnp.asarray(z) / self.scale) - constant

    def from_uniform(self, u: Array) -> Array:
        # Each tail is counted from its own end, where small probabilities keep their digits.
        table = self._integrals
        tail = (1 - jnp.abs(u[0])) / 2
        left, right = (jnp.interp(tail, table.beyond[k], table.edges[k]) for k in (0, 1))
        return self.scale * jnp.where(u[0] < 0, left, right)
