"""Dense algebra that is too large to write out, as loops over tiles held in registers.

For a path that is alone, a tile's rows are wide, so that LLVM can vectorise along them.
Otherwise each entry fills a register with the paths of a batch, and tiles are narrow.
"""

import math

import numpy as np

from ...graph.nodes import BOOL, Node, where
from ..arrays import (
    Array,
    Index,
    at_least,
    choose,
    clamp,
    computed,
    each,
    in_memory,
    stored,
)

_HIGH = 4  # Rows in a tile.


def _rounded_up(n: int, step: int) -> int:
    return step * math.ceil(n / step)


def _packed(x: Array, width: int) -> Array:
    """As (count, strips, depth, width), in the order in which a tile reads it.

    The last strip overlaps the one before, so that all have one shape.
    """
    count, rows, depth = x.shape
    strips = math.ceil(x.shape[1] / width)

    def source(at: Index) -> Index:
        return [at[0], clamp(at[1] * width, rows - width) + at[3], at[2]]

    return stored(x.view((count, strips, depth, width), source))


def product(a: Array, b: Array) -> Array:
    """Of stacks (count, rows, depth) and (count, columns, depth)."""
    graph = a.graph
    count, rows, depth = a.shape
    columns = b.shape[1]
    graph.has_tiles = True
    high = min(_HIGH, rows)
    wide = min(graph.tile_width, columns)
    a = _packed(a, high)
    b = _packed(b, wide)
    buffer = graph.buffer(count * rows * columns, a.dtype)

    def tile(batch: Node, i: Node, j: Node) -> None:
        def add_term(k: Node, sums: list[Node]) -> list[Node]:
            left = a.read([batch, i, k, np.arange(high)])
            right = b.read([batch, j, k, np.arange(wide)])
            return list(np.array(sums) + np.outer(left, right).ravel())

        sums = graph.repeat(depth, add_term, [graph.constant(0, a.dtype)] * (high * wide))
        # The last tile overlaps the one before, and writes the same values there again.
        top = (i * high).at_most(rows - high)
        left = (j * wide).at_most(columns - wide)
        for r in range(high):
            offset = (batch * rows + top + r) * columns + left
            graph.store(buffer, offset, sums[r * wide : (r + 1) * wide])

    def loops(counts: list[int], index: list[Node]) -> None:
        if counts:
            graph.repeat(counts[0], lambda i, _: loops(counts[1:], [*index, i]))
        else:
            tile(*index)

    loops([count, math.ceil(rows / high), math.ceil(columns / wide)], [])
    return in_memory(graph, buffer, (count, rows, columns))


def cholesky(x: Array) -> Array:
    """Row j of Lᵀ is row j of the matrix, less its share of the rows above.

    Rows go a few at a time: the rows above them are taken off tile by tile, and then they
    are settled among themselves.
    """
    graph = x.graph
    n = x.shape[0]
    graph.has_tiles = True
    high = _HIGH
    wide = graph.tile_width
    size = _rounded_up(n, high)  # It is padded with the identity.
    # A row has room for a tile that hangs over its end. Its length is an odd multiple of
    # the tile's height, as rows a power of two apart would crowd the cache.
    stride = _rounded_up(size + wide, 2 * _HIGH) + _HIGH
    upper = graph.buffer((size + 1) * stride, x.dtype)
    zero = np.asarray(graph.constant(0, x.dtype))
    places = np.arange(stride)

    def copy(i: Node, _: list[Node]) -> None:
        row = choose(places < n, x.read([places, i]), zero)
        graph.store(upper, i * stride, list(row))

    graph.repeat(n, copy)
    for i in range(n, size + 1):
        graph.store(upper, i * stride, [graph.constant(k == i, x.dtype) for k in places])

    def now() -> Array:
        return in_memory(graph, upper, (size + 1, stride))

    def panel(p: Node, carried: list[Node]) -> list[Node]:
        top = p * high
        rows = np.arange(high)
        (sound,) = carried
        own = np.asarray(rows + top)

        def reduced(columns: np.ndarray) -> np.ndarray:
            """A tile of the panel, less its share of the rows above."""
            above = now()

            def take_off(k: Node, rest: list[Node]) -> list[Node]:
                # A loop runs at least once, and the first panel has no row above it. So
                # it reads the spare last row, which is zeros in the matrix's columns.
                k = where(k < top, k, size).at_least(0).at_most(size)
                shares = np.outer(above.read([k, own]), above.read([k, columns]))
                return list(np.array(rest) - shares.ravel())

            start = list(above.read([own[:, None], columns]).ravel())
            rest = graph.repeat(size, take_off, start, stop=top)
            return np.array(rest).reshape(high, -1)

        def settle(tile: np.ndarray, j: int, corner: np.ndarray, scale: Node) -> None:
            tile[j] = tile[j] * scale
            tile[j + 1 :] -= np.outer(corner[j, j + 1 :], tile[j])

        corner = reduced(own)
        scales = []
        for j in range(high):
            sound = sound & (corner[j, j] > 0)
            scales.append(1 / corner[j, j].then("sqrt"))
            settle(corner, j, corner, scales[j])

        def beside(t: Node, _: list[Node]) -> None:
            first = (top + high + t * wide).at_most(size)
            tile = reduced(np.asarray(np.arange(wide) + first))
            for j in range(high):
                settle(tile, j, corner, scales[j])
                graph.store(upper, (top + j) * stride + first, list(tile[j]))

        tiles_beside = (size - top - high + wide - 1) // wide
        graph.repeat(math.ceil(size / wide), beside, stop=tiles_beside)
        for j in rows:
            graph.store(upper, (top + j) * stride + top, list(corner[j]))
        return [sound]

    (sound,) = graph.repeat(size // high, panel, [graph.constant(True, BOOL)])
    done = now()

    def read(index: Index) -> np.ndarray:
        i, j = index
        lower = choose(at_least(i - j, 0), done.read([j, i]), zero)
        return each(where, sound, lower, math.nan)

    return computed([done], x.shape, x.dtype, read)
