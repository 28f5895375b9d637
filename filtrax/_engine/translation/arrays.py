"""Arrays of nodes. A small one is held entry by entry, and a large one by a rule.

Either is read in one way: `array.read(index)`, with one NumPy array per axis that holds
integers or nodes. Every read is clamped, and this is the only way to reach memory.
Reading by index is slow, so the common rules give a small array's entries to NumPy.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..graph.graph import Graph, Unsupported
from ..graph.nodes import INDEX, Address, Buffer, Node, where
from ..lengths import LONG, is_long
from ..limits import FEW_CHOICES, MEDIUM, MOST_WRITTEN_OUT, SMALL, WIDEST_ROW

Nodes = np.ndarray  # Of dtype object.
Index = Sequence[Any]


def each(function: Callable[..., Any], *arrays: Any) -> Nodes:
    """Apply a function entry by entry, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def spread(nodes: Nodes, shape: tuple[int, ...]) -> Nodes:
    """As `np.broadcast_to`, which takes longer than copying a few entries."""
    if nodes.shape == shape:
        return nodes
    copy = np.empty(shape, object)
    copy[...] = nodes
    return copy


@dataclasses.dataclass(eq=False, slots=True)
class Array:
    graph: Graph
    shape: tuple[int, ...]
    dtype: np.dtype
    rule: Callable[[Index], Nodes]
    entries: Nodes | None = None  # If it is held entry by entry.
    buffer: Buffer | None = None  # If it is the whole of one.
    ready: Node | None = None  # Marks the region from which that buffer may be read.
    is_bulky: bool = False  # Large, and drawn from memory.
    is_computed: bool = False  # Each read repeats arithmetic.
    is_written: bool = False  # Its entries stand in the program's text.
    filler: Node | None = None  # If every entry is this constant.
    last_read: Nodes | None = None  # Its entries, for as long as their regions are open.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, index: Index) -> Nodes:
        index = [_settled(i) for i in index]
        shape = np.broadcast(*index).shape if index else ()
        if not self.size or 0 in shape:
            return np.full(shape, self.graph.constant(0, self.dtype), object)
        return spread(np.asarray(self.rule(index), object), shape)

    @property
    def nodes(self) -> Nodes:
        """Every entry."""
        if self.entries is not None:
            return self.entries
        if not self.size:
            return np.empty(self.shape, object)
        if self.size > MOST_WRITTEN_OUT:
            raise Unsupported(f"its step works on a whole array of shape {self.shape}")
        last = self.last_read
        if last is None or not all(node.region.is_open for node in last.flat):
            last = self.last_read = self.read(np.indices(self.shape, sparse=True))
        return last

    def rearranged(self, entries: Nodes) -> "Array":
        """An array that is made of this one's entries."""
        array = dense(self.graph, entries, self.dtype)
        array.is_written = self.is_written
        return array

    def view(self, shape: Sequence[int], source: Callable[[Index], Index]) -> "Array":
        """The array whose entry at `index` is this one's at `source(index)`."""
        size = math.prod(shape)
        seen = Array(
            self.graph,
            tuple(shape),
            self.dtype,
            lambda index: self.read(source(index)),
            is_bulky=self.is_bulky and size > SMALL,
            is_computed=self.is_computed,
            filler=self.filler,
        )
        # Entries that exist cost nothing to list, and few computed ones are best kept.
        is_at_hand = self.entries is not None and size <= max(SMALL, self.size)
        if is_at_hand or (self.is_computed and size <= SMALL):
            seen = dense(self.graph, seen.nodes, self.dtype)
        seen.is_written = self.is_written
        return seen


def _settled(index: Any) -> np.ndarray:
    """As plain integers, if all of its nodes are constants."""
    index = np.asarray(index)
    if index.dtype != object:
        return index
    entries = index.ravel().tolist()
    if any(isinstance(i, Node) and i.op != "constant" for i in entries):
        return index
    values = [int(getattr(i, "value", i)) for i in entries]
    return np.array(values, int).reshape(index.shape)


