"""Limiters: functions ψ that bend a filter's innovation, so that outliers do no harm.

The source is Chigansky, Liptser and Bobrovsky (2001). A covariance filter rescales its
limiter, so only the shape of ψ matters there. A gain filter uses ψ as it stands.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._checks.arguments import as_count, as_positive
from ._checks.constraints import SCALE
from ._checks.host import to_device
from .noise import AbstractNoise

__all__ = ["AbstractLimiter", "Calibration", "Huber", "Score", "Spline"]


class Calibration(NamedTuple):
    """How ψ performs on a noise with score G. Each field has shape () or (m,).

    With κ = E ψG and ν = var ψ: `centre` is E ψ, `gain` is κ / ν, and `information`
    is κ² / ν, which is at most the Fisher information and equals it for ψ = G.
    """

    centre: Array
    gain: Array
    information: Array


class AbstractLimiter(eqx.Module):
    """A limiter. Subclasses give `__call__`, on arrays (..., m), entry by entry."""

    @abc.abstractmethod
    def __call__(
        self, z: Float[Array, "..."], noise: AbstractNoise
    ) -> Float[Array, "..."]:
        """ψ(z), for z of shape (..., m) in the units of the noise."""

    def calibrate(self, noise: AbstractNoise) -> Calibration:
        """The limiter's moments under the noise, by quadrature: () or (m,) each."""
        z, mass = noise.nodes()
        values = self(z, noise)
        score = jnp.where(mass > 0, noise.score(z), 0)
        values = jnp.where(mass > 0, values, 0)
        centre = jnp.sum(mass * values, axis=0)
        kappa = jnp.sum(mass * values * score, axis=0)
        nu = jnp.sum(mass * (values - centre) ** 2, axis=0)
        return Calibration(centre, kappa / nu, kappa**2 / nu)


class Score(AbstractLimiter):
    """ψ = G = -p'/p, the noise's own score: the best limiter as steps shrink.

    Args:
        bound: If given, ψ = c tanh(G / c) with c = bound sqrt(I), which is bounded
            even where the score is not, at a small loss. Shape () or (m,).
    """

    bound: Float[Array, "*m"] | None = eqx.field(metadata=SCALE)

    def __init__(self, bound: ArrayLike | None = None):
        self.bound = None if bound is None else as_positive(bound, "Score's bound")

    def __call__(self, z: Array, noise: AbstractNoise) -> Array:
        if self.bound is None:
            return noise.score(z)
        ceiling = self.bound * jnp.sqrt(noise.fisher_information)
        return ceiling * jnp.tanh(noise.score(z) / ceiling)

    def calibrate(self, noise: AbstractNoise) -> Calibration:
        if self.bound is not None:
            return super().calibrate(noise)
        information = noise.fisher_information
        zero = jnp.zeros_like(information)
        return Calibration(zero, zero + 1, information)


class Huber(AbstractLimiter):
    """ψ(z) = z, clipped at `threshold` widths of the noise. Shape () or (m,)."""

    threshold: Float[Array, "*m"] = eqx.field(metadata=SCALE)

    def __init__(self, threshold: ArrayLike = 1.345):
        self.threshold = as_positive(threshold, "Huber's threshold")

    def __call__(self, z: Array, noise: AbstractNoise) -> Array:
        edge = self.threshold * noise.width
        return jnp.clip(z, -edge, edge)


class Spline(AbstractLimiter):
    """A trainable piecewise-linear limiter, flat beyond its last knot.

    It starts as a clip at the noise's width. The knots lie ever further apart, from 0
    to about 30 widths, and `values` holds ψ there: (knots,), or (2, knots) if not odd.

    Args:
        knots: How many knots lie on each side of zero.
        odd: If false, the two sides train apart, for skewed noise.
    """

    values: Float[Array, "*sides knots"]

    def __init__(self, knots: int = 15, *, odd: bool = True):
        clip = np.minimum(_positions(as_count(knots, "knots", 3))[1:], 1)
        self.values = to_device(clip if odd else np.stack([clip, clip]))

    def __call__(self, z: Array, noise: AbstractNoise) -> Array:
        width = noise.width
        if self.values.ndim == 1:
            return width * jnp.sign(z) * _ramps(jnp.abs(z) / width, self.values)
        left, right = self.values
        return width * (_ramps(z / width, right) - _ramps(-z / width, left))


def _positions(knots: int) -> np.ndarray:
    """Zero and the knots, one of which is exactly at one width."""
    positions = np.sinh(np.linspace(0, 4.1, knots + 1))
    return positions / positions[1:][np.argmin(np.abs(positions[1:] - 1))]


def _ramps(x: Array, values: Array) -> Array:
    # A sum of ramps fuses, where looking up the interval would gather and scatter.
    edges = _positions(len(values)).tolist()
    rises = jnp.diff(values, prepend=0)
    total = jnp.zeros_like(x)
    for low, high, rise in zip(edges[:-1], edges[1:], rises, strict=True):
        total = total + rise * jnp.clip((x - low) * (1 / (high - low)), 0, 1)
    return total
