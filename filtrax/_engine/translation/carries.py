"""What a loop carries: in registers if small, in memory if large, or as a sparse sum.

A filter's factor is triangular at every step, but the jaxpr does not say so. So a loop is
first translated on the guess that the constant entries of its carries never change. An
entry that does change is made a variable, and the loop is translated again. What remains
constant at the end is proved so, and costs no code.
"""

import operator
from collections.abc import Sequence

import numpy as np

from ..graph.graph import Graph
from ..graph.nodes import ControlRegion, Node
from ..jaxprs.reading import Atom, Program, variables
from ..limits import MEDIUM, SMALL
from .arrays import Array, dense, each, in_memory, stored, write
from .sparse_gradients import SparseSum, is_large_zero, merge, readable


def accumulators(program: Program, first: int, count: int) -> list[bool]:
    """Which of a loop body's carries are only ever added to."""
    # For each variable that something is added to, the variable that holds the sum.
    following = {}
    for equation in program.equations:
        if equation.name in ("add", "scatter_add"):
            added_to = equation.operands[: 2 if equation.name == "add" else 1]
            following.update(dict.fromkeys(variables(added_to), equation.results[0]))

    def is_only_added_to(var: Atom, end: Atom) -> bool:
        while program.uses[var] == 1 and var in following:
            var = following[var]
            if var is end:
                return program.uses[var] == 1
        return False

    carries = program.inputs[first : first + count]
    return list(map(is_only_added_to, carries, program.outputs))


def unchanged(program: Program, first: int, count: int) -> list[bool]:
    """Which of a loop body's carries it returns as they came."""
    return list(map(operator.is_, program.inputs[first : first + count], program.outputs))


class Carries:
    """`open`, translate the loop's body, and `close`, until that holds. Then `results`."""

    def __init__(
        self,
        graph: Graph,
        program: Program,
        start: Sequence[Array],
        summed: Sequence[bool],
        passed_on: Sequence[bool],
    ):
        self.graph = graph
        self.start = []
        for x, is_sum in zip(start, summed, strict=True):
            if is_sum and (isinstance(x, SparseSum) or is_large_zero(x)):
                x = merge(x)
            elif isinstance(x, SparseSum):
                x = readable(x)
            elif x.is_bulky or x.size > (SMALL if x.entries is None else MEDIUM):
                x = stored(x)
            else:
                x = dense(graph, x.nodes, x.dtype)
            self.start.append(x)
        # A loop that is met again starts from what was learnt about it before.
        key = (program, *(x.entries is None for x in self.start))
        if key not in graph.changing:
            graph.changing[key] = [
                _first_guess(x, is_passed_on)
                for x, is_passed_on in zip(self.start, passed_on, strict=True)
            ]
        self.changing = graph.changing[key]

    def open(self) -> list[Array]:
        """The carries at the top of the loop."""
        self.inside = []
        for x, changing in zip(self.start, self.changing, strict=True):
            if x.entries is not None:
                free = each(self._variable_if, changing, x.entries)
                self.inside.append(dense(self.graph, free, x.dtype))
            elif x.buffer is not None:
                self.inside.append(in_memory(self.graph, x.buffer, x.shape))
            else:
                self.inside.append(SparseSum(x))
        return list(self.inside)

    def _variable_if(self, is_changing: bool, first: Node) -> Node:
        return self.graph.carry(first) if is_changing else first

    def close(self, following: Sequence[Array]) -> bool:
        """Tie the loop, unless an entry changed that was supposed not to."""
        self.following = following = [
            after if isinstance(before, SparseSum) else readable(after)
            for before, after in zip(self.inside, following, strict=True)
        ]
        held = True
        for k, (before, after) in enumerate(zip(self.inside, following, strict=True)):
            if before.entries is not None:
                self.following[k] = after = dense(self.graph, after.nodes, after.dtype)
                moved = each(operator.is_not, before.entries, after.entries).astype(bool)
                held &= not np.any(moved & ~self.changing[k])
                self.changing[k] = self.changing[k] | moved
        if held:
            self._tie()
        return held

    def _tie(self) -> None:
        copies = []
        carried = [x.buffer for x in self.start]
        triples = zip(self.inside, self.following, self.changing, strict=True)
        for before, after, changing in triples:
            if before.entries is not None:
                pairs = zip(before.entries[changing], after.nodes[changing], strict=True)
                for variable, next_value in pairs:
                    variable.args += (next_value,)
            elif before.buffer is not None and after is not before:
                # Every new value is worked out before any old one is overwritten.
                is_apart = after.buffer is not None and after.buffer not in carried
                copies.append((after if is_apart else stored(after), before.buffer))
        for after, buffer in copies:
            write(after, buffer)

    def results(self, region: ControlRegion) -> list[Array]:
        graph = self.graph
        results = []
        for x, after in zip(self.start, self.following, strict=True):
            if x.entries is not None:
                last = each(lambda node: graph.result(region, node), after.entries)
                results.append(dense(graph, last, x.dtype))
            elif x.buffer is not None:
                results.append(in_memory(graph, x.buffer, x.shape))
            else:
                results.append(merge(x, after))
        return results


def _first_guess(x: Array, is_passed_on: bool) -> np.ndarray:
    """Which entries change. Each wrong "no" costs another translation of the loop's body.

    So only what is worth keeping is supposed to stay: the constants in an array of floats,
    which are the zeros and ones of a factor. An array of nothing but zeros is a total.
    """
    if x.entries is None:
        return np.asarray(False)
    if is_passed_on or x.dtype.kind != "f" or not x.shape:
        return np.full(x.shape, not is_passed_on)
    known = each(lambda node: node.op == "constant", x.entries).astype(bool)
    zero = known.all() and not any(node.value for node in x.entries.flat)
    return ~known | zero
