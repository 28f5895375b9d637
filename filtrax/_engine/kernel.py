"""A function of one path, compiled whole, and launched on every core."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
from jax.extend.core import ClosedJaxpr

from .analysis import analyse
from .graph import Graph
from .interpreter import on_host
from .lowering import lower
from .native import Native, vector_bytes
from .outputs import aligned
from .threads import threaded_map

BUDGET = 150_000  # Nodes built, of which most turn out not to be needed.
_WORK_PER_CALL = 2**22  # Vector operations: a millisecond or two, to hide a dispatch.
_MOST_CALLS = 4096


class Kernel:
    """`role` says whether each path has outputs of its own, or all are summed."""

    def __init__(self, program: ClosedJaxpr, role: Literal["output", "sum"]):
        self.role, self.avals = role, program.out_avals
        self._graph = graph = Graph(BUDGET)
        self._inputs, self._outputs = lower(graph, program, role)
        self.analysis = analyse(graph)
        self._compiled: dict[int, Native] = {}
        floats = [x for x in self.analysis.varying if x.dtype.kind == "f"]
        wide = 2 * sum(x.dtype.itemsize == 8 for x in floats) > len(floats)
        # A short step waits on its own results, unless several vectors are under way.
        # Writing a row for each path wants as few streams as can be.
        size = len(self.analysis.varying)
        vectors = 1 if size > 2500 else 4 if size < 1000 else 2
        width = vectors * vector_bytes()
        self._lanes = (min(width, 64) if role == "output" else width) // (
            8 if wide else 4
        )

    def _native(self, paths: int) -> Native:
        lanes = self._lanes if paths > 2 and not self._graph.has_tiles else 1
        if lanes not in self._compiled:
            self._compiled[lanes] = Native(self._graph, self.analysis, lanes)
        return self._compiled[lanes]

    def __call__(
        self, values: Sequence[Any], paths: int, watch: Callable[[Iterator, int], Any]
    ) -> list[np.ndarray]:
        """The outputs, with a leading axis for the paths, or else summed in float64."""
        native, buffers = self._native(paths), self._graph.buffers
        memory = {b: b.contents for b in buffers if b.contents is not None}
        for buffer, value in zip(self._inputs, values, strict=True):
            if buffer in self.analysis.live:
                memory[buffer] = np.require(
                    on_host(value, buffer.dtype), requirements="CA"
                )
        if self.role == "output":
            memory |= {b: aligned((paths, b.size), b.dtype) for b in self._outputs}
        cancel = np.zeros(1, np.uint8)

        def run(span: range) -> list[np.ndarray]:
            own = dict(memory)
            if self.role == "sum":
                own |= {b: np.zeros(b.size) for b in self._outputs}
            for k, width in native.slots:
                if buffers[k] not in own:
                    own[buffers[k]] = aligned((buffers[k].size, width), buffers[k].dtype)
            pointers = [own[buffers[k]].ctypes.data for k, _ in native.slots]
            native(pointers, span.start, span.stop, cancel)
            return [own[b] for b in self._outputs]

        spans = self._spans(paths, native.lanes)
        brief = len(spans) == 1 and self.analysis.work < 50 * _WORK_PER_CALL
        # Anything longer runs in other threads, so that this one hears Ctrl-C.
        parts = (
            [run(spans[0])] if brief else threaded_map(run, spans, lambda: cancel.fill(1))
        )
        results: list[np.ndarray] = []
        with np.errstate(invalid="ignore", over="ignore"):
            for part in watch(iter(parts), len(spans)):
                add = results and self.role == "sum"
                results = list(map(np.add, results, part)) if add else part
        lead = (paths,) if self.role == "output" else ()
        return [
            x.reshape((*lead, *aval.shape))
            for x, aval in zip(results, self.avals, strict=True)
        ]

    def _spans(self, paths: int, lanes: int) -> list[range]:
        """They do not depend on the number of threads, so neither do the sums."""
        blocks = math.ceil(paths / lanes)
        calls = min(math.ceil(blocks * self.analysis.work / _WORK_PER_CALL), _MOST_CALLS)
        size = lanes * math.ceil(
            blocks / min(max(calls + calls % 2 * (calls > 1), 1), blocks)
        )
        return [range(first, min(first + size, paths)) for first in range(0, paths, size)]
