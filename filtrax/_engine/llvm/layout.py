"""Where a kernel finds each of its buffers."""

import dataclasses
import math
from collections.abc import Callable

from ..graph.analysis import Analysis
from ..graph.nodes import Buffer
from ..translation.lowering import Translation

CACHE_LINE = 64  # Bytes.


@dataclasses.dataclass
class BufferLayout:
    """Inputs, tables and outputs are arrays of their own. Sums share one array of
    doubles, and scratch shares one of bytes.
    """

    inputs: list[Buffer]  # Those that are read, tables too.
    outputs: list[Buffer]
    sums: dict[Buffer, int]  # The entry at which each begins.
    scratch: list[Buffer]

    @classmethod
    def of(cls, translation: Translation, analysis: Analysis) -> "BufferLayout":
        def live(*roles: str) -> list[Buffer]:
            buffers = translation.graph.buffers
            return [b for b in buffers if b.role in roles and b in analysis.live]

        sums = {}
        start = 0
        for buffer in live("sum"):
            sums[buffer] = start
            start += buffer.size
        return cls(
            live("input", "mapped", "table"),
            live("output"),
            sums,
            live("scratch", "rows"),
        )

    @property
    def entries_summed(self) -> int:
        return sum(buffer.size for buffer in self.sums)

    def scratch_offsets(
        self, copies: Callable[[Buffer], int]
    ) -> tuple[dict[Buffer, int], int]:
        """The byte at which each begins, and the bytes in all, with these copies of each."""
        offsets = {}
        start = 0
        for buffer in self.scratch:
            size = buffer.size * buffer.dtype.itemsize * copies(buffer)
            offsets[buffer] = start
            start += CACHE_LINE * math.ceil(size / CACHE_LINE)
        return offsets, start
