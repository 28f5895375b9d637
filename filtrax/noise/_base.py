"""What every noise provides, and what follows from its density by quadrature."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._checks.arguments import as_key
from .._numerics.factor import Factor
from .._numerics.random import to_uniform

_NODES = 4096
_REACH = 16.0  # Nodes run out to sinh(16), about four million widths.


class AbstractNoise(eqx.Module):
    """A density p for each component of a reading, of shape `shape`: () or (m,)."""

    _uniforms: ClassVar[int] = 1  # How many uniform numbers make one draw.

    @property
    @abc.abstractmethod
    def width(self) -> Float[Array, "*m"]:
        """The noise's own scale, () or (m,): the unit in which limiters work."""

    @property
    @abc.abstractmethod
    def variance(self) -> Float[Array, "*m"]:
        """E z², () or (m,). It is infinite for heavy tails."""

    @abc.abstractmethod
    def log_prob(self, z: ArrayLike) -> Float[Array, "..."]:
        """log p(z), entry by entry, for z of shape (..., m)."""

    @abc.abstractmethod
    def _from_uniform(self, u: Float[Array, "uniforms ..."]) -> Float[Array, "..."]:
        """Draws, from numbers uniform on (-1, 1)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """() if one density serves every reading, else (m,)."""
        return self.width.shape

    @property
    def fisher_information(self) -> Float[Array, "..."]:
        """I = E G², () or (m,), where G is the score."""
        z, mass = self._nodes()
        return jnp.sum(mass * self.score(z) ** 2, axis=0)

    def score(self, z: ArrayLike) -> Float[Array, "..."]:
        """G(z) = -p'(z) / p(z), entry by entry, for z of shape (..., m)."""
        z = jnp.asarray(z) + jnp.zeros_like(self.width)
        return -jax.jvp(self.log_prob, (z,), (jnp.ones_like(z),))[1]

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...] = ()
    ) -> Float[Array, "..."]:
        """Independent draws, of shape `shape + self.shape`."""
        full = (self._uniforms, *shape, *self.shape)
        words = jax.random.bits(as_key(key), full, jnp.uint32)
        return self._from_uniform(to_uniform(words, self.width.dtype))

    @property
    def _is_independent(self) -> bool:
        return True

    def _marginal(self) -> "AbstractNoise":
        """The same densities for each component, without their correlation."""
        return self

    def _factor(self, variances: Float[Array, " m"]) -> Factor:
        """A covariance with this noise's correlations and the given variances."""
        return Factor.of(variances)

    def _log_likelihood(self, z: Float[Array, " m"], seen: Bool[Array, " m"]) -> Array:
        """The joint log density of the components that were seen."""
        return jnp.sum(jnp.where(seen, self.log_prob(z), 0))

    def _finest(self) -> Array:
        """The size of the density's narrowest feature."""
        return self.width

    def _nodes(self) -> tuple[Float[Array, "nodes *m"], Float[Array, "nodes *m"]]:
        """Points and probabilities for expectations: fine near 0, sparse in the tails."""
        z, spacing = sinh_grid(self._finest())
        return z, jax.nn.softmax(self.log_prob(z) + jnp.log(spacing), axis=0)


def sinh_grid(width: Array) -> tuple[Array, Array]:
    """The midpoint rule in u, for z = width sinh u: the points and their spacing."""
    du = 2 * _REACH / _NODES
    u = (jnp.arange(_NODES, dtype=width.dtype) + 0.5) * du - _REACH
    u = u.reshape(-1, *(1,) * width.ndim)
    return width * jnp.sinh(u), width * jnp.cosh(u) * du
