"""Range, bearing and range rate, from one place or from several."""

import abc
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, TypedDict, Unpack

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array, takes
from .._model.maps import Function
from .._model.sensors.additive import Sampled
from .._model.sensors.reads import given
from .._numerics.linalg import divide, safe_sqrt
from ..noise import AbstractNoise, Normal
from ._arguments import Names, as_axes, derived

Origin = ArrayLike | Callable[[Array, Array | None], ArrayLike] | None


class SensorOptions(TypedDict, total=False):
    scale: Callable | None
    detection: ArrayLike | Function | None


class AbstractSight(eqx.Module):
    """Something measured along the line from each origin to the target."""

    origin: Array | Callable | None

    @abc.abstractmethod
    def measured(self, apart: Float[Array, "places k"]) -> Float[Array, " m"]: ...

    def __call__(self, t: Array, x: Float[Array, " k"], u: Array | None) -> Array:
        if self.origin is None:
            return self.measured(x[None])
        origin = self.origin(t, u) if callable(self.origin) else self.origin
        origin = jnp.atleast_2d(jnp.asarray(origin, x.dtype))
        if isinstance(self, _RangeRate) and not callable(self.origin):
            origin = jnp.concatenate([origin, jnp.zeros_like(origin)], axis=1)
        if origin.shape[1:] != x.shape:
            raise ValueError(
                f"origin must return one entry for each of the {len(x)} states that are "
                f"read; got shape {origin.shape}."
            )
        return self.measured(x[None] - origin)


def _lengths(apart: Float[Array, "places k"]) -> Float[Array, " places"]:
    return safe_sqrt(jnp.sum(apart**2, axis=1))


def _angles(apart: Float[Array, "places 2"]) -> Float[Array, " places"]:
    return jnp.arctan2(apart[:, 1], apart[:, 0])


class _Range(AbstractSight):
    def measured(self, apart: Array) -> Array:
        return _lengths(apart)


class _Bearing(AbstractSight):
    def measured(self, apart: Array) -> Array:
        return _angles(apart)


class _RangeBearing(AbstractSight):
    def measured(self, apart: Array) -> Array:
        return jnp.concatenate([_lengths(apart), _angles(apart)])


class _RangeRate(AbstractSight):
    def measured(self, apart: Array) -> Array:
        position, velocity = jnp.split(apart, 2, axis=1)
        return divide(jnp.sum(position * velocity, axis=1), _lengths(position))


class AbstractSighting(Sampled):
    if TYPE_CHECKING:
        __init__ = Sampled.__init__

    @property
    def origin(self) -> Array | Callable | None:
        """Where it stands: (k,), (places, k), or as it was given."""
        return given(self.function).origin  # type: ignore[union-attr]


def _as_noise(noise: AbstractNoise | ArrayLike) -> AbstractNoise:
    is_number = isinstance(noise, numbers.Real | list | tuple) or eqx.is_array(noise)
    return Normal(noise) if is_number else noise  # type: ignore[arg-type, return-value]


def _as_origin(origin: Origin, k: int, several: bool) -> Array | Callable | None:
    if origin is None:
        return None
    if callable(origin):
        if not takes(origin, 2):
            raise TypeError("An origin that moves must be a function of (t, u).")
        return origin
    array = as_array(origin, "origin", 2 if several else 1)
    if array.shape[-1:] != (k,):
        raise ValueError(
            f"origin must have one entry for each of the {k} names; got shape "
            f"{array.shape}."
        )
    return array


class Range(AbstractSighting):
    """The distance |x - origin| to a position (k,). There is one reading for each origin.

    Args:
        names: Of the k states that are the position.
        noise: Any `fx.noise`, or the standard deviation of a Normal one.
        origin: Where the sensor stands: (k,), or (m, k) for m of them. For one that moves,
            a function of (t, u) that returns either. By default it is zero.
        **options: `scale=` and `detection=`, as in `Sampled`.
    """

    def __init__(
        self,
        names: Names,
        noise: AbstractNoise | ArrayLike,
        origin: Origin = None,
        **options: Unpack[SensorOptions],
    ):
        axes = as_axes(names, self)
        sight = _Range(_as_origin(origin, len(axes), several=True))
        super().__init__(sight, _as_noise(noise), reads=axes, **options)


class Bearing(AbstractSighting):
    """The angle to a position (2,), in radians from the first axis toward the second.

    With `["north", "east"]` it is a compass's. Its residuals wrap.

    Args:
        names: Of the two states that are the position.
        noise: As in `Range`.
        origin: As in `Range`, but a function must return one place (2,).
        **options: `scale=` and `detection=`, as in `Sampled`.
    """

    def __init__(
        self,
        names: Names,
        noise: AbstractNoise | ArrayLike,
        origin: Origin = None,
        **options: Unpack[SensorOptions],
    ):
        axes = as_axes(names, self, 2)
        origin = _as_origin(origin, 2, several=True)
        places = len(origin) if getattr(origin, "ndim", 1) == 2 else 1  # type: ignore[arg-type]
        super().__init__(
            _Bearing(origin),
            _as_noise(noise),
            angles=range(places),
            reads=axes,
            **options,
        )

    def count_readings(self, x: Array, u: Array | None) -> int:
        return _with_known_angles(self, super().count_readings(x, u), len(self.angles))


class RangeBearing(AbstractSighting):
    """`Range` and `Bearing` as one reading (2,), which is detected or missed as a whole.

    Args:
        names: Of the two states that are the position.
        noise: Any `fx.noise`, or the two standard deviations of a Normal one.
        origin: Where the sensor stands, (2,), or a function of (t, u) that returns it.
        **options: `scale=` and `detection=`, as in `Sampled`.
    """

    def __init__(
        self,
        names: Names,
        noise: AbstractNoise | ArrayLike,
        origin: Origin = None,
        **options: Unpack[SensorOptions],
    ):
        axes = as_axes(names, self, 2)
        sight = _RangeBearing(_as_origin(origin, 2, several=False))
        super().__init__(sight, _as_noise(noise), angles=1, reads=axes, **options)

    def count_readings(self, x: Array, u: Array | None) -> int:
        return _with_known_angles(self, super().count_readings(x, u), 2)


class RangeRate(AbstractSighting):
    """How fast the range grows: (x - origin) · v / |x - origin|, for each origin.

    Args:
        names: Of the k states that are the position. `["x", "y"]` reads x, y, vx and vy.
        noise: As in `Range`.
        origin: As in `Range`. A function returns the position and then the velocity, (2k,).
        velocity: The names of the k speeds, if they are others.
        **options: `scale=` and `detection=`, as in `Sampled`.
    """

    def __init__(
        self,
        names: Names,
        noise: AbstractNoise | ArrayLike,
        origin: Origin = None,
        *,
        velocity: Names | None = None,
        **options: Unpack[SensorOptions],
    ):
        axes = as_axes(names, self)
        reads = derived(axes, "v")
        if velocity is not None:
            reads = axes + as_axes(velocity, self, len(axes))
        sight = _RangeRate(_as_origin(origin, len(axes), several=True))
        super().__init__(sight, _as_noise(noise), reads=reads, **options)


def _with_known_angles(sensor: AbstractSighting, m: int, expected: int) -> int:
    """Which readings wrap is settled before a function can show how many places it has."""
    if m != expected:
        raise ValueError(
            f"The origin of a {type(sensor).__name__} that moves must be one place, of "
            "shape (2,). For several, join one sensor for each in fx.Sensors."
        )
    return m
