"""Call a binary from Python, on NumPy's arrays.

XLA would compile a small program around the kernel for every new shape. A plain call needs
nothing that XLA offers, so it goes round it, and shares the paths out over threads itself.
"""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._display.progress import progress
from ..lengths import at_length
from ..threads import threaded_map
from .binary import Binary

# paths(arrays, scratch, sums, control, the first path's number, first, stop)
PATHS = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 3)
_WORK_PER_GROUP = 2**20  # Vector operations. Python's threads are slow to wake.
_ALIGNMENT = 64  # Bytes. JAX can then take an array over without copying it.


def run(
    binary: Binary,
    inputs: Sequence[Any],
    paths: int,
    rows: int = 0,
    label: str | None = None,
) -> list[np.ndarray]:
    """The body's outputs over so many paths. `label` names a progress bar."""
    ports = binary.ports
    arrays = operands(binary, inputs, rows)
    stacked = [aligned(*x) for x in ports.stacked(paths, rows)]
    table = addresses([*arrays, *stacked])
    cancelled = ctypes.c_int64()
    function = functools.partial(PATHS(binary.address), table)
    entries = at_length(ports.entries_summed, rows)
    size = binary.paths_per_call(rows)

    def piece(start: int) -> np.ndarray:
        """The sums over as many paths as take about a second."""
        stop = min(start + size, paths)
        shares = binary.shares(stop - start, _WORK_PER_GROUP, rows)
        sums = np.zeros((shares.groups, entries))
        address = sums.ctypes.data
        waiting = iter(range(shares.groups))  # Each thread takes the next that is left.

        def work(_: int) -> None:
            scratch = aligned((binary.scratch_bytes(rows),), np.uint8)
            space = scratch.ctypes.data
            for group in waiting:
                first = start + group * shares.size
                past = min(first + shares.size, stop)
                own = address + 8 * entries * group
                function(space, own, ctypes.addressof(cancelled), 0, first, past)

        # Python hears Ctrl-C only while the main thread waits, and not while it works.
        if shares.threads == 1 and not binary.takes_long(paths, rows):
            work(0)
        else:
            list(threaded_map(work, range(shares.threads), cancel))
        return sums.sum(0)

    def cancel() -> None:
        cancelled.value = 1

    starts = range(0, paths, size)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = sum(progress(map(piece, starts), len(starts), label))
        return ports.results(sums, stacked, rows)


def operands(binary: Binary, inputs: Sequence[Any], rows: int = 0) -> list[np.ndarray]:
    arrays = map(np.asarray, binary.ports.operands([*inputs, np.int64(rows)]))
    return [x if x.flags.c_contiguous and x.flags.aligned else x.copy() for x in arrays]


def addresses(arrays: Sequence[np.ndarray]) -> ctypes.Array:
    return (ctypes.c_void_p * len(arrays))(*[x.ctypes.data for x in arrays])


def aligned(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """As `np.empty`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    space = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, space, -space.ctypes.data % _ALIGNMENT)
