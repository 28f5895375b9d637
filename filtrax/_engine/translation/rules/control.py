"""Calls, conditions and loops.

All lanes of a vector follow one path through the code. So a branch is entered if any lane
needs it, and a loop goes on until every lane is done. A select then gives each lane its
own answer. `graph.active` says which lanes are really on the current branch, for what
cannot be selected away afterwards: a print, or a term of a sum.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from ...graph.graph import Graph
from ...graph.nodes import BOOL, ControlRegion, Node, where
from ...jaxprs.reading import Program, shape_of, size_of
from ...limits import CHEAP_BRANCH, LONG_MAP, MOST_UNROLLED, SMALL
from ..arrays import Array, Nodes, constants, dense, each, in_memory, stored, write, zeros
from ..carries import Carries, accumulators, unchanged
from ..interpreter import ResultSpec, dtype_of, evaluate, rule
from ..sparse_gradients import SparseSum, as_sparse_sum, merge, readable
from .elementwise import entrywise
from .layout import concatenate, reshape

_USUAL_ROUNDS = 4  # Of a `while`. It is only a guess, for estimating a kernel's work.


@rule("call")
def _(out: ResultSpec, *operands: Array, program: Program) -> list[Array]:
    return evaluate(out.graph, program, operands)


@rule("platform_index")
def _(out: ResultSpec, *, platforms: Sequence[Sequence[str] | None]) -> Array:
    # `None` marks the default branch. The kernel is written as for a CPU on any device.
    suits = [names is None or "cpu" in names for names in platforms]
    index = suits.index(True)
    return constants(out.graph, np.asarray(index, out.dtype))


@rule("dim_as_value")
def _(out: ResultSpec, *, dim: int) -> Array:
    return dense(out.graph, out.graph.extent(dim).then("convert", out.dtype), out.dtype)


@rule("cond")
def _(out: ResultSpec, which: Array, *operands: Array, branches: list[Program]) -> list:
    graph = out.graph
    index = which.nodes.item()
    if index.op == "constant":
        return evaluate(graph, branches[int(index.value)], operands)
    if index.op == "convert" and index.args[0].dtype == BOOL:
        flag = index.args[0]  # JAX made an integer of it, which need not be compared.
        tests = [~flag, flag]
    else:
        tests = [index.equals(k) for k in range(len(branches))]
    chosen, *others = (
        _branch(graph, test, branch, operands)
        for test, branch in zip(tests, branches, strict=False)
    )
    for test, results in zip(tests[1:], others, strict=False):
        chosen = [_either(test, *pair) for pair in zip(results, chosen, strict=True)]
    return chosen


def _branch(
    graph: Graph, test: Node, program: Program, operands: Sequence[Array]
) -> list:
    sizes = map(size_of, program.outputs)
    simple = not any(e.programs or e.name == "host_call" for e in program.equations)
    if simple and program.weight <= CHEAP_BRANCH and max(sizes, default=0) <= SMALL:
        return evaluate(graph, program, operands)

    # An array that is computed as it is read must be computed before the branch ends.
    def settled(x: Array) -> Array:
        if (
            any(x is operand for operand in operands)
            or x.filler
            or isinstance(x, SparseSum)
        ):
            return x
        if x.is_bulky:
            return x if x.buffer else stored(x)
        return dense(graph, x.nodes, x.dtype)

    with graph.only_where(test) as region:
        results = [settled(x) for x in evaluate(graph, program, operands)]
    return [_outside(graph, region, x) for x in results]


def _outside(graph: Graph, region: ControlRegion, x: Array) -> Array:
    """An array from a region just closed."""
    if x.entries is not None:
        return dense(graph, each(lambda n: graph.result(region, n), x.entries), x.dtype)
    if x.buffer is None or x.ready is None or x.ready.region.is_open:
        return x
    return in_memory(graph, x.buffer, x.shape)


def _either(test: Node, yes: Array, no: Array) -> Array:
    if yes is no:
        return yes
    if isinstance(yes, SparseSum) or isinstance(no, SparseSum):
        # Each term was masked in its own branch. A plain array has not been.
        zero = zeros(yes.graph, yes.shape, yes.dtype)
        plain = [zero if isinstance(x, SparseSum) else x for x in (yes, no)]
        sums = [x for x in (yes, no) if isinstance(x, SparseSum)]
        return merge(*sums, as_sparse_sum(_either(test, *plain)))
    if yes.filler is not None and yes.filler is no.filler:
        return yes
    out = ResultSpec(yes.graph, yes.shape, yes.dtype)
    return entrywise(lambda a, b: where(test, a, b), out, yes, no)


def _loop(
    graph: Graph,
    carries: Carries,
    trips: int,
    body: Callable[[list[Array]], tuple[list[Array], Node]],
) -> list[Array]:
    """`body` gives the next carries, and whether to go on. It runs at least once.

    Constant entries are supposed never to change, and those that do are set free in turn.
    So a triangular factor keeps its zeros and ones from step to step.
    """
    while True:
        size = graph.size
        region = graph.enter("loop", trips)
        following, again = body(carries.open())
        if carries.close(following):
            graph.leave(again)
            return carries.results(region)
        # The guess was wrong. This attempt is thrown away, and costs no budget.
        graph.leave(None)
        graph.size = size


@rule("scan")
def _(
    out: ResultSpec,
    *operands: Array,
    jaxpr: Program,
    length: int,
    num_consts: int,
    num_carry: int,
    reverse: bool,
    unroll: int,
) -> list[Array]:
    graph = out.graph
    split = num_consts + num_carry
    fixed = [*map(readable, operands[:num_consts])]
    start = operands[num_consts:split]
    xs = [*map(readable, operands[split:])]
    kinds = [(shape_of(x), dtype_of(x.aval)) for x in jaxpr.outputs[num_carry:]]

    def step(carry: Sequence[Array], i: Node | int) -> tuple[list[Array], list[Array]]:
        rows = [_row(x, i) for x in xs]
        results = evaluate(graph, jaxpr, [*fixed, *carry, *rows])
        return results[:num_carry], [*map(readable, results[num_carry:])]

    is_asked_for = unroll == 0 or length <= max(unroll, 1)
    if is_asked_for or length * jaxpr.weight <= MOST_UNROLLED:
        carry = list(start)
        rows = {}
        for i in range(length)[:: -1 if reverse else 1]:
            carry, rows[i] = step(carry, i)
        stacks = []
        for k, (shape, dtype) in enumerate(kinds):
            stacked = ResultSpec(graph, (length, *shape), dtype)
            stacks.append(_stack(stacked, [rows[i][k] for i in range(length)]))
        return carry + stacks

    xs = [stored(x) if x.is_computed else x for x in xs]
    buffers = [
        graph.buffer(length * math.prod(shape), dtype, "rows") for shape, dtype in kinds
    ]

    def body(carry: list[Array]) -> tuple[list[Array], Node]:
        count, again = graph.counter(length)
        graph.stack[-1].is_over_entries = not num_carry and length > LONG_MAP
        i = graph.extent(length - 1) - count if reverse else count
        following, ys = step(carry, i)
        for y, buffer in zip(ys, buffers, strict=True):
            write(y, buffer, i * y.size)
        return following, again

    summed = accumulators(jaxpr, num_consts, num_carry)
    passed_on = unchanged(jaxpr, num_consts, num_carry)
    carry = _loop(graph, Carries(graph, jaxpr, start, summed, passed_on), length, body)
    pairs = zip(buffers, kinds, strict=True)
    return carry + [in_memory(graph, b, (length, *shape)) for b, (shape, _) in pairs]


def _row(x: Array, i: Node | int) -> Array:
    if x.entries is not None and isinstance(i, int):
        return x.rearranged(x.entries[i, ...])
    return x.view(x.shape[1:], lambda index: [i, *index])


def _stack(out: ResultSpec, rows: list[Array]) -> Array:
    if not rows:
        return dense(out.graph, np.empty(out.shape, object), out.dtype)
    return concatenate(out, *(reshape(x, (1, *x.shape)) for x in rows), dimension=0)


@rule("while")
def _(
    out: ResultSpec,
    *operands: Array,
    cond_jaxpr: Program,
    body_jaxpr: Program,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Array]:
    """It runs until every lane is done. A lane that is done keeps its values."""
    graph = out.graph
    split = cond_nconsts + body_nconsts
    shared = [*map(readable, operands[:split])]
    start = list(operands[split:])
    tested = shared[:cond_nconsts]
    fixed = shared[cond_nconsts:]
    summed = accumulators(body_jaxpr, body_nconsts, len(start))
    start = [x if adds else readable(x) for x, adds in zip(start, summed, strict=True)]

    def flags(carry: Sequence[Array]) -> Nodes:
        """One, or under `vmap` one for each row of every carry."""
        return evaluate(graph, cond_jaxpr, [*tested, *carry])[0].nodes

    def unfinished(carry: Sequence[Array]) -> Node:
        return functools.reduce(operator.or_, flags(carry).flat)

    def advanced(carry: list[Array]) -> list[Array]:
        moved = evaluate(graph, body_jaxpr, [*fixed, *carry])
        if not cond_jaxpr.outputs[0].aval.shape:
            return moved
        rows = flags(carry).T
        return [
            dense(graph, each(where, rows, new.nodes.T, old.nodes.T).T, new.dtype)
            for new, old in zip(moved, carry, strict=True)
        ]

    def body(carry: list[Array]) -> tuple[list[Array], Node]:
        *carry, running = carry
        outer = graph.active
        graph.active = running.nodes.item()
        moved = advanced(carry)
        following = [
            new
            if isinstance(old, SparseSum)
            else _either(graph.active, readable(new), old)
            for new, old in zip(moved, carry, strict=True)
        ]
        still = graph.active & unfinished(moved)
        graph.active = outer
        return [*following, dense(graph, still, BOOL)], graph.apply("any", still)

    first = unfinished(start)
    if first.op == "constant" and not first.value:
        return start
    # A loop in the graph runs at least once, so it stands in a branch. One more carry
    # says which lanes are still running.
    with graph.only_where(first) as region:
        running = dense(graph, graph.active, BOOL)
        passed_on = unchanged(body_jaxpr, body_nconsts, len(start))
        carries = Carries(
            graph, body_jaxpr, [*start, running], [*summed, False], [*passed_on, False]
        )
        *ends, _ = _loop(graph, carries, _USUAL_ROUNDS, body)
    for k, (end, x) in enumerate(zip(ends, start, strict=True)):
        if not isinstance(end, SparseSum):
            ends[k] = _either(first, _outside(graph, region, end), x)
    return ends
