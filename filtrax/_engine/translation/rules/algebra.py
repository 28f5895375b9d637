"""Products, factorisations and solves.

Small matrices are written out entry by entry, by the textbook's algorithm on NumPy arrays
of nodes. Their zeros then fold away. Lanes cannot branch apart, so pivoting is done by
selects. Large matrices go to `blocked`.
"""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
from jax.lax import DotDimensionNumbers

from ...graph.folding import exactly, is_constant
from ...graph.graph import Unsupported
from ...graph.nodes import BOOL, INDEX, Node, where
from ...limits import LONGEST_SUM, MOST_MULTIPLICATIONS, SMALL
from ..arrays import Array, Nodes, dense, each, swap
from ..interpreter import ResultSpec, rule
from . import blocked
from .elementwise import convert, entrywise
from .layout import reshape, transpose
from .reductions import total

# A singular matrix must spoil the same entries as it does in LAPACK.
_times = functools.partial(exactly, "mul")
_over = functools.partial(exactly, "div")


def _long_sums(out: ResultSpec, a: Array, b: Array) -> Array:
    graph = out.graph
    batch, i, j = np.indices((*a.shape[:2], b.shape[1]), sparse=True)

    def add_term(k: Node, sums: list[Node]) -> list[Node]:
        terms = each(operator.mul, a.read([batch, i, k]), b.read([batch, j, k]))
        return list(map(operator.add, sums, terms.flat))

    zeros = [graph.constant(0, out.dtype)] * math.prod(out.shape)
    sums = np.array(graph.repeat(a.shape[2], add_term, zeros), object)
    return dense(graph, sums.reshape(out.shape), out.dtype)


@rule("dot_general")
def _product(
    out: ResultSpec, a: Array, b: Array, *, dimension_numbers: DotDimensionNumbers
) -> Array:
    def as_stack(x: Array, summed: Sequence[int], batch: Sequence[int]) -> Array:
        """Of shape (batch, free, summed)."""
        free = [axis for axis in range(len(x.shape)) if axis not in (*summed, *batch)]
        if x.dtype != out.dtype:
            x = entrywise(lambda x: convert(x, out.dtype), out._replace(shape=x.shape), x)
        sizes = [math.prod(x.shape[a] for a in axes) for axes in (batch, free, summed)]
        return reshape(transpose(x, [*batch, *free, *summed]), sizes)

    if out.dtype == BOOL:
        counts = _product(
            out._replace(dtype=INDEX), a, b, dimension_numbers=dimension_numbers
        )
        return entrywise(lambda x: x > 0, out, counts)
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a = as_stack(a, a_summed, a_batch)
    b = as_stack(b, b_summed, b_batch)
    if a.is_bulky or b.is_bulky:
        _, rows, depth = a.shape
        columns = b.shape[1]
        is_small = math.prod(out.shape) <= SMALL
        longest = LONGEST_SUM if min(rows, columns) > 1 else LONGEST_SUM // 4
        if is_small and depth > longest:
            return _long_sums(out, a, b)
        if not is_small or a.size * columns > MOST_MULTIPLICATIONS:
            return reshape(blocked.product(a, b), out.shape)
    left = a.nodes[:, :, None]
    right = b.nodes[:, None]
    terms = each(operator.mul, left, right)
    for operand, entries, axis in ((a, left, 1), (b, right, 2)):
        # An entry that meets nothing but zeros must still show its NaN.
        is_zero = each(lambda x: is_constant(x, 0), entries).astype(bool)
        unseen = is_zero.all(axis, keepdims=True)
        if unseen.any() and operand.is_written:
            terms = np.where(unseen, each(_times, left, right), terms)
    sums = total(terms, out.graph.constant(0, out.dtype), always=True)
    return dense(out.graph, sums.reshape(out.shape), out.dtype)


def _matrices(x: Array) -> Nodes:
    """A copy to work on, with the batch's axes last."""
    return np.array(np.moveaxis(x.nodes, (-2, -1), (0, 1)))


def _restored(
    out: ResultSpec, nodes: Nodes, axes: int = 2, dtype: np.dtype | None = None
) -> Array:
    moved = np.moveaxis(nodes, range(axes), range(-axes, 0))
    return dense(out.graph, moved, dtype or out.dtype)


@rule("cholesky")
def _(out: ResultSpec, x: Array) -> Array:
    if x.is_bulky and len(x.shape) == 2:
        return blocked.cholesky(x)
    a = _matrices(x)
    n = x.shape[-1]
    for j in range(n):
        a[j:, j] = a[j:, j] - (a[j:, :j] * a[j, :j][None]).sum(1)
        root = each(lambda x: x.then("sqrt"), a[j, j])
        a[j + 1 :, j] = a[j + 1 :, j] / root[None]
        a[j, j] = root[()]
        a[:j, j] = out.graph.constant(0, out.dtype)
    # As in JAX, one pivot that is not positive makes the whole factor NaN.
    is_positive = (each(lambda x: x > 0, a[j, j])[None] for j in range(n))
    sound = functools.reduce(operator.and_, is_positive)
    return _restored(out, each(where, sound[None], a, math.nan))


