"""Sums and their kin, running totals, and sorting."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...graph.folding import exactly, is_constant
from ...graph.nodes import BOOL, INDEX, Node, where
from ...limits import SMALL
from ..arrays import (
    Array,
    Index,
    Nodes,
    computed,
    dense,
    each,
    fold,
    in_memory,
    stored,
    swap,
)
from ..interpreter import RULES, ResultSpec, rule
from .elementwise import maximum, minimum
from .layout import transpose

Combine = Callable[[Node, Node], Node]


def _extreme(dtype: np.dtype, highest: bool) -> float:
    if dtype == BOOL:
        return highest
    if dtype.kind == "f":
        return math.inf if highest else -math.inf
    return np.iinfo(dtype).max if highest else np.iinfo(dtype).min


# Each reduction's operation, and the value that leaves any other unchanged.
_MONOIDS: dict[str, tuple[Combine, Callable[[np.dtype], Any]]] = {
    "sum": (operator.add, lambda _: 0),
    "prod": (operator.mul, lambda _: 1),
    "max": (maximum, lambda dtype: _extreme(dtype, False)),
    "min": (minimum, lambda dtype: _extreme(dtype, True)),
    "and": (operator.and_, lambda dtype: ~dtype.type(0)),
    "or": (operator.or_, lambda _: 0),
    "xor": (operator.xor, lambda _: 0),
}


def total(terms: Nodes, zero: Node, always: bool = False) -> Nodes:
    """The sum over the last axis. It starts from +0, as XLA's does, so it is never -0.

    That costs nothing where the first term is a product, as the two operations fuse. A
    lone term that is no product stays as it is, unless `always` is set.
    """
    if zero.dtype.kind != "f" or terms.shape[-1] == 1:
        return fold(operator.add, terms, zero)
    sums = np.empty(math.prod(terms.shape[:-1]), object)
    for at, row in enumerate(terms.reshape(len(sums), terms.shape[-1]).tolist()):
        first, *others = [x for x in row if not is_constant(x, 0)] or [zero]
        if always or others or first.op == "mul":
            first = exactly("add", first, zero)
        sums[at] = functools.reduce(operator.add, others, first)
    return sums.reshape(terms.shape[:-1])


def _reduce(name: str, out: ResultSpec, x: Array, *, axes: Sequence[int]) -> Array:
    combine, identity = _MONOIDS[name]
    graph = out.graph
    start = out.graph.constant(identity(x.dtype), x.dtype)
    if not x.is_bulky:
        x = transpose(x, [*(a for a in range(len(x.shape)) if a not in axes), *axes])
        length = math.prod(x.shape[len(out.shape) :])
        nodes = x.nodes.reshape((*out.shape, length))
        folded = total(nodes, start) if name == "sum" else fold(combine, nodes, start)
        return dense(graph, folded, out.dtype)
    if not axes:
        return x
    # A large array loses one axis at a time, each in a loop.
    axis, *others = sorted(axes)
    shape = (*x.shape[:axis], *x.shape[axis + 1 :])

    def read(index: Index) -> np.ndarray:
        def gather(i: Node, totals: list[Node]) -> list[Node]:
            terms = x.read([*index[:axis], i, *index[axis:]]).flat
            return list(map(combine, totals, terms))

        box = np.broadcast_shapes(*map(np.shape, index))
        totals = graph.repeat(x.shape[axis], gather, [start] * math.prod(box))
        return np.array(totals, object).reshape(box)

    partial = computed([x], shape, x.dtype, read)
    partial = stored(partial) if partial.size > SMALL else partial
    return _reduce(name, out, partial, axes=[a - 1 for a in others])


def _running(name: str, out: ResultSpec, x: Array, *, axis: int, reverse: bool) -> Array:
    if x.is_bulky and len(x.shape) == 1:
        graph = out.graph
        combine, identity = _MONOIDS[name]
        buffer = graph.buffer(x.size, x.dtype)

        def add(i: Node, total: list[Node]) -> list[Node]:
            i = x.size - 1 - i if reverse else i
            total = [combine(total[0], x.read([i]).item())]
            graph.store(buffer, i, total)
            return total

        graph.repeat(x.size, add, [graph.constant(identity(x.dtype), x.dtype)])
        return in_memory(graph, buffer, x.shape)
    nodes = np.flip(x.nodes, axis) if reverse else x.nodes
    totals = np.frompyfunc(_MONOIDS[name][0], 2, 1).accumulate(nodes, axis)
    return dense(out.graph, np.flip(totals, axis) if reverse else totals, out.dtype)


for _name in _MONOIDS:
    RULES[f"reduce_{_name}"] = functools.partial(_reduce, _name)
    RULES[f"cum{_name}"] = functools.partial(_running, _name)


def _whole(name: str, out: ResultSpec, x: Array) -> Array:
    return _reduce(name, out, x, axes=range(len(x.shape)))


# Equinox's reductions also reach across a `vmap`. In a kernel, each path stands alone.
for _name, _monoid in {"any": "or", "all": "and", "max": "max"}.items():
    RULES[f"unvmap_{_name}"] = functools.partial(_whole, _monoid)


def _position(beats: Combine, out: ResultSpec, x: Array, *, axes: Sequence[int]) -> Array:
    """Of the first extreme entry, or of the first NaN."""
    graph = out.graph
    axis = axes[0]
    index = list(np.indices(out.shape, sparse=True))

    def row(k: Node | int) -> list[Node]:
        return list(x.read([*index[:axis], k, *index[axis:]]).flat)

    def compare(k: Node, carried: list[Node]) -> list[Node]:
        # For each entry of the result, the best value so far, and then where each was.
        best = carried[:count]
        at = carried[count:]
        new = row(k)
        wins = [
            (beats(a, b) | a.differs(a)) & b.equals(b)
            for a, b in zip(new, best, strict=True)
        ]
        place = k.then("convert", out.dtype)
        return [
            *map(where, wins, new, best),
            *(where(w, place, i) for w, i in zip(wins, at, strict=True)),
        ]

    count = math.prod(out.shape)
    carried = [*row(0), *[graph.constant(0, out.dtype)] * count]
    if x.is_bulky:
        carried = graph.repeat(x.shape[axis], compare, carried)
    else:
        for k in range(1, x.shape[axis]):
            carried = compare(graph.constant(k, INDEX), carried)
    return dense(graph, np.array(carried[count:], object).reshape(out.shape), out.dtype)


RULES["argmax"] = functools.partial(_position, operator.gt)
RULES["argmin"] = functools.partial(_position, operator.lt)


@rule("sort")
def _(out: ResultSpec, *operands: Array, dimension: int, num_keys: int) -> list:
    """Odd-even transposition, which is stable and has no branch."""

    def after(a: Node, b: Node) -> Node:
        return (a > b) | (a.differs(a) & b.equals(b))

    def after_or_tied(a: Node, b: Node, tie_break: Node) -> Node:
        return after(a, b) | ~after(b, a) & tie_break

    rows = [np.array(np.moveaxis(x.nodes, dimension, 0)) for x in operands]
    count = len(rows[0])
    for round in range(count):
        left = slice(round % 2, count - 1, 2)
        right = slice(round % 2 + 1, count, 2)
        # From the last key to the first, so that a later key decides only a tie.
        *earlier, last = rows[:num_keys]
        is_disordered = each(after, last[left], last[right])
        for key in reversed(earlier):
            is_disordered = each(after_or_tied, key[left], key[right], is_disordered)
        for row in rows:
            swap(is_disordered, row, left, right)
    pairs = zip(rows, operands, strict=True)
    return [dense(out.graph, np.moveaxis(r, 0, dimension), x.dtype) for r, x in pairs]
