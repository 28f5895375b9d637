"""A binary as a call that XLA makes on every core, inside a user's own program."""

import math
from typing import NoReturn

import jax
import numpy as np

from ..body import Body
from ..kernel import AbstractKernel
from .binary import Binary, binary_of
from .launch import STATE_BYTES, TARGET, Code, LaunchPlan, handler

FEW_PATHS = 2  # These run one after the other.
_WORK_PER_GROUP = 2**18  # Vector operations.


class CpuKernel(AbstractKernel):
    def __init__(self, body: Body, is_alone: bool):
        handler()  # If XLA could not launch it, there is no point in going on.
        self._body = body
        self._widest = binary_of(body, 1 if is_alone else None)
        self._loaded: dict[int, tuple[Binary, Code]] = {}

    def __reduce__(self) -> NoReturn:
        # A compiled program keeps its kernel alive, so pickling the program comes here.
        raise TypeError(
            "This compiled program calls machine code that lives in this process, so it "
            "cannot be pickled. Serialise it with jax.export, or compile it inside "
            '`with fx.engine("xla"):`.'
        )

    @property
    def paths_per_call(self) -> int:
        return self._widest.paths_per_call()

    def takes_long(self, paths: int) -> bool:
        return self._widest.takes_long(paths)

    def _code(self, paths: int) -> tuple[Binary, Code]:
        lanes = self._widest.lanes_for(paths)
        if lanes not in self._loaded:
            is_widest = lanes == self._widest.lanes
            binary = self._widest if is_widest else binary_of(self._body, lanes)
            self._loaded[lanes] = binary, Code(binary.code)
        return self._loaded[lanes]

    def __call__(
        self, span: jax.Array, *inputs: jax.Array, paths: int, is_watched: bool
    ) -> list[jax.Array]:
        binary, code = self._code(paths)
        ports = binary.ports
        shares = binary.shares(paths, _WORK_PER_GROUP)
        plan = LaunchPlan(
            digest=code.digest,
            group_size=shares.size,
            groups=shares.groups,
            threads=shares.threads,
            sum_bytes=8 * ports.entries_summed,
            scratch_bytes=binary.scratch_bytes(),
            is_watched=is_watched,
        )
        arrays = ports.operands(inputs)
        outputs = ports.stacked(paths)
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in outputs]
        table_bytes = 8 * (len(arrays) + len(outputs))
        space = STATE_BYTES + table_bytes + plan.threads * plan.scratch_bytes
        # XLA owns all memory, so even the working space is asked for as a result. Each
        # group of paths has its own row of sums, so that threads never share one.
        results = [
            jax.ShapeDtypeStruct((space,), np.uint8),
            jax.ShapeDtypeStruct((plan.groups, ports.entries_summed), np.float64),
            *(jax.ShapeDtypeStruct(*x) for x in outputs),
        ]
        call = jax.ffi.ffi_call(TARGET, results, has_side_effect=binary.has_effects)
        _, sums, *stacked = call(
            np.array([*plan, *sizes], np.int64), span.astype(np.int64), *arrays
        )
        return ports.results(sums.sum(0), stacked)
