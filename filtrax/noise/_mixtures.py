"""Mixtures of Gaussians: one that is given, and one that is learned."""

import abc
from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_count, as_positive, reshaped
from .._checks.constraints import FROZEN, PROBABILITIES, SCALE, STANDARD
from .._checks.derivatives import with_derivative_of
from .._checks.host import numpy_if_known, to_device
from .._checks.tracing import concrete
from .._numerics.random import to_normal
from ._base import AbstractNoise, Components
from ._normal import normal_log_density


class AbstractMixture(AbstractNoise):
    scales: eqx.AbstractVar[Float[Array, "*m K"]]
    uniforms: ClassVar[int] = 2

    @abc.abstractmethod
    def components(self) -> Components: ...

    def _each(self) -> list[tuple[Array, Array, Array]]:
        """Each part's weight, centre and scale."""
        return list(zip(*(x.T for x in self.components()), strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scales.shape[:-1]

    @property
    def width(self) -> Array:
        return jax.lax.rsqrt(self.fisher_information)

    @property
    def variance(self) -> Array:
        centre = 0 if self.mean is None else self.mean
        terms = (w * (s**2 + (c - centre) ** 2) for w, c, s in self._each())
        return jnp.asarray(sum(terms))

    def _shares(self, z: ArrayLike) -> tuple[list[Array], Array]:
        """Each part's share of the density over the largest, and the log of that."""
        pairs = [
            (w, normal_log_density(jnp.asarray(z) - c, s**2)) for w, c, s in self._each()
        ]
        top = jax.tree.reduce(jnp.maximum, [jnp.log(w) + log for w, log in pairs])
        top = jax.lax.stop_gradient(top)
        # The weights stay outside the logarithm, since one may be zero.
        return [w * jnp.exp(jnp.minimum(log - top, 60)) for w, log in pairs], top

    def log_prob(self, z: ArrayLike) -> Array:
        shares, top = self._shares(z)
        return top + jnp.log(sum(shares))

    def score(self, z: ArrayLike) -> Array:
        shares = self._shares(z)[0]
        pairs = zip(shares, self._each(), strict=True)
        pull = sum(p * (jnp.asarray(z) - c) / s**2 for p, (_, c, s) in pairs)
        return pull / sum(shares)  # type: ignore

    def from_uniform(self, u: Array) -> Array:
        parts = self._each()
        # The second uniform number picks a part, by the running total of the weights.
        (total, centre, scale), *others = parts
        for weight, own_centre, own_scale in others:
            past = u[1] > 2 * total - 1
            centre = jnp.where(past, own_centre, centre)
            scale = jnp.where(past, own_scale, scale)
            total = total + weight
        z = centre + scale * to_normal(u[0])
        # The choice of a part has no derivative. For the weights, the draw moves so as
        # to keep its place in the distribution (Figurnov, Mohamed and Mnih, 2018).
        side = jnp.where(z < 0, jnp.ones_like(z), -1)
        tails = (w * jax.lax.stop_gradient(ndtr(side * (z - c) / s)) for w, c, s in parts)
        tail = side * (sum(tails) / total)
        moved = z - tail * jax.lax.stop_gradient(jnp.exp(-self.log_prob(z)))
        return with_derivative_of(z, moved)

    def finest(self) -> Array:
        return jnp.min(self.components().scales, axis=-1)


class Mixture(AbstractMixture):
    """p(z) = Σ wₖ N(z; 0, sₖ²). Its `width` is 1 / sqrt(I), close to the core's scale.

    Args:
        weights: The probabilities w, of shape (K,), summing to one.
        scales: The standard deviations s, of shape (K,), or (m, K) for m readings.
    """

    weights: Float[Array, " K"] = eqx.field(metadata=PROBABILITIES)
    scales: Float[Array, "*m K"] = eqx.field(metadata=SCALE)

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

    def components(self) -> Components:
        return Components(self.weights, jnp.zeros_like(self.scales), self.scales)


@numpy_if_known
def _product(xp: ModuleType, a: Array, b: np.ndarray) -> Array:
    return xp.multiply(a, b)


class Learned(AbstractMixture):
    """A density that `tune` or `fit` learns: Gaussians whose weights, centres and
    widths all move, so that it can have heavy tails, a skew or several peaks.

    Pick it with `where=lambda f: f.model.sensor.noise`, in an `AssumedDensity`.

    Args:
        scale: Its standard deviation at the start, () or (m,).
        components: How many Gaussians, K. Their widths start spread over a factor of 4.
    """

    weights: Float[Array, "*m K"] = eqx.field(metadata=PROBABILITIES)
    scales: Float[Array, "*m K"] = eqx.field(metadata=SCALE)
    # The centres, in units of the scale at the start.
    offsets: Float[Array, "*m K"] = eqx.field(metadata=STANDARD)
    _unit: Float[Array, "*m 1"] = eqx.field(metadata=FROZEN)

    def __init__(self, scale: ArrayLike = 1.0, components: int = 4):
        spread = np.geomspace(0.5, 2, as_count(components, "components"))
        unit = as_positive(scale, "Learned's scale")
        self._unit = reshaped(unit, (*unit.shape, 1))
        ratios = (spread / np.sqrt(np.mean(spread**2))).astype(unit.dtype)
        self.scales = _product(self._unit, ratios)
        shape = self.scales.shape
        self.weights = to_device(np.full(shape, 1 / components), unit.dtype)
        self.offsets = to_device(np.zeros(shape), unit.dtype)

    def components(self) -> Components:
        return Components(self.weights, self.offsets * self._unit, self.scales)

    @property
    def mean(self) -> Array:
        return jnp.sum(self.weights * self.offsets * self._unit, axis=-1)
