"""Matrices put together from blocks, some of which may be stacked over time."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
from jaxtyping import Array, Float

from .._checks.host import numpy_if_known, to_host

_T = TypeVar("_T")
_P = ParamSpec("_P")
Places = Sequence[int]


def on_host(function: Callable[Concatenate[ModuleType, _P], _T]) -> Callable[_P, _T]:
    """As `numpy_if_known`, but known results stay in NumPy, so a weak type compiles nothing."""
    either = numpy_if_known(function)
    return lambda *args, **kwargs: either(*to_host(args), **to_host(kwargs))


def _square(xp: ModuleType, value: Array, size: int) -> Array:
    """A number or a diagonal as a matrix. A matrix or a stack stays as it is."""
    if value.ndim >= 2:
        return value
    return xp.where(np.eye(size, dtype=bool), xp.broadcast_to(value, (size, size)), 0)


def _spread(xp: ModuleType, values: Array, places: Places, size: int, axis: int) -> Array:
    """Along the axis, entry i goes to places[i], and the rest is zero."""
    if tuple(places) == tuple(range(size)):
        return values
    source = np.full(size, len(places))
    source[list(places)] = np.arange(len(places))
    shape = list(values.shape)
    shape[axis] = 1
    padded = xp.concatenate([values, xp.zeros(shape, values.dtype)], axis)
    return padded[(..., source, *[slice(None)] * (-1 - axis))]


def _rows(xp: ModuleType, blocks: Sequence[Array]) -> Array:
    # A signal's stack may leave out the last row, which nothing leaves.
    lengths = [len(block) for block in blocks if block.ndim == 3]
    lead = [min(lengths)] if lengths else []
    cut = [block[: lead[0]] if block.ndim == 3 else block for block in blocks]
    return xp.concatenate([xp.broadcast_to(x, (*lead, *x.shape[-2:])) for x in cut], -2)


@on_host
def spread_columns(
    xp: ModuleType, matrix: Array, places: Places, size: int
) -> Float[Array, "*T k size"]:
    """The matrix on a whole vector, of one that acts on these entries of it."""
    return _spread(xp, _square(xp, matrix, len(places)), places, size, -1)


@on_host
def from_blocks(
    xp: ModuleType,
    blocks: Sequence[Array],
    rows: Sequence[Places],
    columns: Sequence[Places],
    shape: tuple[int, ...],
) -> Float[Array, "*T k n"]:
    """Each block in its own rows and columns. No two share a row."""
    wide = [
        _spread(xp, _square(xp, block, len(own)), own, shape[1], -1)
        for block, own in zip(blocks, columns, strict=True)
    ]
    return _spread(xp, _rows(xp, wide), [i for own in rows for i in own], shape[0], -2)


@on_host
def from_pieces(
    xp: ModuleType, pieces: Sequence[Array], places: Sequence[Places], size: int
) -> Float[Array, " size"]:
    """A vector with each piece, a number or a vector, in its own places."""
    pairs = zip(pieces, places, strict=True)
    whole = xp.concatenate([xp.broadcast_to(x, (len(own),)) for x, own in pairs])
    return _spread(xp, whole, [i for own in places for i in own], size, -1)


def in_turn(sizes: Sequence[int]) -> list[range]:
    """The places of blocks of these sizes, one after another."""
    edges = np.cumsum([0, *sizes]).tolist()
    return [range(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]
