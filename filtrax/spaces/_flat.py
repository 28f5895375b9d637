"""Spaces in which changes simply add, and some entries wrap around."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._checks.arguments import as_count
from .._checks.precision import full_precision
from .._numerics.angles import mask, wrap
from ._base import AbstractSpace, Point, Tangent


class AbstractFlat(AbstractSpace):
    angles: eqx.AbstractVar[tuple[int, ...]]  # type: ignore[assignment]

    def plus(self, x: Point, v: Tangent) -> Point:
        return wrap(x + v, self.angles)

    def minus(self, y: Point, x: Point) -> Tangent:
        return wrap(y - x, self.angles)

    def canonical(self, x: Point) -> Point:
        return wrap(x, self.angles)

    @full_precision
    def centre(self, points: Array, weights: Array) -> Point:
        centre = weights @ points
        if not self.angles:
            return centre
        circular = jnp.arctan2(weights @ jnp.sin(points), weights @ jnp.cos(points))
        return jnp.where(mask(self.angles, len(centre)), circular, centre)


class Wrapped(AbstractFlat):
    """What `angles=` stands for."""

    angles: tuple[int, ...] = eqx.field(static=True, default=())


class AbstractSized(AbstractFlat):
    entries: int = eqx.field(static=True)

    def __init__(self, size: int = 1):
        self.entries = as_count(size, f"{type(self).__name__}'s size")

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.entries


class Euclidean(AbstractSized):
    """Plain vectors (size,): x ⊞ v = x + v."""

    if TYPE_CHECKING:
        __init__ = AbstractSized.__init__

    @property
    def angles(self) -> tuple[int, ...]:  # type: ignore[override]
        return ()


class Angle(AbstractSized):
    """Angles (size,) in radians, whose sums and differences wrap to [-π, π]."""

    if TYPE_CHECKING:
        __init__ = AbstractSized.__init__

    @property
    def angles(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(range(self.size))
