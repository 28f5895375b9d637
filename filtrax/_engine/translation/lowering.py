"""From the jaxpr of one path to a graph with buffers for its inputs and outputs."""

import gc
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..graph.graph import Graph, Unsupported
from ..graph.nodes import INDEX, Buffer
from ..jaxprs.reading import ClosedJaxpr, read, shape_of_type
from ..jaxprs.rewriting import in_plain_primitives
from . import rules
from .arrays import Array, dense, in_memory, write
from .interpreter import KEY, RULES, dtype_of, evaluate
from .sparse_gradients import SparseSum, is_large_zero, readable

__all__ = ["RULES", "Translation", "rules", "translate"]


class Translation(NamedTuple):
    graph: Graph
    inputs: list[Buffer]
    outputs: list[Buffer]


def translate(
    graph: Graph, jaxpr: ClosedJaxpr, mapped: Sequence[bool], summed: Sequence[bool]
) -> Translation:
    """The jaxpr's last argument is the path's number.

    A `mapped` input differs from path to path. A `summed` output is added up over them.
    """
    *avals, number = jaxpr.in_avals
    if any(dtype_of(x) == KEY and x.dtype != KEY for x in jaxpr.out_avals):
        raise Unsupported("it returns random keys")
    inputs = []
    arrays = []
    for aval, is_own in zip(avals, mapped, strict=True):
        shape = shape_of_type(aval)
        role = "mapped" if is_own else "input"
        inputs.append(graph.buffer(math.prod(shape), dtype_of(aval), role))
        arrays.append(in_memory(graph, inputs[-1], shape))
    path = graph.source("path", INDEX).then("convert", number.dtype)
    arrays.append(dense(graph, path, number.dtype))
    collecting = gc.isenabled()
    gc.disable()  # Searching a growing graph for garbage would take a third of the time.
    try:
        with np.errstate(all="ignore"):  # Constants may overflow, as they do on XLA.
            results = evaluate(graph, read(in_plain_primitives(jaxpr)), arrays)
            outputs = [
                _deliver(graph, *pair) for pair in zip(results, summed, strict=True)
            ]
    finally:
        graph.routines.clear()
        if collecting:
            gc.enable()
    return Translation(graph, inputs, outputs)


def _deliver(graph: Graph, array: Array, is_summed: bool) -> Buffer:
    """The buffer in which the caller finds this result."""
    own = array.buffer
    role = "sum" if is_summed else "output"
    if own and own.role == "rows" and own.region is graph.root and not own.is_read:
        own.role = role  # The loop that fills it writes straight to the result.
        return own
    buffer = graph.buffer(array.size, array.dtype, role)
    if is_summed and isinstance(array, SparseSum):
        array.add_into(buffer)
    elif not (is_summed and is_large_zero(array)):
        write(readable(array), buffer)
    return buffer
