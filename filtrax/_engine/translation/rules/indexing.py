"""Look-ups and updates at indices that may be known only when the program runs.

A small array lives in registers, which have no addresses. So an update at an unknown
index becomes a select for each entry that it might hit. A large array is updated in
memory, and a large array of zeros becomes a `SparseSum`.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from ...graph.nodes import BOOL, INDEX, Node, where
from ...limits import MOST_SELECTS, SMALL
from ..arrays import (
    Array,
    Index,
    Nodes,
    at_least,
    choose,
    clamp,
    computed,
    dense,
    each,
    in_memory,
    stored,
    zeros,
)
from ..interpreter import RULES, ResultSpec, rule
from ..sparse_gradients import (
    SparseSum,
    is_large_zero,
    merge,
    offset_of,
    readable,
    sparse_term,
)
from .elementwise import maximum, minimum


def _widened(nodes: Nodes) -> Nodes:
    return each(lambda i: i.then("convert", INDEX), nodes)


def _corner(x: Array, starts: Sequence[Array], sizes: Sequence[int]) -> list[Any]:
    """Where a slice begins, moved so that all of it lies inside."""
    axes = zip(starts, x.shape, sizes, strict=True)
    return [clamp(_widened(i.nodes), n - size) for i, n, size in axes]


@rule("dynamic_slice")
def _(out: ResultSpec, x: Array, *starts: Array, slice_sizes: Sequence[int]) -> Array:
    corner = _corner(x, starts, slice_sizes)
    return x.view(out.shape, lambda at: [i + c for i, c in zip(at, corner, strict=True)])


@rule("dynamic_update_slice")
def _(out: ResultSpec, x: Array, update: Array, *starts: Array) -> Array:
    corner = _corner(x, starts, update.shape)
    if is_large_zero(x):
        base = np.asarray(offset_of(corner, x.shape), object).item()
        terms = []

        def part(index: list[Any]) -> None:
            rest = update.shape[len(index) :]
            if rest and math.prod(rest) > SMALL:
                out.graph.repeat(rest[0], lambda i, _: part([*index, i]))
                return
            nodes = update.read([*index, *np.indices(rest, sparse=True)])
            for i in np.ndindex(rest[:-1]):
                offset = base + offset_of([*index, *i], x.shape)
                terms.append(sparse_term(out.graph, offset, list(np.ravel(nodes[i]))))

        part([])
        return SparseSum(x, terms)

    def read(index: Index) -> Nodes:
        local = [i - c for i, c in zip(index, corner, strict=True)]
        old = x.read(index)
        value = update.read(local)
        for i, n in zip(local, update.shape, strict=True):
            value = choose(at_least(i, n), old, choose(at_least(i, 0), value, old))
        return value

    return computed([x], out.shape, out.dtype, read) if update.size else x


def _locate(
    x: Array,
    indices: Array,
    at: Index,
    axes: Sequence[Sequence[int]],
    sizes: Sequence[int],
) -> tuple[list[Any], Nodes]:
    """For entries `at` of a gather's result or a scatter's updates: their clamped place
    in x, and whether their whole window lay inside it.
    """
    # A gather's dimension numbers and a scatter's list the same five things in order.
    window, collapsed, indexed, x_batch, index_batch = axes
    batch = [i for axis, i in enumerate(at) if axis not in window]
    offsets = iter(at[axis] for axis in window)
    place: list[Any] = [
        0 if axis in (*collapsed, *x_batch) else next(offsets)
        for axis in range(len(x.shape))
    ]
    for axis, source in zip(x_batch, index_batch, strict=True):
        place[axis] = batch[source]
    inside = np.asarray(x.graph.constant(True, BOOL), object)
    for k, axis in enumerate(indexed):
        start = _widened(indices.read([*batch, k]))
        last = x.shape[axis] - sizes[axis]
        inside = each(lambda ok, i, last=last: ok & (i >= 0) & (i <= last), inside, start)
        place[axis] = place[axis] + clamp(start, last)
    return place, inside


@rule("gather")
def _(
    out: ResultSpec,
    x: Array,
    indices: Array,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: GatherScatterMode,
    fill_value: float | None,
) -> Array:
    def read(at: Index) -> Nodes:
        place, inside = _locate(x, indices, at, dimension_numbers, slice_sizes)
        if mode != GatherScatterMode.FILL_OR_DROP:
            return x.read(place)
        return each(where, inside, x.read(place), fill_value)

    return computed([indices, x], out.shape, out.dtype, read)


def _scatter(
    combine: Callable[[Node, Node], Node],
    out: ResultSpec,
    x: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
) -> Array:
    window, collapsed, _, batched, _ = dimension_numbers
    indices = readable(indices)
    updates = readable(updates)
    if isinstance(x, SparseSum):
        zero = zeros(out.graph, x.shape, x.dtype)
        params = {"dimension_numbers": dimension_numbers, "mode": mode}
        return merge(x, _scatter(combine, out, zero, indices, updates, **params))
    if x.dtype == BOOL:
        combine = {operator.add: maximum, operator.mul: minimum}.get(combine, combine)
    widths = iter(updates.shape[axis] for axis in window)
    sizes = [
        1 if a in (*collapsed, *batched) else next(widths) for a in range(len(x.shape))
    ]

    def changes_at(at: Index) -> list[tuple]:
        """For each update: its flat offset in x, whether it counts, and its value."""
        place, inside = _locate(x, indices, at, dimension_numbers, sizes)
        if mode == GatherScatterMode.CLIP:
            inside = np.asarray(out.graph.constant(True, BOOL), object)
        offsets = np.asarray(offset_of(place, x.shape), object)
        return list(np.broadcast(offsets, inside, updates.read(at)))

    moves = indices.is_bulky or any(i.op != "constant" for i in indices.nodes.flat)
    selects = x.size * updates.shape[0] if updates.shape else 0
    # A few updates of a large zero are best kept as terms, but each term is written out.
    is_sparse = is_large_zero(x) and updates.size <= SMALL
    if moves and selects > MOST_SELECTS and not is_sparse:
        return _in_a_loop(combine, x, updates.shape, changes_at)
    changes = changes_at(np.indices(updates.shape, sparse=True))
    if combine is operator.add and is_large_zero(x):
        terms = [sparse_term(out.graph, i, [where(ok, v, 0)]) for i, ok, v in changes]
        return SparseSum(x, terms)
    flat = np.array(x.nodes).ravel()
    for offset, ok, value in changes:
        moving = isinstance(offset, Node)
        for k in range(len(flat)) if moving else [offset]:
            hit = ok & offset.equals(k) if moving else ok
            flat[k] = where(hit, combine(flat[k], value), flat[k])
    return dense(out.graph, flat.reshape(x.shape), x.dtype)


def _in_a_loop(
    combine: Callable[[Node, Node], Node],
    x: Array,
    shape: tuple[int, ...],
    changes_at: Callable[[Index], list[tuple]],
) -> Array:
    graph = x.graph
    buffer = stored(x).buffer
    assert buffer is not None

    def change(i: Node, _: list[Node]) -> None:
        for offset, ok, value in changes_at([i, *np.indices(shape[1:], sparse=True)]):
            # The buffer is looked at anew for each update, since two may hit one entry.
            old = in_memory(graph, buffer, [x.size]).read([offset]).item()
            graph.store(buffer, offset, [where(ok, combine(old, value), old)])

    graph.repeat(shape[0], change)
    return in_memory(graph, buffer, x.shape)


def _replace(old: Node, new: Node) -> Node:
    return new


for _name, _combine in {
    "scatter": _replace,
    "scatter_add": operator.add,
    "scatter_sub": operator.sub,
    "scatter_mul": operator.mul,
    "scatter_min": minimum,
    "scatter_max": maximum,
}.items():
    RULES[_name] = functools.partial(_scatter, _combine)
