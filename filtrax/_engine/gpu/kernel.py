"""A function of one path as a PTX kernel, which XLA launches as a custom call.

XLA has a built-in call that takes PTX as text, so filtrax needs no CUDA toolkit and no
compiled extension. That call's name and arguments are XLA's own, and are known only to
this file.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks.memory import capacity, check_fits
from ..body import Body
from ..graph.graph import Graph, Unsupported
from ..kernel import AbstractKernel, Translated
from ..limits import LONGEST_GPU_PATH, MOST_NODES
from ..xla.blocks import even_share, in_blocks
from .cards import why_too_old
from .printer import BLOCK, NAME, WARP, GpuPrinter
from .ptx import as_ptx

_TARGET = "__gpu$xla.gpu.ptx"
_MOST_THREADS = 2**18  # About what the largest devices hold at once.
_SHARE_OF_MEMORY = 1 / 16  # For the warps' scratch and sums.
_WORK_PER_THREAD = 2**24  # Operations in one launch, unless a single path takes more.
# CUDA passes 4,096 bytes of addresses. The launch, the scratch and the sums take three.
_MOST_ARRAYS = 4096 // 8 - 3


class GpuKernel(Translated, AbstractKernel):
    def __init__(self, body: Body):
        if cause := why_too_old():
            raise Unsupported(cause, is_expected=True)
        super().__init__(body, Graph(MOST_NODES))
        arrays = len(self.layout.inputs) + len(self.layout.outputs)
        if arrays > _MOST_ARRAYS:
            raise Unsupported(
                f"it takes and returns {arrays} arrays, and a GPU's kernel can be given "
                f"only {_MOST_ARRAYS}. Fewer filters in one study would fit"
            )
        if self.analysis.work > LONGEST_GPU_PATH:
            raise Unsupported(
                f"one path takes {self.analysis.work:.1e} operations, which would keep a "
                "single GPU thread busy for minutes"
            )
        self.printer = GpuPrinter(self.graph, self.analysis, self.layout)
        self._bytes_per_warp = self.printer.scratch_bytes + 8 * self.layout.entries_summed

    @functools.cached_property
    def ptx(self) -> str:
        return as_ptx(self.printer)

    def threads(self, paths: int) -> int:
        """A whole number of blocks, as many as the paths and the device's memory call for."""
        per_block = max(self._bytes_per_warp, 1) * BLOCK // WARP
        check_fits(per_block, "The working space", "Use fewer rows.")
        fitting = max(int(capacity() * _SHARE_OF_MEMORY / per_block), 1)
        return BLOCK * min(math.ceil(paths / BLOCK), _MOST_THREADS // BLOCK, fitting)

    @property
    def paths_per_call(self) -> int:
        """Those of one launch."""
        each = math.ceil(_WORK_PER_THREAD / max(self.analysis.work, 1))
        return self.threads(_MOST_THREADS) * each

    def __call__(
        self, span: jax.Array, *inputs: jax.Array, paths: int, is_watched: bool
    ) -> list[jax.Array]:
        size = even_share(paths, self.paths_per_call)
        return in_blocks(self.body, self._launch, span, inputs, paths, size)

    def _launch(
        self, span: jax.Array, inputs: Sequence[jax.Array], paths: int
    ) -> list[jax.Array]:
        threads = self.threads(paths)
        warps = math.ceil(paths / WARP)
        pairs = zip(self.layout.inputs, self.ports.operands(inputs), strict=True)
        arrays = [_by_warp(x, warps) if b.role == "mapped" else x for b, x in pairs]
        # Scratch and sums belong to the warps that run at once, and outputs to all paths.
        running = threads // WARP
        shapes = [
            ((max(running * self.printer.scratch_bytes, 1),), np.uint8),
            ((running, self.layout.entries_summed), np.float64),
            *(((warps, b.size, WARP), b.dtype) for b in self.layout.outputs),
        ]
        results = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in shapes]
        launch = jnp.append(span.astype(np.int64), threads)
        _, sums, *outputs = self.run([launch, *arrays], results, threads)
        stacked = [
            x.swapaxes(1, 2).reshape(warps * WARP, *shape[1:])[:paths]
            for x, (shape, _) in zip(outputs, self.ports.stacked(paths), strict=True)
        ]
        return self.ports.results(sums.sum(0), stacked)

    def run(
        self,
        operands: Sequence[jax.Array],
        results: Sequence[jax.ShapeDtypeStruct],
        threads: int,
    ) -> Sequence[jax.Array]:
        """XLA passes the operands and then the results (xla/service/gpu/kernel_call.h)."""
        sizes = {"grid_x": threads // BLOCK, "block_x": BLOCK, "shared_mem_bytes": 0}
        sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
        settings = {name: np.int32(size) for name, size in sizes.items()}
        call = jax.ffi.ffi_call(_TARGET, results)
        return call(
            *operands, name=NAME, kernel_type="ptx", kernel_data=self.ptx, **settings
        )


def _by_warp(x: jax.Array, warps: int) -> jax.Array:
    """From [path][entry] to [warp][entry][thread]."""
    flat = jnp.pad(x.reshape(len(x), -1), ((0, warps * WARP - len(x)), (0, 0)))
    return flat.reshape(warps, WARP, -1).swapaxes(1, 2)
