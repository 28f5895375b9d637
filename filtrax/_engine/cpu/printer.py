"""A graph as a function of a range of paths, one in each vector lane.

No loop is vectorised here. Each node that differs between paths is simply a vector, so
any program vectorises, however its steps depend on each other. Scratch memory is laid out
as [entry][lane], and a vector is then one load. The arrays of the caller are
[path][entry], and need gathers and transposes.
"""

import numpy as np

from ..graph.analysis import Analysis
from ..graph.graph import Graph
from ..graph.nodes import Buffer, ControlRegion, HostCall, Node, Store
from ..lengths import is_long, terms_of
from ..llvm.layout import BufferLayout
from ..llvm.printer import AbstractPrinter, in_memory
from ..llvm.values import (
    BYTE,
    DOUBLE,
    I64,
    POINTER,
    VOID,
    WIDE,
    FunctionBuilder,
    Type,
    Value,
    type_of,
    whole,
    zero,
)
from .host import HOST, Callbacks
from .lanes import gather, scatter, total, write_rows

_WORD = np.dtype(np.uint64)
SCRATCH_ROWS = 64  # Scratch has room for a multiple of these, which keeps it aligned.
_OUTER_LOOPS = 2  # Loops up to this depth look whether they have been cancelled.
_ARRAYS, _SCRATCH, _SUMS, _CONTROL = (
    Value(POINTER, f"%{name}") for name in ("arrays", "scratch", "sums", "control")
)
_BASE, _FIRST, _STOP = (Value(I64, f"%{name}") for name in ("base", "first", "stop"))
SIGNATURE = ", ".join(
    map(str, (_ARRAYS, _SCRATCH, _SUMS, _CONTROL, _BASE, _FIRST, _STOP))
)
WIDE_VECTORS = '"min-legal-vector-width"="512"'


