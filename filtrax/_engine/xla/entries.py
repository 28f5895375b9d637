"""A graph as XLA's operations on vectors, with one entry for each path.

A GPU launches a kernel for each group of operations that XLA can fuse, and waits for the
host at each conditional. Written entry by entry, a step fuses into a few kernels. Both
sides of every branch are worked out, so nothing waits.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks.memory import capacity, check_fits
from ..body import Body
from ..graph.graph import Graph, Unsupported
from ..graph.nodes import ControlRegion
from ..kernel import AbstractKernel, Translated
from ..limits import MOST_FUSED_NODES
from .blocks import even_share, in_blocks, numbers_of
from .evaluation import Evaluation

_MOST_PATHS = 2**20  # In one block.
_SHARE_OF_MEMORY = 1 / 16  # For one block.
_WORK_PER_CALL = 2**38  # Operations, between two steps of a progress bar.


class Entries(Translated, AbstractKernel):
    def __init__(self, body: Body):
        super().__init__(body, Graph(MOST_FUSED_NODES, has_libm=True))
        if any(map(_is_too_slow, self.analysis.live)):
            raise Unsupported("its step loops over the entries of a large array")
        kept = [*self.layout.scratch, *self.layout.outputs]
        # Rows are gathered and then put in place, so they are held twice.
        stored = 2 * sum(b.size * b.dtype.itemsize for b in kept)
        self._bytes = 8 * self.analysis.size + stored
        fitting = int(capacity() * _SHARE_OF_MEMORY / max(self._bytes, 1))
        self._most = min(max(fitting, 1), _MOST_PATHS)

    @property
    def paths_per_call(self) -> int:
        blocks = math.ceil(_WORK_PER_CALL / self._most / max(self.analysis.work, 1))
        return self._most * blocks

    def __call__(
        self, span: jax.Array, *inputs: jax.Array, paths: int, is_watched: bool
    ) -> list[jax.Array]:
        size = min(self.body.block or even_share(paths, self._most), paths)
        check_fits(
            size * self._bytes,
            f"Moving {size:,} paths at a time",
            "Use fewer rows, or a smaller block_size.",
        )
        return in_blocks(self.body, self._block, span, inputs, paths, size)

    def _block(
        self, span: jax.Array, inputs: Sequence[jax.Array], paths: int
    ) -> list[jax.Array]:
        run = Evaluation(self.analysis, *numbers_of(span, paths))
        operands = self.ports.operands(inputs)
        for buffer, x in zip(self.layout.inputs, operands, strict=True):
            if x.dtype != buffer.dtype:  # The two words of a key become one entry.
                x = jax.lax.bitcast_convert_type(x, buffer.dtype)
            x = jnp.asarray(x)
            is_mapped = buffer.role == "mapped"
            run.memory[buffer] = x.reshape(paths, -1).T if is_mapped else x.ravel()
        run.write(run.region(self.graph.root))
        outputs = zip(self.layout.outputs, self.ports.stacked(paths), strict=True)
        sums = [run.contents(b).astype(np.float64) for b in self.layout.sums]
        return self.ports.results(
            jnp.concatenate([np.zeros(0), *sums]),
            [run.contents(b).T.reshape(shape) for b, (shape, _) in outputs],
        )


def _is_too_slow(item: object) -> bool:
    """A loop over entries launches kernels for each, which is bearable only once in a run."""
    if not isinstance(item, ControlRegion) or not item.is_over_entries:
        return False
    outer = item.parent
    while outer is not None and outer.kind != "loop":
        outer = outer.parent
    return outer is not None
