"""A graph as a GPU kernel, in which the 32 threads of a warp move in step.

Whatever belongs to one path is stored as [warp][entry][thread], so neighbouring threads
touch neighbouring addresses. Each warp has sums of its own, so nothing is atomic.
"""

import numpy as np

from ..graph.analysis import Analysis
from ..graph.graph import Graph
from ..graph.nodes import Buffer, Node, Store
from ..llvm.instructions import convert
from ..llvm.layout import BufferLayout
from ..llvm.printer import AbstractPrinter, in_memory
from ..llvm.values import (
    BYTE,
    DOUBLE,
    FLAG,
    I32,
    I64,
    POINTER,
    VOID,
    WIDE,
    Type,
    Value,
    type_of,
    whole,
    zero,
)
from .library import LIBRARY

WARP = 32  # Threads that move in step.
BLOCK = 128  # Threads that are launched together.
NAME = "filtrax_paths"


class GpuPrinter(AbstractPrinter):
    """The kernel's arguments are XLA's operands and then its results, in this order:

    the launch (the first path's number, the number to stop before, the threads in all),
    the inputs; the scratch, the sums, the outputs. Results arrive uninitialised.

    It calls four functions that the target defines: `thread` gives the thread's number,
    `exchange` and `vote` pass values across the warp, and `meet` orders its memory.
    """

    def __init__(self, graph: Graph, analysis: Analysis, layout: BufferLayout):
        super().__init__(analysis, 1)
        code = self.code
        # These are defined in text that is added later, and so need no declaration.
        defined_later = ("thread", "exchange", "vote", "meet", "wrap", "remainder")
        code.outside |= dict.fromkeys(defined_later, "")
        launch = Value(POINTER, "%launch")
        scratch = Value(POINTER, "%scratch")
        sums = Value(POINTER, "%sums")
        buffers = [*layout.inputs, *layout.outputs]
        arrays = {b: Value(POINTER, f"%a{k}") for k, b in enumerate(buffers)}
        read = [launch, *(arrays[b] for b in layout.inputs)]
        self._arguments = [
            *(f"ptr noalias readonly {x.name}" for x in read),
            f"ptr noalias {scratch.name}",
            str(sums),  # The warp's other threads write to them too.
            *(f"ptr noalias {arrays[b].name}" for b in layout.outputs),
        ]
        base, stop, threads = (
            code.load(I64, code.address(I64, launch, k), 8) for k in range(3)
        )
        thread = code.call("thread", I64)
        warp = code.binary("udiv", thread, WARP)
        self._lane = code.binary("urem", thread, WARP)
        offsets, self.scratch_bytes = layout.scratch_offsets(lambda _: WARP)
        bytes_before = code.binary("mul", warp, self.scratch_bytes)
        scratch = code.address(BYTE, scratch, bytes_before)
        sums = code.address(DOUBLE, sums, code.binary("mul", warp, layout.entries_summed))
        self._starts = dict(arrays)
        for b, k in offsets.items():
            self._starts[b] = self._own(b, code.address(BYTE, scratch, k), whole(0))
        for b, k in layout.sums.items():
            self._starts[b] = code.address(DOUBLE, sums, k)
        # The warp's threads clear its sums together.
        with code.counting(self._lane, whole(layout.entries_summed), WARP) as k:
            code.store(zero(DOUBLE), code.address(DOUBLE, sums, k), 8)
        code.call("meet", VOID)
        count = code.binary("sub", stop, base)
        # There may be more paths than threads, and then each warp takes several turns.
        with code.counting(code.binary("mul", warp, WARP), count, threads) as first:
            row = code.binary("add", first, self._lane)
            self._valid = code.binary("icmp slt", row, count)
            # A spare thread repeats the warp's first path, and writes into the padding.
            self._path = code.binary("add", base, code.select(self._valid, row, first))
            source = code.select(self._valid, self._lane, whole(0))
            for buffer in (b for b in arrays if b.role in ("mapped", "output")):
                lane = source if buffer.role == "mapped" else self._lane
                start = code.binary("mul", first, buffer.size)
                self._starts[buffer] = self._own(buffer, arrays[buffer], start, lane)
            self.region(graph.root)
        code.emit(VOID, "ret void")

    def text(self, convention: str = "ptx_kernel") -> str:
        """All but the target's four functions."""
        head = f"define {convention} void @{NAME}({', '.join(self._arguments)}) convergent nounwind"
        return self.code.text(head) + LIBRARY

    def _own(
        self, buffer: Buffer, array: Value, start: Value, lane: Value | None = None
    ) -> Value:
        """This thread's first entry, in a warp's block that begins at entry `start`."""
        offset = self.code.binary("add", start, self._lane if lane is None else lane)
        return self.code.address(type_of(in_memory(buffer.dtype)), array, offset)

    def path(self) -> Value:
        return self._path

    def any(self, flags: Node) -> Value:
        value = self.value(flags)
        return self.code.call("vote", FLAG, value) if flags in self.varying else value

    def compute(self, node: Node) -> Value:
        if node.op != "rem" or node.dtype.kind != "f":
            return super().compute(node)
        # LLVM's own remainder rounds on a GPU, and so is wrong for a large quotient.
        args = [self.converted(x, WIDE) for x in node.args]
        value = self.code.call("remainder", DOUBLE, *args)
        return convert(self.code, value, WIDE, node.dtype)

    def reduce_angle(self, angle: Value, is_far: Value, dtype: np.dtype) -> Value:
        wide = convert(self.code, angle, dtype, WIDE)
        return convert(self.code, self.code.call("wrap", DOUBLE, wide), WIDE, dtype)

    def _address(self, buffer: Buffer, base: Node, offset: int) -> Value:
        entry = DOUBLE if buffer.role == "sum" else type_of(in_memory(buffer.dtype))
        is_shared = buffer.role in ("input", "table", "sum")
        kind = entry if is_shared else Type(f"[{WARP} x {entry}]")
        start = self.code.address(kind, self._starts[buffer], self.value(base))
        return self.code.address(kind, start, offset)

    def load(self, buffer: Buffer, base: Node, offset: int) -> Value:
        dtype = in_memory(buffer.dtype)
        address = self._address(buffer, base, offset)
        return self.code.load(type_of(dtype), address, dtype.itemsize)

    def store(self, store: Store, buffer: Buffer) -> None:
        if buffer.role == "sum":
            return self._add_to_sum(store, buffer)
        code = self.code
        dtype = in_memory(buffer.dtype)
        for k, node in enumerate(store.values):
            value = self.converted(node, dtype)
            address = self._address(buffer, store.offset, k)
            if store.adds:
                old = code.load(value.type, address, dtype.itemsize)
                value = code.binary("fadd", old, value)
            code.store(value, address, dtype.itemsize)

    def _add_to_sum(self, store: Store, buffer: Buffer) -> None:
        code = self.code

        def add(turn: Value, terms: list[Value]) -> None:
            is_my_turn = code.binary("icmp eq", self._lane, turn)
            with code.when(code.binary("and", is_my_turn, self._valid)):
                for k, term in enumerate(terms):
                    at = self._address(buffer, store.offset, k)
                    code.store(code.binary("fadd", code.load(DOUBLE, at, 8), term), at, 8)
            code.call("meet", VOID)

        if store.offset not in self.varying:
            return add(whole(0), [self._total(node) for node in store.values])
        terms = [self.converted(node, WIDE) for node in store.values]
        with code.counting(whole(0), whole(WARP)) as turn:  # Their places may coincide.
            add(turn, terms)

    def _total(self, node: Node) -> Value:
        """Over the threads that hold a path, in a fixed order, as a double."""
        code = self.code
        term = self.converted(node, node.dtype if node.dtype.kind == "f" else WIDE)
        term = code.select(self._valid, term, zero(term.type))
        # A butterfly: after five exchanges every thread holds the whole sum.
        for distance in (16, 8, 4, 2, 1):
            term = code.binary("fadd", term, self._exchanged(term, distance))
        return term if term.type == DOUBLE else code.cast("fpext", term, DOUBLE)

    def _exchanged(self, value: Value, distance: int) -> Value:
        """The value of the thread whose number differs by that bit. It travels in words."""
        code = self.code
        kind = Type("i32", 2 if value.type == DOUBLE else 1)
        words = code.emit(kind, f"bitcast {value} to {kind}")
        for k in range(kind.lanes):
            own = code.lane(words, whole(k))
            word = code.call("exchange", I32, own, whole(distance, I32))
            if kind == I32:
                words = word
            else:
                words = code.emit(kind, f"insertelement {words}, {word}, i32 {k}")
        return code.emit(value.type, f"bitcast {words} to {value.type}")