def _clipped(index: np.ndarray, highest: int) -> np.ndarray:
    """As `np.clip`, without its slow checks."""
    return np.minimum(np.maximum(index, 0), highest)


def clamp(index: Any, highest: int) -> np.ndarray:
    """An index, or an array of them, brought into [0, highest]."""
    index = _settled(index)
    if not highest:
        return np.zeros(index.shape, int)
    if index.dtype != object:
        return _clipped(index, highest)
    return each(lambda i: i.at_least(0).at_most(i.graph.extent(highest)), index)


def choose(condition: Any, yes: Nodes, no: Nodes) -> Nodes:
    """`np.where`, for conditions that are booleans or nodes."""
    if np.asarray(condition).dtype == object:
        return each(where, condition, yes, no)
    return np.where(condition, yes, no)


def swap(condition: Nodes, nodes: Nodes, i: int | slice, j: int | slice) -> None:
    """Exchange `nodes[i]` and `nodes[j]` in place, wherever the condition holds."""
    # Those two are views, so both results are worked out before either is written.
    first = each(where, condition, nodes[j], nodes[i])
    second = each(where, condition, nodes[i], nodes[j])
    nodes[i] = first[()]
    nodes[j] = second[()]


def at_least(index: Any, lowest: int) -> np.ndarray:
    """`index >= lowest`, which NumPy would try to decide for nodes."""
    index = _settled(index)
    if index.dtype == object:
        return each(lambda i: i >= lowest, index)
    return index >= lowest


def dense(graph: Graph, nodes: Any, dtype: np.dtype) -> Array:
    """An array that is held entry by entry."""
    nodes = np.asarray(nodes, object)
    spilled: Array | None = None

    def rule(index: Index) -> Nodes:
        nonlocal spilled
        moving = [axis for axis, i in enumerate(index) if i.dtype == object]
        if math.prod(nodes.shape[axis] for axis in moving) <= FEW_CHOICES:
            return _select(nodes, list(index))
        # Registers cannot be indexed, so the entries are copied to memory, once.
        if spilled is None or spilled.ready is None or not spilled.ready.region.is_open:
            spilled = _spill(graph, nodes, dtype)
        return spilled.read(index)

    return Array(graph, nodes.shape, dtype, rule, nodes)


def _select(nodes: Nodes, index: list[np.ndarray]) -> Nodes:
    for axis, i in enumerate(index):
        if i.dtype == object:
            options = [
                _select(nodes, [*index[:axis], np.asarray(k), *index[axis + 1 :]])
                for k in range(nodes.shape[axis])
            ]
            chosen = options[0]
            for k, option in enumerate(options[1:], start=1):
                chosen = choose(at_least(i, k), option, chosen)
            return chosen
    inside = (_clipped(i, n - 1) for i, n in zip(index, nodes.shape, strict=True))
    return np.asarray(nodes[tuple(inside)], object)


def _spill(graph: Graph, nodes: Nodes, dtype: np.dtype) -> Array:
    flat = list(nodes.flat)
    if all(node.op == "constant" for node in flat):
        values = np.array([node.value for node in flat], dtype)
        return table(graph, values.reshape(nodes.shape))
    # The copy is made as soon as all entries exist, which may be outside this loop.
    region = graph.home(flat)
    buffer = graph.buffer(len(flat), dtype)
    graph.store(buffer, 0, flat, region)
    ready = Node(graph, "ready", (), INDEX, None, region)
    return in_memory(graph, buffer, nodes.shape, ready)


def constants(graph: Graph, values: np.ndarray) -> Array:
    if values.size > MEDIUM:
        return table(graph, values)
    nodes = np.empty(values.size, object)
    for k, value in enumerate(values.flat):
        nodes[k] = graph.constant(value, values.dtype)
    array = dense(graph, nodes.reshape(values.shape), values.dtype)
    array.filler = nodes[0] if values.size == 1 else None
    array.is_written = True
    return array