@rule("triangular_solve")
def _(
    out: ResultSpec,
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> Array:
    matrix = _matrices(a)
    x = _matrices(b)
    # X A = B is Aᵀ Xᵀ = Bᵀ, so all four cases become one substitution, by rows.
    if transpose_a == left_side:
        matrix = matrix.swapaxes(0, 1)
        lower = not lower
    rows = x if left_side else x.swapaxes(0, 1)
    order = list(range(len(matrix)))[:: 1 if lower else -1]
    for done, i in enumerate(order):
        for j in order[:done]:
            rows[i] = rows[i] - each(_times, matrix[i, j : j + 1], rows[j])
        if not unit_diagonal:
            rows[i] = each(_over, rows[i], matrix[i, i : i + 1])
    return _restored(out, x)


@rule("lu")
def _(out: ResultSpec, x: Array) -> list[Array]:
    """With partial pivoting, in which rows change places by selects."""
    a = _matrices(x)
    m, n = x.shape[-2:]
    whole = np.dtype(np.int32)
    numbers = each(lambda i: out.graph.constant(i, whole), np.indices(a.shape)[0][:, :1])
    # The rows' numbers ride along as a last column, and end as the permutation.
    a = np.concatenate([a, numbers], axis=1)
    pivots = []
    for j in range(min(m, n)):
        size = each(abs, a[j, j])
        pivot = numbers[j, 0]
        for i in range(j + 1, m):
            wins = each(lambda x, size: abs(x) > size, a[i, j], size)
            size = each(where, wins, each(abs, a[i, j]), size)
            pivot = each(where, wins, i, pivot)
        for i in range(j + 1, m):
            swap(each(Node.equals, pivot, i)[None], a, j, i)
        divisor = each(lambda x: where(x.equals(0), 1, x), a[j, j])
        a[j + 1 :, j] = a[j + 1 :, j] / divisor[None]
        a[j + 1 :, j + 1 : n] -= a[j + 1 :, j, None] * a[None, j, j + 1 : n]
        pivots.append(np.asarray(pivot, object))
    return [
        _restored(out, a[:, :n]),
        _restored(out, np.stack(pivots), 1, whole),
        _restored(out, a[:, n], 1, whole),
    ]


@rule("lu_pivots_to_permutation")
def _(out: ResultSpec, swaps: Array) -> Array:
    rows = np.indices((out.shape[-1], *out.shape[:-1]))[0]
    order = each(lambda i: out.graph.constant(i, out.dtype), rows)
    for j, pivot in enumerate(np.moveaxis(swaps.nodes, -1, 0)):
        for i in range(j + 1, len(order)):
            swap(each(Node.equals, pivot, i), order, j, i)
    return _restored(out, order, 1)


@rule("qr")
def _(out: ResultSpec, x: Array, *, pivoting: bool, full_matrices: bool) -> list:
    """By Householder's reflections, with LAPACK's signs."""
    if pivoting:
        raise Unsupported("it takes a QR factorisation with pivoting")
    r = _matrices(x)
    m, n = x.shape[-2:]
    rows, columns = np.indices((m, m, *r.shape[2:]))[:2]
    eye = each(lambda one: out.graph.constant(one, out.dtype), rows == columns)
    # The reflections that turn A into R turn the identity beside it into Qᵀ.
    both = np.concatenate([r, eye], axis=1)

    def length(head: Node, tail: Node) -> Node:
        size = (head * head + tail).then("sqrt")
        return where(tail.equals(0), head, where(head < 0, size, -size))

    for j in range(min(m - 1, n)):
        v = np.array(both[j:, j])
        tail = (v[1:] * v[1:]).sum(0)
        beta = each(length, v[0], tail)
        v[0] = (v[0] - beta) if v.ndim > 1 else v[0] - beta.item()
        scale = each(lambda t, b, v: where(t.equals(0), 0, 1 / (b * v)), tail, beta, v[0])
        projection = (v[:, None] * both[j:, j:]).sum(0) * scale[None]
        both[j:, j:] += v[:, None] * projection[None]
        both[j + 1 :, j] = out.graph.constant(0, out.dtype)
    kept = both if full_matrices else both[: min(m, n)]
    return [_restored(out, kept[:, n:].swapaxes(0, 1)), _restored(out, kept[:, :n])]
