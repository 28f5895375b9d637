"""Several spaces side by side."""

import itertools
from collections.abc import Iterator
from types import ModuleType

import jax.numpy as jnp

from .._checks.arguments import check_type
from .._checks.host import numpy_if_known
from ._base import AbstractSpace, Point, Tangent


@numpy_if_known
def _pieces(xp: ModuleType, x: Point, edges: list[int]) -> list[Point]:
    return [x[start:stop] for start, stop in itertools.pairwise(edges)]


class Product(AbstractSpace):
    """The states of its `parts` joined in order (n,), and their changes likewise (d,)."""

    parts: tuple[AbstractSpace, ...]

    def __init__(self, *parts: AbstractSpace):
        if not parts:
            raise ValueError("Product needs at least one space.")
        for part in parts:
            check_type(part, AbstractSpace, "Each part", "a space such as Euclidean(3)")
            if part.size is None:
                raise ValueError(
                    f"To be part of a Product, {type(part).__name__} must say how many "
                    "entries its state has. Give the class an attribute `size`."
                )
        self.parts = parts

    @property
    def _edges(self) -> list[int]:
        sizes = (part.size or 0 for part in self.parts)
        return list(itertools.accumulate(sizes, initial=0))

    @property
    def size(self) -> int:
        return self._edges[-1]

    @property
    def angles(self) -> tuple[int, ...] | None:
        if any(part.angles is None for part in self.parts):
            return None
        pairs = zip(self._edges, self.parts, strict=False)
        return tuple(start + i for start, part in pairs for i in part.angles or ())

    def _split(self, x: Point) -> list[Point]:
        return _pieces(x, self._edges)

    def _by_part(self, x: Point, *changes: Tangent) -> Iterator[tuple]:
        """Each part, with its share of the state and of each change."""
        start = 0
        for part, own in zip(self.parts, self._split(x), strict=True):
            stop = start + part.dimension(own)
            yield part, own, *(v[start:stop] for v in changes)
            start = stop

    def plus(self, x: Point, v: Tangent) -> Point:
        return jnp.concatenate([part.plus(*own) for part, *own in self._by_part(x, v)])

    def transport(self, x: Point, v: Tangent, w: Tangent) -> Tangent:
        shares = self._by_part(x, v, w)
        return jnp.concatenate([part.transport(*own) for part, *own in shares])

    def twin(self, x: Point) -> Point:
        return jnp.concatenate([part.twin(own) for part, own in self._by_part(x)])

    def turning(self, x: Point) -> tuple[int, ...]:
        found = []
        start = 0
        for part, own in zip(self.parts, self._split(x), strict=True):
            found += [start + i for i in part.turning(own)]
            start += part.dimension(own)
        return tuple(found)

    def dimension(self, x: Point) -> int:
        parts = zip(self.parts, self._split(x), strict=True)
        return sum(part.dimension(own) for part, own in parts)

    def canonical(self, x: Point) -> Point:
        pairs = zip(self.parts, self._split(x), strict=True)
        return jnp.concatenate([part.canonical(own) for part, own in pairs])

    def minus(self, y: Point, x: Point) -> Tangent:
        triples = zip(self.parts, self._split(y), self._split(x), strict=True)
        return jnp.concatenate([part.minus(a, b) for part, a, b in triples])
