"""A small step that Python calls again and again, such as that of a live filter.

The step itself takes a fraction of a microsecond, so all the time goes on getting there.
Its arrays therefore lie in two fixed blocks of memory, one that it reads and one that it
fills, and a state between steps is a copy of that block as `bytes`.
"""

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .content.traces import Found
from .cpu import calling
from .direct import Direct
from .door import Work
from .primitive.calls import Call, run_now


class _Block:
    """Arrays side by side, each with a first axis for the one path."""

    def __init__(self, like: Sequence[Any]):
        self.kinds = [(x.shape, x.dtype) for x in like]
        self.starts = []
        end = 0
        for x in like:
            self.starts.append(end + -end % x.dtype.itemsize)
            end = self.starts[-1] + x.size * x.dtype.itemsize
        self.memory = memoryview(calling.aligned((end,), np.uint8))
        self.memory[:] = bytes(end)
        self.arrays = [self.array(self.memory, k)[None] for k in range(len(like))]

    def array(self, contents: Any, k: int) -> np.ndarray:
        return np.ndarray(*self.kinds[k], contents, self.starts[k])


class Repeated:
    """`state, flags = function(shared, path, state, *rows)`, on NumPy's arrays.

    It computes what `shared` and its functions did when this was made, whatever happens
    to them later. The flags are one byte each.
    """

    def __init__(
        self,
        function: Callable,
        shared: PyTree,
        state: PyTree,
        rows: Sequence[np.ndarray],
    ):
        leaves, self._structure = jax.tree.flatten(state)
        leaves = [np.asarray(x) for x in leaves]
        self._read = _Block([*leaves, *rows])
        self._rows = [x[0, ...] for x in self._read.arrays[len(leaves) :]]
        own = (self._structure.unflatten(self._read.arrays[: len(leaves)]),)
        work = Work(
            function, _snapshot(shared), (*own, *self._read.arrays[len(leaves) :])
        )
        direct = work.direct(None, calls=math.inf)
        found, run = self._by_xla(work) if direct is None else (direct.found, None)
        flag = np.zeros((), np.uint8)
        self._flags = jax.tree.structure(found.result(iter(lambda: 0, None))[1])
        self._filled = _Block([*leaves, *[flag] * self._flags.num_leaves])
        self._run = run or self._bound(direct)  # type: ignore[arg-type]
        self._size = len(self._filled.memory) - self._flags.num_leaves
        self._state = self._read.memory[: self._size]
        self._following = self._filled.memory[: self._size]
        self._raised = self._filled.memory[self._size :]
        self._calm = bytes(self._flags.num_leaves)
        self._lock = threading.Lock()

    def __call__(self, state: bytes, *rows: Any) -> tuple[bytes, PyTree]:
        """The next state, and the flags, or `None` if none is raised."""
        with self._lock:
            self._state[:] = state
            for slot, row in zip(self._rows, rows):  # noqa: B905
                slot[...] = row
            self._run()
            if self._raised == self._calm:
                return bytes(self._following), None
            flags = self._flags.unflatten(np.array(self._raised))
            return bytes(self._following), flags

    def pack(self, state: PyTree) -> bytes:
        contents = bytearray(self._size)
        for k, leaf in enumerate(jax.tree.leaves(state)):
            self._read.array(contents, k)[...] = leaf
        return bytes(contents)

    def leaf(self, state: bytes, k: int) -> np.ndarray:
        """It cannot be written to."""
        return self._read.array(state, k)

    def unpack(self, state: bytes) -> PyTree:
        leaves = (self.leaf(state, k) for k in range(self._structure.num_leaves))
        return self._structure.unflatten(x.copy() for x in leaves)

    def _bound(self, direct: Direct) -> Callable[[], None]:
        binary = direct.executable.paths
        places = (x.place for x in binary.ports.outputs)
        filled = dict(zip(places, self._filled.arrays, strict=True))
        arrays = calling.operands(binary, direct.inputs())
        arrays += [filled[k] for k in range(len(filled))]
        scratch = calling.aligned((binary.scratch_bytes(),), np.uint8)
        self._held = binary, arrays, scratch  # The call knows only their addresses.
        return functools.partial(
            # With its arguments converted beforehand, a call takes a third of the time.
            ctypes.CFUNCTYPE(None)(binary.address),
            calling.addresses(arrays),
            ctypes.c_void_p(scratch.ctypes.data),
            None,
            ctypes.pointer(ctypes.c_int64()),
            *map(ctypes.c_int64, (0, 0, 1)),
        )

    def _by_xla(self, work: Work) -> tuple[Found, Callable[[], None]]:
        prepared = work.prepared()
        body = prepared.body
        inputs = prepared.inputs()
        is_wide = jax.enable_x64.value
        span = np.array([0, 1], np.uint32)

        def run() -> None:
            fresh = [np.array(x) if isinstance(x, np.ndarray) else x for x in inputs]
            with jax.enable_x64(is_wide):
                results = run_now(Call(body, 1), span, fresh)
            for slot, result in zip(self._filled.arrays, results, strict=True):
                slot[...] = result

        return prepared.found, run


def _snapshot(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)
