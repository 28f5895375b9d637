"""A body as machine code for this processor, with all that is needed to call it.

A `Binary` holds no graph and no jaxpr. So it is small, and can be kept on disk.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

from ..._checks.memory import capacity, check_fits
from ..body import Body
from ..content import store
from ..content.digests import digest, digest_of
from ..content.memory import memory
from ..graph.graph import Graph, Unsupported
from ..kernel import Ports, Translated
from ..lengths import at_length
from ..limits import MOST_NODES, MOST_VECTORISED
from ..llvm.layout import CACHE_LINE
from ..threads import thread_count
from . import native
from .drafts import UNENDING, Load, is_drafting_always, wants_draft
from .host import Callbacks
from .printer import SCRATCH_ROWS, CpuPrinter

_WORK_PER_CALL = 2**31  # Vector operations. About a second of one core.
_MOST_GROUPS = 256
_FEWEST_GROUPS = 8
_BYTES_OF_SUMS = 2**25  # For all groups together, as long as that allows the fewest.
_ROOMY = 2**22  # Bytes of scratch, beyond which spare lanes are worth compiling away.
_SHORT_ROW = 64  # Entries of an output that is no table over time.


class Shares(NamedTuple):
    """How paths are shared out. Only `threads` depends on the machine, so no sum does."""

    size: int  # Paths that a thread takes at a time.
    groups: int
    threads: int


@dataclasses.dataclass(frozen=True, eq=False)
class Binary:
    """Its sizes may be long, in the sense of `lengths`.

    Attributes:
        code: An object file, which defines the function `paths`.
        lanes: How many paths move together.
        size: The operations in the code,
        work: and how many one group of lanes runs.
        is_draft: Whether it was compiled in haste. See `drafts`.
        scratch: The bytes of working space that one thread needs,
        scratch_per_lane: and what that would be with one lane.
        callbacks: The Python functions that it calls.
        has_effects: Whether one of those prints or raises.
    """

    code: bytes
    ports: Ports
    lanes: int
    size: int
    work: int
    is_draft: bool
    scratch: int
    scratch_per_lane: int
    callbacks: Callbacks | None
    has_effects: bool

    @functools.cached_property
    def address(self) -> int:
        """Of `paths`. The code stays loaded for as long as this object lives."""
        # The class is frozen, so the owner of the code is kept in its dictionary.
        loaded = vars(self)["_loaded"] = native.Native(self.code)
        return loaded.address("paths")

    def __reduce__(self) -> tuple:
        # Only the fields: an address means nothing in another process.
        return Binary, tuple(getattr(self, x.name) for x in dataclasses.fields(self))

    def suits(self, load: Load) -> bool:
        return self.is_draft == wants_draft(load, self.size, self.work, self.lanes)

    def scratch_bytes(self, rows: int = 0) -> int:
        return at_length(self.scratch, SCRATCH_ROWS * math.ceil(rows / SCRATCH_ROWS))

    def lanes_for(self, paths: int, rows: int = 0) -> int:
        """Fewer than it has, where each lane takes much memory."""
        size = at_length(self.scratch_per_lane, rows)
        lanes = self.lanes
        while lanes > 1 and size * lanes > _ROOMY:
            is_mostly_used = lanes < 2 * paths
            if is_mostly_used and size * lanes <= capacity() / 32:
                break
            lanes //= 2
        return lanes

    def paths_per_call(self, rows: int = 0) -> int:
        work = max(at_length(self.work, rows), 1)
        return self.lanes * _MOST_GROUPS * math.ceil(_WORK_PER_CALL / _MOST_GROUPS / work)

    def takes_long(self, paths: int, rows: int = 0) -> bool:
        """Whether a person might want to interrupt it."""
        work = at_length(self.work, rows)
        blocks = math.ceil(paths / self.lanes)
        return blocks * work > 2 * _WORK_PER_CALL or work > _WORK_PER_CALL / 16

    def shares(self, paths: int, least_work: int, rows: int = 0) -> Shares:
        """Groups of at least that many operations, which are worth waking a thread for."""
        blocks = math.ceil(paths / self.lanes)
        sum_bytes = 8 * at_length(self.ports.entries_summed, rows)
        groups = min(
            blocks,
            math.ceil(blocks * max(at_length(self.work, rows), 1) / least_work),
            max(_BYTES_OF_SUMS // max(sum_bytes, 1), _FEWEST_GROUPS),
            _MOST_GROUPS,
        )
        # A power of two of groups, so that they divide evenly among the usual cores.
        size = self.lanes * math.ceil(blocks / 2 ** math.floor(math.log2(groups)))
        groups = math.ceil(paths / size)
        threads = 1 if groups == 1 else min(thread_count(), groups)
        space = self.scratch_bytes(rows) * threads
        check_fits(space, "The working space", "Use fewer rows or threads.")
        return Shares(size, groups, threads)


def binary_of(body: Body, lanes: int | None) -> Binary:
    """As `compile_body` for unending use, but remembered, in memory and on disk."""
    found = digest(body.jaxpr)
    variant = (body.mapped, body.summed, lanes, is_drafting_always())
    key = digest_of(found.text, repr(variant))

    def recalled_or_compiled() -> tuple[Binary | Unsupported, object]:
        binary = store.load(key) if found.is_portable else None
        if binary is None:
            try:
                binary = compile_body(body, lanes, UNENDING)
            except Unsupported as refusal:
                return refusal.with_traceback(None), None
            if found.is_portable:
                store.save(key, binary)
        # The key of a callback is its address, which must stay taken.
        return binary, None if found.is_portable else body.jaxpr

    outcome, _ = memory().binaries.get_or_build(key, recalled_or_compiled)
    if isinstance(outcome, Unsupported):
        raise outcome.with_traceback(None)
    return outcome


def translated(body: Body, is_alone: bool) -> Translated:
    graph = Graph(MOST_NODES, has_host=True)
    if is_alone:  # A row of a tile then fills two vectors of doubles.
        graph.tile_width = native.vector_bytes() // 4
    return Translated(body, graph)


def compile_body(body: Body, lanes: int | None, load: Load) -> Binary:
    """With so many lanes, or else the best number for a batch. It may raise `Unsupported`."""
    source = translated(body, is_alone=lanes == 1)
    graph = source.graph
    analysis = source.analysis
    lanes = lanes or _best_lanes(source)
    printer = CpuPrinter(graph, analysis, source.layout, lanes)
    vectorise = graph.has_tiles and lanes == 1 and analysis.size <= MOST_VECTORISED
    text = native.module_text(printer, native.host_triple())
    is_draft = wants_draft(load, analysis.size, analysis.work, lanes)
    return Binary(
        code=native.compile_text(text, vectorise, is_draft),
        ports=source.ports,
        lanes=lanes,
        size=analysis.size,
        work=analysis.work,
        is_draft=is_draft,
        scratch=printer.scratch_bytes,
        scratch_per_lane=source.layout.scratch_offsets(lambda _: 1)[1],
        callbacks=printer.callbacks if printer.callbacks.functions else None,
        has_effects=bool(graph.calls),
    )


def _best_lanes(source: Translated) -> int:
    varying = source.analysis.varying
    floats = [x.dtype.itemsize for x in varying if x.dtype.kind == "f"]
    # Lanes are counted for the type of float that most of the work is in.
    itemsize = 8 if 2 * floats.count(8) > len(floats) else 4
    shared = source.analysis.size - len(varying)
    # A short step waits on its own results, unless several vectors are under way.
    if source.graph.has_tiles or len(varying) >= 2500:
        vectors = 1
    else:
        vectors = 4 if len(varying) < 1000 else 2
    width = native.vector_bytes() * vectors
    # Writing a row for each path wants as few streams as can be, unless most of the work
    # is done once for all lanes.
    writes_rows = any(x.size > _SHORT_ROW for x in source.layout.outputs)
    if writes_rows and shared < 2 * len(varying):
        width = min(width, CACHE_LINE)
    return width // itemsize
