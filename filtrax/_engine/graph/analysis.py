"""Which parts of a graph the results need, and which differ from path to path.

The translator builds freely, and leaves dead nodes and abandoned loops behind. Printers
write only what is live. A value that all paths share is computed once, as a scalar, and
only one that varies takes a vector.
"""

from collections.abc import Iterator
from typing import NamedTuple

from .graph import Graph
from .nodes import Buffer, ControlRegion, HostCall, Node, Store

Item = Node | Store | HostCall | ControlRegion | Buffer


class Analysis(NamedTuple):
    live: set[Item]
    varying: set[Node | Buffer]
    size: int  # Operations in the code.
    work: int  # Operations that one path runs.


def analyse(graph: Graph) -> Analysis:
    live: set[Item] = set()
    pending: list[Item] = [b for b in graph.buffers if b.role in ("output", "sum")]
    pending += [call for call in graph.calls if _is_kept(call.region)]
    while pending:
        item = pending.pop()
        if item not in live:
            live.add(item)
            pending.extend(_needs(item))
    items = list(_in_order(graph.root, live, 1))
    varying = _varying([item for item, _ in items])
    return Analysis(live, varying, len(items), sum(trips for _, trips in items))


def _needs(item: Item) -> list[Item]:
    if isinstance(item, Node):
        read = [item.value.buffer] if item.op == "load" else []
        return [*item.args, item.region, *read]
    if isinstance(item, Store):
        return [item.offset, *item.values, item.region]
    if isinstance(item, HostCall):
        return [item.condition, *item.values, item.buffer, item.region]
    if isinstance(item, Buffer):
        return [store for store in item.stores if _is_kept(store.region)]
    return [x for x in (item.condition, item.parent) if x is not None]


def _is_kept(region: ControlRegion) -> bool:
    """Whether neither it nor any region around it was thrown away."""
    if region.parent is None:
        return True
    return region.condition is not None and _is_kept(region.parent)


def _in_order(
    region: ControlRegion, live: set[Item], trips: int
) -> Iterator[tuple[Node | Store | HostCall, int]]:
    """Each live item, and how often one path runs it."""
    for item in (x for x in region.items if x in live):
        if isinstance(item, ControlRegion):
            yield from _in_order(item, live, trips * item.trips)
            yield from ((node, 0) for node in item.results.values() if node in live)
        else:
            yield item, trips


def _varying(items: list[Node | Store | HostCall]) -> set[Node | Buffer]:
    varying: set = set()
    while True:  # A loop's carry may turn out to vary only on a later pass.
        before = len(varying)
        for item in items:
            if isinstance(item, HostCall):
                varying.add(item.buffer)
            elif isinstance(item, Store):
                # Paths that write to different places each need a copy. A sum has only
                # one.
                scattered = item.offset in varying and item.buffer.role != "sum"  # type: ignore[union-attr]
                if scattered or not varying.isdisjoint(item.values):
                    varying.add(item.buffer)
            elif item.op == "path" or (item.op == "load" and _differs(item, varying)):
                varying.add(item)
            # "any" looks across the lanes, so all of them get one answer.
            elif item.op != "any" and not varying.isdisjoint(item.args):
                varying.add(item)
        if len(varying) == before:
            return varying


def _differs(load: Node, varying: set) -> bool:
    return load.value.buffer in varying or load.value.buffer.role == "mapped"
