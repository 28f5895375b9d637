"""The gradient of a large table, of which each step touches only a few entries.

JAX writes it as a sum of arrays that are zero but for one slice. Here each slice is
added straight into the result, so that a step's cost does not grow with the table.

Such a sum is held as a list of stores that have no buffer yet. They stand in the graph
where their values were computed, and are pointed at a buffer once it is known where the
total is wanted.
"""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from ..graph.folding import is_constant
from ..graph.graph import Graph, Unsupported
from ..graph.nodes import Buffer, Node, Store, where
from ..limits import SMALL
from .arrays import Array, in_memory, write, zeros


def _refuse(_: object = None) -> NoReturn:
    raise Unsupported("its step changes entries of a large array")


class SparseSum(Array):
    """A sum of terms. It can be added to and returned. To read it, see `readable`."""

    def __init__(self, like: Array, terms: Sequence[Store] = ()):
        super().__init__(like.graph, like.shape, like.dtype, _refuse, is_bulky=True)
        self.terms = tuple(terms)

    def add_into(self, buffer: Buffer) -> None:
        for store in self.terms:
            # A store has one target, so a term cannot be part of two totals.
            if store.buffer is not None:
                _refuse()
            store.into(buffer).adds = True


def is_large_zero(array: Array) -> bool:
    zero = array.filler is not None and is_constant(array.filler, 0)
    return zero and array.size > SMALL and array.dtype.kind == "f"


def sparse_term(graph: Graph, offset: Node | int, values: Sequence[Node]) -> Store:
    """Consecutive entries to add. They are zero on the paths that are not on this branch."""
    return graph.store(None, offset, [where(graph.active, x, 0) for x in values])


def offset_of(index: Sequence[Any], shape: Sequence[int]) -> Any:
    return sum(i * math.prod(shape[axis + 1 :]) for axis, i in enumerate(index))


def as_sparse_sum(array: Array) -> SparseSum:
    if isinstance(array, SparseSum):
        return array
    if is_large_zero(array):
        return SparseSum(array)
    return SparseSum(array, [sparse_term(array.graph, 0, list(np.ravel(array.nodes)))])


def merge(*arrays: Array) -> SparseSum:
    return SparseSum(
        arrays[0], [x for array in arrays for x in as_sparse_sum(array).terms]
    )


def readable(array: Array) -> Array:
    """The array itself, or for a sparse sum, memory in which its terms are added up."""
    if not isinstance(array, SparseSum):
        return array
    graph = array.graph
    items = array.graph.stack[-1].items
    buffer = graph.buffer(array.size, array.dtype)
    before = len(items)
    write(zeros(graph, [array.size], array.dtype), buffer)
    # The stores of its terms are already in place, so the clearing moves ahead of them.
    items[:] = items[before:] + items[:before]
    array.add_into(buffer)
    return in_memory(graph, buffer, array.shape)
