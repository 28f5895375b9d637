"""Primitives that only rearrange entries. They cost no code."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...graph.nodes import Node
from ...limits import MEDIUM, SMALL
from ..arrays import (
    Array,
    Index,
    Nodes,
    at_least,
    choose,
    computed,
    dense,
    each,
    in_memory,
    spread,
    zeros,
)
from ..interpreter import ResultSpec, rule
from ..sparse_gradients import offset_of


@rule("copy")
def _(out: ResultSpec, *operands: Array) -> Sequence[Array]:
    return operands


@rule("broadcast_in_dim")
def _(out: ResultSpec, x: Array, *, broadcast_dimensions: Sequence[int]) -> Array:
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    if x.entries is not None and math.prod(out.shape) <= max(SMALL, x.size):
        shape = [1] * len(out.shape)
        for axis, n in axes:
            shape[axis] = n
        order = sorted(range(len(axes)), key=broadcast_dimensions.__getitem__)
        return x.rearranged(spread(x.entries.transpose(order).reshape(shape), out.shape))
    return x.view(out.shape, lambda index: [index[a] if n > 1 else 0 for a, n in axes])


def reshape(x: Array, shape: Sequence[int]) -> Array:
    shape = tuple(shape)
    if x.entries is not None:
        reshaped = x.rearranged(x.entries.reshape(shape))
        reshaped.filler = x.filler
        return reshaped
    if x.buffer is not None:
        return in_memory(x.graph, x.buffer, shape, x.ready)
    kept = [axis for axis, n in enumerate(shape) if n != 1]

    def squeezed(index: Index) -> Index:
        rest = iter(kept)
        return [0 if n == 1 else index[next(rest)] for n in x.shape]

    def unravelled(index: Index) -> Index:
        flat = offset_of(index, shape)
        sizes = enumerate(x.shape)
        return [flat // max(math.prod(x.shape[a + 1 :]), 1) % max(n, 1) for a, n in sizes]

    # Where only axes of size one come and go, the indices need no division.
    same = [shape[axis] for axis in kept] == [n for n in x.shape if n != 1]
    return x.view(shape, squeezed if same else unravelled)


def transpose(x: Array, order: Sequence[int]) -> Array:
    if list(order) == sorted(order):
        return x
    if x.entries is not None:
        return x.rearranged(x.entries.transpose(order))
    back = np.argsort(order)
    return x.view([x.shape[a] for a in order], lambda index: [index[a] for a in back])


@rule("squeeze")
def _(out: ResultSpec, x: Array) -> Array:
    return reshape(x, out.shape)


@rule("reshape")
def _(out: ResultSpec, x: Array, *, dimensions: Sequence[int] | None) -> Array:
    return reshape(x if dimensions is None else transpose(x, dimensions), out.shape)


@rule("transpose")
def _(out: ResultSpec, x: Array, *, permutation: Sequence[int]) -> Array:
    return transpose(x, permutation)


@rule("rev")
def _(out: ResultSpec, x: Array, *, dimensions: Sequence[int]) -> Array:
    def mirrored(index: Index) -> Index:
        return [x.shape[a] - 1 - i if a in dimensions else i for a, i in enumerate(index)]

    return x.view(x.shape, mirrored)


@rule("tile")
def _(out: ResultSpec, x: Array) -> Array:
    return x.view(out.shape, lambda at: [i % n for i, n in zip(at, x.shape, strict=True)])


@rule("slice")
def _(
    out: ResultSpec,
    x: Array,
    *,
    start_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Array:
    return _sliced(x, out.shape, start_indices, strides or [1] * len(x.shape))


def _sliced(
    x: Array, shape: Sequence[int], starts: Sequence[int], strides: Sequence[int]
) -> Array:
    axes = list(zip(starts, strides, shape, strict=True))
    if x.entries is not None:
        window = [slice(start, start + n * step, step) for start, step, n in axes]
        return x.rearranged(x.entries[*window, ...])
    return x.view(
        shape,
        lambda at: [at[a] * step + start for a, (start, step, _) in enumerate(axes)],
    )


def _section(x: Array, axis: int, start: int, size: int) -> Array:
    shape = (*x.shape[:axis], size, *x.shape[axis + 1 :])
    starts = [start if a == axis else 0 for a in range(len(shape))]
    return _sliced(x, shape, starts, [1] * len(shape))


@rule("split")
def _(out: ResultSpec, x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    starts = itertools.accumulate(sizes, initial=0)
    return [
        _section(x, axis, int(a), int(n)) for a, n in zip(starts, sizes, strict=False)
    ]


@rule("unstack")
def _(out: ResultSpec, x: Array, *, axis: int) -> list[Array]:
    return [reshape(_section(x, axis, k, 1), out.shape) for k in range(x.shape[axis])]


@rule("concatenate")
def concatenate(out: ResultSpec, *parts: Array, dimension: int) -> Array:
    if not any(part.is_bulky for part in parts):
        nodes = np.concatenate([part.nodes for part in parts], dimension)
        return dense(out.graph, nodes, out.dtype)

    def read(index: Index) -> Nodes:
        start = 0
        chosen = None
        at = index[dimension]
        # Reads are clamped, so every part can be read, and the right one is then chosen.
        for part in parts:
            if part.size:
                own = part.read([*index[:dimension], at - start, *index[dimension + 1 :]])
                if chosen is not None:
                    own = choose(at_least(at, start), own, chosen)
                chosen = own
            start += part.shape[dimension]
        return np.asarray(chosen)

    return computed(parts, out.shape, out.dtype, read)


@rule("stack")
def _(out: ResultSpec, *parts: Array, axis: int) -> Array:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return concatenate(out, *(reshape(part, shape) for part in parts), dimension=axis)


@rule("pad")
def _(
    out: ResultSpec,
    x: Array,
    filler: Array,
    *,
    padding_config: Sequence[tuple[int, int, int]],
) -> Array:
    if not x.size:
        return filler.view(out.shape, lambda _: [])
    grows = all(low >= 0 and high >= 0 for low, high, _ in padding_config)
    if x.entries is not None and grows and math.prod(out.shape) <= MEDIUM:
        nodes = np.full(out.shape, filler.nodes, object)
        sides = zip(padding_config, out.shape, strict=True)
        window = [slice(low, n - high, gap + 1) for (low, high, gap), n in sides]
        nodes[*window, ...] = x.entries
        return dense(out.graph, nodes, out.dtype)

    def read(index: Index) -> Nodes:
        axes = list(zip(index, padding_config, x.shape, strict=True))
        value = x.read([(i - low) // (gap + 1) for i, (low, _, gap), _ in axes])
        for i, (low, high, gap), n in axes:
            past = (n - 1) * (gap + 1) + 1
            if low > 0:
                value = choose(at_least(i, low), value, filler.nodes)
            if high > 0:
                value = choose(at_least(i - low, past), filler.nodes, value)
            if gap:
                value = choose(at_least((i - low) % (gap + 1), 1), filler.nodes, value)
        return value

    return computed([x], out.shape, out.dtype, read)


@rule("iota")
def _(out: ResultSpec, *, dimension: int) -> Array:
    def number(i: Node | int) -> Node:
        if isinstance(i, Node):
            return i.then("convert", out.dtype)
        return out.graph.constant(i, out.dtype)

    lazy = Array(out.graph, out.shape, out.dtype, lambda at: each(number, at[dimension]))
    # One with only short axes is a mask on a matrix, and should fold to constants.
    lazy.is_bulky = lazy.size > SMALL and max(out.shape) > math.isqrt(SMALL)
    return lazy


@rule("empty", "empty2")
def _(out: ResultSpec) -> Array:
    return zeros(out.graph, out.shape, out.dtype)