def zeros(graph: Graph, shape: Sequence[int], dtype: np.dtype) -> Array:
    """Of any size, for the price of one node."""
    return constants(graph, np.zeros((), dtype)).view(shape, lambda _: [])


def table(graph: Graph, values: np.ndarray) -> Array:
    buffer = graph.buffer(values.size, values.dtype, "table")
    buffer.contents = np.array(values, order="C")
    return in_memory(graph, buffer, values.shape, graph.constant(0, INDEX))


def in_memory(
    graph: Graph, buffer: Buffer, shape: Sequence[int], ready: Node | None = None
) -> Array:
    """A buffer as it stands now. Its loads never move out of the region of `ready`."""
    ready = ready or Node(graph, "ready", (), INDEX, None, graph.stack[-1])
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    zero = graph.constant(0, INDEX)

    def load(base: Node, offset: int) -> Node:
        # With `ready` among its arguments, a load is not shared with one from before the
        # buffer last changed.
        return graph.intern(
            "load", (base, ready), buffer.dtype, Address(buffer, int(offset))
        )

    def rule(index: Index) -> Nodes:
        buffer.is_read = True
        base = np.asarray(zero, object)
        offset = 0
        for i, n, stride in zip(index, shape, strides, strict=True):
            if is_long(n) and i.dtype != object and i.any():  # It may be past the end.
                i = each(
                    lambda k: graph.constant(k, INDEX).at_most(graph.extent(LONG - 1)), i
                )
            i = clamp(i, n - 1)
            # Known indices go into a fixed offset, so that a row's loads share one base.
            if i.dtype == object:
                base = base + i * stride
            else:
                offset = offset + i * stride
        return each(load, base, offset)

    array = Array(graph, tuple(shape), buffer.dtype, rule, buffer=buffer, ready=ready)
    array.is_bulky = buffer.size > SMALL
    return array


def computed(
    sources: Sequence[Array],
    shape: Sequence[int],
    dtype: np.dtype,
    rule: Callable[[Index], Nodes],
) -> Array:
    """A new array: its nodes at once if that is affordable, or else as they are read."""
    graph = sources[0].graph
    array = Array(graph, tuple(shape), dtype, rule, is_bulky=True, is_computed=True)
    most = SMALL if any(source.is_bulky for source in sources) else MEDIUM
    return dense(graph, array.nodes, dtype) if array.size <= most else array


def write(array: Array, buffer: Buffer, offset: Node | int = 0) -> None:
    """Copy an array into a buffer, in loops if it is large."""
    graph = array.graph

    def part(index: list[Any], offset: Node | int) -> None:
        rest = array.shape[len(index) :]
        size = math.prod(rest)
        if size <= WIDEST_ROW or (not index and not array.is_bulky and size <= SMALL):
            row = array.read([*index, *np.indices(rest, sparse=True)])
            graph.store(buffer, offset, list(row.flat))
        else:
            stride = size // rest[0]
            graph.repeat(rest[0], lambda i, _: part([*index, i], offset + i * stride))

    if array.entries is not None:
        graph.store(buffer, offset, list(array.entries.flat))
    elif array.size:
        part([], offset)


def stored(array: Array) -> Array:
    """A copy in memory of its own."""
    buffer = array.graph.buffer(array.size, array.dtype)
    write(array, buffer)
    return in_memory(array.graph, buffer, array.shape)


def fold(function: Callable[[Node, Node], Node], nodes: Nodes, start: Node) -> Nodes:
    """Reduce the last axis, from left to right."""
    if not nodes.shape[-1]:
        return np.full(nodes.shape[:-1], start, object)
    parts = [nodes[..., k] for k in range(nodes.shape[-1])]
    return functools.reduce(functools.partial(each, function), parts)
