"""Host memory for results, which JAX adopts without a copy.

Fresh memory costs a page fault for each page, which can take longer than filling it. So
a few large blocks are kept when their arrays die, for the next call of the same shape.
"""

import collections
import contextlib
import ctypes
import math
import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks.memory import check_fits

_ALIGNMENT, _WORTH_ALIGNING = 64, 2**14
_WORTH_KEEPING, _MOST_KEPT = 2**18, 2**28  # Bytes.
_SPARE: collections.deque[np.ndarray] = collections.deque()


def address(array: np.ndarray) -> int:
    if array.flags.writeable and array.size:  # This way is several times as quick.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore
    return array.ctypes.data


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _WORTH_ALIGNING:
        return np.empty(shape, dtype)
    raw = _block(size + _ALIGNMENT)
    skip = -address(raw) % _ALIGNMENT
    if not _WORTH_KEEPING <= size <= _MOST_KEPT:
        return np.ndarray(shape, dtype, raw, skip)
    # Every view keeps this alive.
    lease = (ctypes.c_char * size).from_buffer(raw, skip)  # type: ignore
    weakref.finalize(lease, _keep, raw).atexit = False
    return np.frombuffer(lease, dtype).reshape(shape)  # type: ignore


def _block(size: int) -> np.ndarray:
    # Each call on the deque is atomic, so neither threads nor finalisers need a lock.
    with contextlib.suppress(IndexError):
        for _ in range(len(_SPARE) if size >= _WORTH_KEEPING else 0):
            if len(raw := _SPARE.popleft()) == size:
                return raw
            _SPARE.append(raw)
    return np.empty(size, np.uint8)


def _keep(raw: np.ndarray) -> None:
    _SPARE.append(raw)
    with contextlib.suppress(IndexError):
        while sum(map(len, list(_SPARE))) > _MOST_KEPT:
            _SPARE.popleft()


adopt_small = jax.jit(lambda arrays: arrays)
# With nothing to copy, this runs at once and wakes no other thread.
_adopt_own = jax.jit(lambda arrays: arrays, donate_argnums=0)


def adopt(arrays: PyTree) -> PyTree:
    if sum(x.nbytes for x in jax.tree.leaves(arrays)) < _WORTH_KEEPING:
        return _adopt_own(arrays)  # Its dispatch is the quicker, by far.
    return jax.device_put(arrays, may_alias=True)


def check_results_fit(size: int, paths: int | None, what: str) -> None:
    """`size` is in bytes, for one path."""
    check_fits(
        size * (paths or 1),
        f"{what} of {paths:,} paths" if paths else what,
        "Run fewer paths or rows at a time, or use monte_carlo or Online, which store none.",
    )
