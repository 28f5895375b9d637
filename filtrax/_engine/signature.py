"""A tree's arrays apart from all else about it, by which compiled code is remembered."""

import collections
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks.tracing import is_tracing

_T = TypeVar("_T")
_ARRAYS = (np.ndarray, np.generic, jax.Array)
_KEPT = 96
_RECENT: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_LOCK = threading.Lock()


class Signature(NamedTuple):
    structure: Any
    others: tuple[Any, ...]  # Each leaf that is no array, with its type; else None.
    avals: tuple[tuple, ...]  # Each array's shape, type, and whether that is weak.

    def fill(self, arrays: Sequence[Any]) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten(
            next(rest) if x is None else x[0] for x in self.others
        )

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [
            jax.ShapeDtypeStruct(shape, _canonical(dtype), weak_type=weak)
            for shape, dtype, weak in self.avals
        ]


def _canonical(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def take_apart(tree: PyTree) -> tuple[list[Any], Signature]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for x in leaves:
        is_array = isinstance(x, _ARRAYS)
        others.append(None if is_array else (x, type(x)))
        if is_array:
            arrays.append(x)
    avals = tuple([(x.shape, x.dtype, getattr(x, "weak_type", False)) for x in arrays])
    return arrays, Signature(structure, tuple(others), avals)


def remembered(key: Hashable, build: Callable[[], _T]) -> _T:
    """The most recently used results are kept. Older ones are freed, code and all."""
    settings = (jax.enable_x64.value, jax.threefry_partitionable.value)
    key = (key, settings, jax.default_prng_impl.value)
    with _LOCK:
        if key in _RECENT:
            _RECENT.move_to_end(key)
            return _RECENT[key]
    value = build()
    with _LOCK:
        _RECENT[key] = value
        while len(_RECENT) > _KEPT:
            _RECENT.popitem(last=False)
    return value


def from_shapes(function: Callable[[PyTree], _T], tree: PyTree) -> _T:
    """A fact that follows from a tree's shapes alone, worked out once for each signature."""
    signature, found = take_apart(tree)[1], []

    def look() -> _T:
        jax.eval_shape(
            lambda arrays: found.append(function(signature.fill(arrays))),
            signature.shapes,
        )
        return found[0]

    return look() if is_tracing() else remembered((function, signature), look)
