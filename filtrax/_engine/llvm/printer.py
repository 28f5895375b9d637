"""A graph's arithmetic, loops and branches, for a group of paths that move in step.

On a CPU the group is the lanes of a vector, and on a GPU the threads of a warp. Each
target adds how it reaches memory, and how it looks across the group.
"""

import abc

import numpy as np

from ..functions.elementary import far_angle
from ..graph.analysis import Analysis
from ..graph.nodes import BOOL, Buffer, ControlRegion, HostCall, Node, Store
from .instructions import convert, instruction
from .values import FunctionBuilder, Value, literal, type_of, zero


def in_memory(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype == BOOL else dtype


class AbstractPrinter(abc.ABC):
    def __init__(self, analysis: Analysis, lanes: int):
        self.live = analysis.live
        self.varying = analysis.varying
        self.lanes = lanes
        self.code = FunctionBuilder()
        self._values: dict[Node, Value] = {}
        self._spread: dict[Node, Value] = {}
        self._meet_lanes = self._shared_operands() if lanes > 1 else set()

    @abc.abstractmethod
    def path(self) -> Value:
        """Each path's number."""

    @abc.abstractmethod
    def any(self, flags: Node) -> Value:
        """Whether the flag is set on any path of the group."""

    @abc.abstractmethod
    def load(self, buffer: Buffer, base: Node, offset: int) -> Value:
        """The entry as it is in memory, where a flag takes a byte."""

    @abc.abstractmethod
    def store(self, store: Store, buffer: Buffer) -> None: ...

    @abc.abstractmethod
    def reduce_angle(self, angle: Value, is_far: Value, dtype: np.dtype) -> Value:
        """The angle, less whole turns where it `is_far`. It is seldom needed."""

    def call(self, call: HostCall) -> None:
        raise NotImplementedError("Only a graph with has_host holds calls.")

    def goes_on(self, loop: ControlRegion, again: Value) -> Value:
        """Whether a loop that wants another round gets it."""
        return again

    def width(self, item: Node | Buffer) -> int:
        return self.lanes if item in self.varying else 1

    def value(self, node: Node, lanes: int = 1) -> Value:
        """With at least that many lanes."""
        if node.op == "constant":
            return literal(node.value, lanes)
        return self._spread[node] if lanes > self.width(node) else self._values[node]

    def converted(self, node: Node, dtype: np.dtype, lanes: int = 1) -> Value:
        return convert(self.code, self.value(node, lanes), node.dtype, dtype)

    def region(self, region: ControlRegion) -> None:
        for item in region.items:
            if item not in self.live:
                continue
            if isinstance(item, Node):
                if item.op != "carry":
                    self._define(item, self.compute(item))
            elif isinstance(item, ControlRegion):
                (self._loop if item.kind == "loop" else self._branch)(item)
            elif isinstance(item, HostCall):
                self.call(item)
            elif item.values:  # An array may be empty.
                assert item.buffer is not None
                self.store(item, item.buffer)

    def compute(self, node: Node) -> Value:
        if node.op == "path":
            return self.path()
        if node.op == "any":
            return self.any(node.args[0])
        if node.op == "load":
            value = self.load(node.value.buffer, node.args[0], node.value.offset)
            return self.code.binary("icmp ne", value, 0) if node.dtype == BOOL else value
        args = [self.value(arg, self.width(node)) for arg in node.args]
        if node.op == "wrap_far":
            return self._wrap_far(args[0], node.dtype)
        return instruction(self.code, node.op, args, node.args[-1].dtype, node.dtype)

    def _wrap_far(self, angle: Value, dtype: np.dtype) -> Value:
        code = self.code
        limit = literal(dtype.type(far_angle(dtype)), angle.type.lanes)
        is_far = code.binary("fcmp ogt", code.intrinsic("fabs", angle), limit)
        slow = code.label()
        after = code.label()
        before = code.jump(slow, code.any_lane(is_far), after)
        code.begin(slow)
        wrapped = self.reduce_angle(angle, is_far, dtype)
        code.jump(after)
        code.begin(after)
        return code.phi(code.fresh(angle.type), (angle, before), (wrapped, slow))

    def _shared_operands(self) -> set[Node]:
        """Nodes that all paths share, and that meet one which they do not."""
        found: set[Node] = set()
        for item in self.live:
            if isinstance(item, Node) and item in self.varying:
                found.update(item.args)
            elif isinstance(item, Store) and item.buffer in self.varying:
                found.update(item.values)
        return found - self.varying

    def _define(self, node: Node, value: Value) -> None:
        self._values[node] = value
        # It is spread over the lanes where it is defined, which may be outside the loop
        # that uses it, and is in scope wherever it is used.
        if node in self._meet_lanes:
            self._spread[node] = self.code.splat(value, self.lanes)

    def _fresh(self, node: Node) -> Value:
        return self.code.fresh(type_of(node.dtype, self.width(node)))

    def _loop(self, loop: ControlRegion) -> None:
        assert loop.condition is not None
        code = self.code
        body = code.label()
        after = code.label()
        before = code.jump(body)
        code.begin(body)
        top = len(code.lines) - 1
        carries = [x for x in loop.carries if x in self.live]
        # A carry gets its name now. Its definition needs its next value, and so is put in
        # at the top once the body has been printed.
        for node in carries:
            self._define(node, self._fresh(node))
        self.region(loop)
        last = code.jump(body, self.goes_on(loop, self.value(loop.condition)), after)
        for node in carries:
            first, following = (self.value(x, self.width(node)) for x in node.args)
            code.phi(self._values[node], (first, before), (following, last), at=top)
        code.begin(after)
        self._results(loop, last, None)

    def _branch(self, branch: ControlRegion) -> None:
        assert branch.condition is not None
        code = self.code
        body = code.label()
        after = code.label()
        before = code.jump(body, self.value(branch.condition), after)
        code.begin(body)
        self.region(branch)
        last = code.jump(after)
        code.begin(after)
        self._results(branch, last, before)

    def _results(self, region: ControlRegion, last: str, skipped: str | None) -> None:
        results = {x: self._fresh(x) for x in region.results.values() if x in self.live}
        for node, value in results.items():
            sources = [(self.value(node.args[0], value.type.lanes), last)]
            if skipped is not None:
                sources.append((zero(value.type), skipped))
            self.code.phi(value, *sources)
        # LLVM wants every phi at the head of its block, before anything is spread.
        for node, value in results.items():
            self._define(node, value)
