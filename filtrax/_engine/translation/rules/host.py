"""Calls back into Python, as `jax.debug.print` and `equinox.error_if` make.

Every number crosses as one 64-bit word, whatever its type, so that one function serves
for all calls.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ...graph.graph import Unsupported
from ...graph.nodes import BOOL, Node
from ..arrays import Array, dense, each, in_memory
from ..interpreter import ResultSpec, dtype_of, rule

_WORD = np.dtype(np.uint64)


def _as_word(x: Node) -> Node:
    bits = x if x.dtype == BOOL else x.then("bitcast", f"u{x.dtype.itemsize}")
    return bits.then("convert", _WORD)


def _from_word(word: Node, dtype: np.dtype) -> Node:
    if dtype == BOOL:
        return word.differs(0)
    return word.then("convert", f"u{dtype.itemsize}").then("bitcast", dtype)


def _pieces(flat: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
    return [x.reshape(s) for x, s in zip(np.split(flat, ends), shapes, strict=False)]


@rule("host_call")
def _(
    out: ResultSpec, *operands: Array, function: Callable, is_pure: bool
) -> list[Array]:
    graph = out.graph
    if not graph.has_host:
        raise Unsupported("it calls back into Python, to print or to raise an error")
    if is_pure and all(region.kind != "branch" for region in graph.stack):
        # One call for each path and row would be slower than XLA's one for a batch.
        raise Unsupported("it computes with a callback into Python")
    shapes = [x.shape for x in operands]
    given = [x.dtype for x in operands]
    returned = [dtype_of(aval) for aval in out.avals]

    def on_words(words: np.ndarray) -> np.ndarray:
        pairs = zip(_pieces(words, shapes), given, strict=True)
        arrays = [x.astype(f"u{dtype.itemsize}").view(dtype) for x, dtype in pairs]
        with jax.enable_x64(any(dtype.itemsize == 8 for dtype in given + returned)):
            results = function(*jax.device_put(arrays))
        parts = [
            np.asarray(x, dtype).view(f"u{dtype.itemsize}").ravel()
            for x, dtype in zip(results, returned, strict=True)
        ]
        # The empty piece gives the type, for a function that returns nothing.
        return np.concatenate([words[:0], *parts])

    buffer = graph.buffer(sum(math.prod(aval.shape) for aval in out.avals), _WORD)
    values = [_as_word(node) for x in operands for node in x.nodes.flat]
    graph.call_host(on_words, values, buffer, is_pure)
    words = in_memory(graph, buffer, [buffer.size]).nodes
    parts = zip(_pieces(words, [aval.shape for aval in out.avals]), returned, strict=True)
    return [dense(graph, each(lambda x, t=t: _from_word(x, t), w), t) for w, t in parts]