class CpuPrinter(AbstractPrinter):
    """Prints `block`, which runs rows `first` onwards of the batch, short of `stop`.

    Row i belongs to path number `base` + i. It ends early once `control` is not null.
    """

    def __init__(
        self, graph: Graph, analysis: Analysis, layout: BufferLayout, lanes: int
    ):
        super().__init__(analysis, lanes)
        code = self.code
        self.callbacks = Callbacks()
        offsets, self.scratch_bytes = layout.scratch_offsets(self.width)
        self._starts = {
            buffer: code.load(POINTER, code.address(POINTER, _ARRAYS, k), 8)
            for k, buffer in enumerate([*layout.inputs, *layout.outputs])
        }
        # The number of rows, if the kernel is for any length.
        self._length = whole(0)
        if graph.rows in self._starts:
            self._length = code.load(I64, self._starts[graph.rows], 8)
        padded = code.binary("add", self._length, SCRATCH_ROWS - 1)
        padded = code.binary("and", padded, -SCRATCH_ROWS)
        for buffer, k in offsets.items():
            self._starts[buffer] = code.address(BYTE, _SCRATCH, self._size(k, padded))
        for buffer, k in layout.sums.items():
            self._starts[buffer] = code.address(DOUBLE, _SUMS, self._size(k))
        self._count = code.intrinsic(
            "smin", code.binary("sub", _STOP, _FIRST), whole(lanes)
        )
        numbers = ", ".join(f"i64 {lane}" for lane in range(lanes))
        self._lanes = Value(Type("i64", lanes), f"<{numbers}>" if lanes > 1 else "0")
        self._valid = code.binary("icmp slt", self._lanes, code.splat(self._count, lanes))
        # Spare lanes repeat the first path, and their results go nowhere.
        own = code.select(self._valid, self._lanes, zero(self._lanes.type))
        self._rows = code.binary("add", code.splat(_FIRST, lanes), own)
        for buffer in (b for b in layout.inputs if b.role == "mapped"):
            start = code.binary("mul", self._rows, self._stride(buffer))
            kind = type_of(in_memory(buffer.dtype))
            self._starts[buffer] = code.address(kind, self._starts[buffer], start)
        self.region(graph.root)
        code.emit(VOID, "ret void")

    def _size(self, size: int, rows: Value | None = None) -> Value | int:
        """For a size that may be long."""
        if not is_long(size):
            return size
        per_row, rest = terms_of(size)
        product = self.code.binary("mul", rows or self._length, per_row)
        return self.code.binary("add", product, rest)

    def _stride(self, buffer: Buffer) -> Value | int:
        """In every lane."""
        size = self._size(buffer.size)
        return size if isinstance(size, int) else self.code.splat(size, self.lanes)

    def path(self) -> Value:
        return self.code.binary("add", self._rows, self.code.splat(_BASE, self.lanes))

    def any(self, flags: Node) -> Value:
        return self.code.any_lane(self.value(flags))

    def goes_on(self, loop: ControlRegion, again: Value) -> Value:
        if loop.depth > _OUTER_LOOPS:
            return again
        cause = self.code.emit(I64, f"load volatile i64, {_CONTROL}, align 8")
        return self.code.binary("and", again, self.code.binary("icmp eq", cause, 0))

    def _address(self, buffer: Buffer, base: Node, offset: int) -> Value:
        """One pointer, or one for each lane where they do not lie side by side."""
        code = self.code
        dtype = in_memory(buffer.dtype)
        lanes = 1 if buffer.role == "mapped" else self.width(buffer)
        start = code.address(
            type_of(dtype, lanes), self._starts[buffer], self.value(base)
        )
        start = code.address(type_of(dtype, lanes), start, offset)
        # Each lane has found a vector of its own, and takes its entry from that.
        if lanes > 1 and start.type.lanes > 1:
            return code.address(type_of(dtype), start, self._lanes)
        return start

    def load(self, buffer: Buffer, base: Node, offset: int) -> Value:
        return self._read(buffer, self._address(buffer, base, offset))

    def _read(self, buffer: Buffer, address: Value) -> Value:
        dtype = in_memory(buffer.dtype)
        if address.type.lanes > 1:
            return gather(self.code, dtype, address)
        return self.code.load(type_of(dtype, self.width(buffer)), address, dtype.itemsize)

    def store(self, store: Store, buffer: Buffer) -> None:
        if buffer.role == "sum":
            return self._add_to_sum(store, buffer)
        code = self.code
        dtype = in_memory(buffer.dtype)
        lanes = self.width(buffer)
        values = [self.converted(node, dtype, lanes) for node in store.values]
        if buffer.role == "output":
            stride = self._size(buffer.size)
            first = code.binary("mul", _FIRST, stride)
            first = code.binary("add", first, self.value(store.offset))
            start = code.address(type_of(dtype), self._starts[buffer], first)
            return write_rows(code, values, dtype, start, stride, self._count)
        for k, value in enumerate(values):
            address = self._address(buffer, store.offset, k)
            if store.adds:
                value = code.binary("fadd", self._read(buffer, address), value)
            if address.type.lanes > 1:
                scatter(code, dtype, value, address)
            else:
                code.store(value, address, dtype.itemsize)

    def _add_to_sum(self, store: Store, buffer: Buffer) -> None:
        code = self.code
        offset = self.value(store.offset)

        def add(base: Value, terms: list[Value]) -> None:
            start = code.address(DOUBLE, self._starts[buffer], base)
            for k, term in enumerate(terms):
                at = code.address(DOUBLE, start, k)
                code.store(code.binary("fadd", code.load(DOUBLE, at, 8), term), at, 8)

        if offset.type.lanes == 1:
            return add(offset, [self._total(node) for node in store.values])
        # Lanes may add to the same place, so they take turns.
        terms = [self.converted(node, WIDE) for node in store.values]
        with code.counting(whole(0), self._count) as lane:
            add(code.lane(offset, lane), [code.lane(term, lane) for term in terms])

    def _total(self, node: Node) -> Value:
        """Over the lanes that hold a path, as a double."""
        code = self.code
        if self.width(node) == 1:
            count = code.cast("sitofp", self._count, DOUBLE)
            return code.binary("fmul", self.converted(node, WIDE), count)
        terms = self.converted(node, node.dtype if node.dtype.kind == "f" else WIDE)
        return total(code, code.select(self._valid, terms, zero(terms.type)))

    def call(self, call: HostCall) -> None:
        code = self.code
        count = len(call.values)
        words = code.on_stack(_WORD.itemsize * max(count, call.buffer.size, 1))
        with code.counting(whole(0), self._count) as lane:
            with code.when(code.lane(self.value(call.condition), lane)):
                for k, node in enumerate(call.values):
                    code.store(
                        code.lane(self.value(node), lane), code.address(I64, words, k)
                    )
                number = whole(self.callbacks.add(call.function, count))
                code.call(HOST, VOID, number, words, _CONTROL)
                start = code.address(I64, self._starts[call.buffer], lane)
                for k in range(call.buffer.size):
                    word = code.load(I64, code.address(I64, words, k))
                    code.store(word, code.address(I64, start, k * self.lanes))

    def reduce_angle(self, angle: Value, is_far: Value, dtype: np.dtype) -> Value:
        code = self.code
        name = f"wrap.{angle.type.suffix}"
        if name not in code.outside:
            code.outside[name] = _by_the_c_library(name, angle.type)
        return code.select(is_far, code.call(name, angle.type, angle), angle)


def _by_the_c_library(name: str, kind: Type) -> str:
    """A function that takes whole turns off an angle of any size."""
    code = FunctionBuilder()
    x = Value(kind, "%x")
    angle = code.intrinsic("atan2", code.intrinsic("sin", x), code.intrinsic("cos", x))
    code.emit(VOID, f"ret {angle}")
    return code.text(
        f"define internal {kind} @{name}({x}) cold noinline nounwind {WIDE_VECTORS}"
    )
