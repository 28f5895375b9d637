"""Limiters: functions ψ that bend a filter's innovation, so that outliers do no harm.

The source is Chigansky, Liptser and Bobrovsky (2001). A covariance filter rescales its
limiter, so only the shape of ψ matters there. A gain filter uses ψ as it stands.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ._checks.arguments import as_count, as_positive, check_type
from ._checks.constraints import SCALE
from ._checks.host import to_device
from .noise import AbstractNoise

__all__ = [
    "AbstractLimiter",
    "Calibration",
    "Huber",
    "PerReading",
    "Radial",
    "Score",
    "Spline",
]
_LEAST_LENGTH = 1e-8  # In widths of the noise.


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

    _joins_readings: ClassVar[bool] = False  # Whether one reading affects another's ψ.

    @abc.abstractmethod
    def __call__(
        self, z: Float[Array, "..."], noise: AbstractNoise
    ) -> Float[Array, "..."]:
        """ψ(z), for z of shape (..., m) in the units of the noise."""

    def calibrate(self, noise: AbstractNoise) -> Calibration:
        """The limiter's moments under the noise, by quadrature: () or (m,) each."""
        return _moments(lambda z: self(z, noise), noise)

    def _of_row(self, z: Array, noise: AbstractNoise, seen: Bool[Array, " m"]) -> Array:
        """ψ(z) for a row of which some readings may be missing."""
        return self(z, noise)

    def _of_columns(self, columns: Sequence[int], m: int) -> "AbstractLimiter":
        """The limiter for one member of `Sensors`, which has these of the m columns."""
        return self


def _moments(psi: Callable[[Array], Array], noise: AbstractNoise) -> Calibration:
    z, mass = noise.nodes()
    score = jnp.where(mass > 0, noise.score(z), 0)
    values = jnp.where(mass > 0, psi(z), 0)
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


class PerReading(AbstractLimiter):
    """A limiter of its own for each of the m readings, in the order of the columns.

    `PerReading([Spline()] * m)` learns m shapes, and `PerReading([Huber(), Score()])` clips
    only the first of two Gaussian readings.

    Args:
        limiters: One for each reading.
    """

    limiters: tuple[AbstractLimiter, ...]

    def __init__(self, limiters: Sequence[AbstractLimiter]):
        example = "a list of limiters, one for each reading"
        check_type(limiters, list | tuple, "PerReading's argument", example)
        for limiter in limiters:
            _check_entry_by_entry(limiter, "Each of PerReading's limiters")
        if not limiters:
            raise ValueError(f"PerReading needs {example}; got none.")
        self.limiters = tuple(limiters)

    def __call__(self, z: Array, noise: AbstractNoise) -> Array:
        z = jnp.atleast_1d(z)
        if z.shape[-1] != 1:
            self._check_count(z.shape[-1])
        return self._side_by_side([limiter(z, noise) for limiter in self.limiters])

    def calibrate(self, noise: AbstractNoise) -> Calibration:
        if noise.shape:
            self._check_count(noise.shape[0])
        found = [limiter.calibrate(noise) for limiter in self.limiters]
        return Calibration(*map(self._side_by_side, zip(*found, strict=True)))

    def _of_row(self, z: Array, noise: AbstractNoise, seen: Bool[Array, " m"]) -> Array:
        self._check_count(len(z))
        return self(z, noise)

    def _of_columns(self, columns: Sequence[int], m: int) -> "PerReading":
        self._check_count(m)
        return PerReading([self.limiters[i] for i in columns])

    def _side_by_side(self, values: Sequence[Array]) -> Array:
        """Each limiter was given every column, and keeps its own."""
        m = len(self.limiters)
        whole = (jnp.broadcast_to(x, (*x.shape[:-1], m)) for x in values)
        return jnp.stack([x[..., i] for i, x in enumerate(whole)], axis=-1)

    def _check_count(self, m: int) -> None:
        if m != len(self.limiters):
            raise ValueError(
                f"PerReading has {len(self.limiters)} limiters, but the sensor gives {m} "
                "readings. Give it one for each."
            )


class Radial(AbstractLimiter):
    """Shortens the whole innovation (m,), and keeps its direction: ψ(z) = z φ(r) / r.

    It is for outliers that spoil a sensor's readings together, as a bad fix does. The
    length r is the root mean square of the readings that were seen, each in widths of its
    noise. So a threshold means what it does for one reading, and the filter's gain is
    that of φ on one. A covariance filter measures r after whitening, so the axes do not
    matter, and limits each member of `Sensors` by itself.

    Attributes:
        limiter: φ, such as `Huber(2.0)` or `Spline()`. Only its positive side is used.
    """

    limiter: AbstractLimiter
    _joins_readings: ClassVar[bool] = True

    def __check_init__(self) -> None:
        _check_entry_by_entry(self.limiter, "Radial's limiter")

    def __call__(self, z: Array, noise: AbstractNoise) -> Array:
        z = jnp.atleast_1d(z)
        return self._of_row(z, noise, jnp.ones(z.shape[-1], bool))

    def calibrate(self, noise: AbstractNoise) -> Calibration:
        return _moments(lambda z: jnp.sign(z) * self.limiter(jnp.abs(z), noise), noise)

    def _of_row(self, z: Array, noise: AbstractNoise, seen: Bool[Array, " m"]) -> Array:
        widths = jnp.where(seen, z, 0) / noise.width
        count = jnp.maximum(jnp.sum(seen, dtype=z.dtype), 1)
        # Over the largest, no square overflows. The floor keeps φ(r) / r the slope at zero.
        largest = jax.lax.stop_gradient(
            jnp.max(jnp.abs(widths), -1, keepdims=True) + _LEAST_LENGTH
        )
        squares = jnp.sum((widths / largest) ** 2, -1, keepdims=True) / count
        length = largest * jnp.sqrt(squares + (_LEAST_LENGTH / largest) ** 2)
        return widths / length * self.limiter(length * noise.width, noise)


def _check_entry_by_entry(limiter: object, name: str) -> None:
    check_type(limiter, AbstractLimiter, name, "a limiter such as fx.limiters.Huber()")
    if isinstance(limiter, PerReading | Radial):
        raise TypeError(
            f"{name} must treat every reading alike and alone, as Huber, Score and Spline "
            f"do; got a {type(limiter).__name__}."
        )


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
