"""Which parts of a graph the results need, and which differ from path to path."""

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
        return [*item.args, item.region, *(item.value[:1] if item.op == "load" else ())]
    if isinstance(item, Store):
        return [item.offset, *item.values, item.region]
    if isinstance(item, HostCall):
        return [item.condition, *item.values, item.buffer, item.region]
    if isinstance(item, Buffer):
        return [store for store in item.stores if _is_kept(store.region)]
    return [x for x in (item.condition, item.parent) if x is not None]


def _is_kept(region: ControlRegion) -> bool:
    return region.parent is None or (
        region.condition is not None and _is_kept(region.parent)
    )


def _in_order(
    region: ControlRegion, live: set[Item], trips: int
) -> Iterator[tuple[Node | Store | HostCall, int]]:
    for item in region.items:
        if item in live and isinstance(item, ControlRegion):
            yield from _in_order(item, live, trips * item.trips)
            yield from ((node, 0) for node in item.results.values() if node in live)
        elif item in live and not isinstance(item, ControlRegion):
            yield item, trips


def _varying(items: list[Node | Store | HostCall]) -> set[Node | Buffer]:
    varying: set = set()
    while True:  # A loop's carry may turn out to vary only on a later pass.
        before = len(varying)
        for item in items:
            if isinstance(item, HostCall):
                varying.add(item.buffer)
            elif isinstance(item, Store):
                scattered = item.offset in varying and item.buffer.role != "sum"  # type: ignore[union-attr]
                if scattered or not varying.isdisjoint(item.values):
                    varying.add(item.buffer)
            elif item.op == "path" or (item.op == "load" and _differs(item, varying)):
                varying.add(item)
            elif item.op != "any" and not varying.isdisjoint(item.args):
                varying.add(item)
        if len(varying) == before:
            return varying


def _differs(load: Node, varying: set) -> bool:
    return load.value[0] in varying or load.value[0].role == "mapped"
