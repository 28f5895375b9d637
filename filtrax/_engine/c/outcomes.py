"""Which whole numbers an output can hold, such as the codes of the failures in a step.

A code is built from constants by choices, so the set is found by following those back.
Anything else is beyond this reasoning, and then the answer is that any number may come.
"""

from ..graph.nodes import BOOL, Buffer, Node

_CHOICES = {"select": slice(1, None), "result": slice(1), "carry": slice(None)}


def outcomes(output: Buffer) -> set[int] | None:
    """Apart from what the code is given as an input, and passes on."""
    found: set[int] = set()
    pending: list[Node] = [x for store in output.stores for x in store.values]
    visited: set[Node] = set()
    while pending:
        node = pending.pop()
        if node in visited:
            continue
        visited.add(node)
        if node.op == "constant":
            found.add(int(node.value))
        elif node.dtype == BOOL:
            found |= {0, 1}
        elif node.op in _CHOICES:
            pending += node.args[_CHOICES[node.op]]
        elif node.op in ("convert", "min", "max") and node.args[0].dtype.kind != "f":
            pending += node.args
        elif node.op == "load" and node.value.buffer.contents is None:
            stores = node.value.buffer.stores
            if any(getattr(store, "adds", True) for store in stores):
                return None
            pending += [x for store in stores for x in store.values]
        else:
            return None
    return found
