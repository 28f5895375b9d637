"""What every noise provides, and what follows from its density by quadrature."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._checks.arguments import as_key
from .._numerics.factor import AbstractFactor, factor_of
from .._numerics.random import to_uniform

_NODES = 4096
_REACH = 16.0  # Nodes run out to sinh(16), about four million widths.


class Components(NamedTuple):
    """Of a Gaussian mixture. Each has shape (K,), or (m, K)."""

    weights: Array
    centres: Array
    scales: Array


class AbstractNoise(eqx.Module):
    """A density p for each component of a reading, of shape `shape`: () or (m,)."""

    uniforms: ClassVar[int] = 1  # How many uniform numbers make one draw.
    # Whether it is a mixture of Gaussians about zero, which is quicker to integrate.
    is_bell: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def width(self) -> Float[Array, "*m"]:
        """The noise's own scale, () or (m,): the unit in which limiters work."""

    @property
    @abc.abstractmethod
    def variance(self) -> Float[Array, "*m"]:
        """About the mean, () or (m,). It is infinite for heavy tails."""

    @abc.abstractmethod
    def log_prob(self, z: ArrayLike) -> Float[Array, "..."]:
        """log p(z), entry by entry, for z of shape (..., m)."""

    @abc.abstractmethod
    def from_uniform(self, u: Float[Array, "uniforms ..."]) -> Float[Array, "..."]:
        """Draws, from numbers uniform on (-1, 1)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """() if one density serves every reading, else (m,)."""
        return self.width.shape

    @property
    def fisher_information(self) -> Float[Array, "..."]:
        """I = E G², () or (m,), where G is the score."""
        z, mass = self.nodes()
        return jnp.sum(mass * self.score(z) ** 2, axis=0)

    @property
    def mean(self) -> Float[Array, "*m"] | None:
        """E z, or the median where tails are heavy: () or (m,). `None` if it is symmetric."""
        return None

    def components(self) -> Components | None:
        """The Gaussians that the density is a mixture of, if it is one."""
        return None

    def prepared(self) -> "AbstractNoise":
        """The same noise, with any integral that every step needs taken once."""
        return self

    def score(self, z: ArrayLike) -> Float[Array, "..."]:
        """G(z) = -p'(z) / p(z), entry by entry, for z of shape (..., m)."""
        z = jnp.asarray(z) + jnp.zeros_like(self.width)
        return -jax.jvp(self.log_prob, (z,), (jnp.ones_like(z),))[1]

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...] = ()
    ) -> Float[Array, "..."]:
        """Independent draws, of shape `shape + self.shape`."""
        full = (self.uniforms, *shape, *self.shape)
        words = jax.random.bits(as_key(key), full, jnp.uint32)
        return self.from_uniform(to_uniform(words, self.width.dtype))

    @property
    def is_independent(self) -> bool:
        """Whether its components are."""
        return True

    def marginal(self) -> "AbstractNoise":
        """The same densities for each component, without their correlation."""
        return self

    def cov_factor(self, variances: Float[Array, " m"]) -> AbstractFactor:
        """A covariance with this noise's correlations and the given variances."""
        return factor_of(variances, len(variances))

    def log_terms(self, z: Float[Array, " m"], seen: Bool[Array, " m"]) -> Array:
        """Terms (m,) of which those seen add up to the joint log density of those seen."""
        return self.log_prob(z)

    def finest(self) -> Array:
        """The size of the density's narrowest feature."""
        return self.width

    def nodes(self) -> tuple[Float[Array, "nodes *m"], Float[Array, "nodes *m"]]:
        """Points and probabilities for expectations: fine near 0, sparse in the tails."""
        z, spacing = sinh_grid(self.finest())
        z = z if self.mean is None else z + jax.lax.stop_gradient(self.mean)
        # Far out a formula may overflow. Such a node moves to the peak, and has no weight.
        logs = jax.lax.stop_gradient(self.log_prob(z) + jnp.log(spacing))
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        usable = logs > jnp.max(logs, axis=0)[None] - 70
        peak = jnp.take_along_axis(z, jnp.argmax(logs, axis=0)[None], 0)
        z = jnp.where(usable, z, peak)
        logs = jnp.where(usable, self.log_prob(z) + jnp.log(spacing), -jnp.inf)
        return z, jax.nn.softmax(logs, axis=0)


def sinh_grid(width: Array) -> tuple[Array, Array]:
    """The midpoint rule in u, for z = width sinh u: the points and their spacing."""
    du = 2 * _REACH / _NODES
    u = (jnp.arange(_NODES, dtype=width.dtype) + 0.5) * du - _REACH
    u = u.reshape(-1, *(1,) * width.ndim)
    return width * jnp.sinh(u), width * jnp.cosh(u) * du
