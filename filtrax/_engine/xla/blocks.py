"""A body under `vmap`, a block of paths at a time.

One `vmap` over all paths would need memory for all of them, and would leave the cache at
every operation. Blocks keep memory flat in the number of paths.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..body import Body
from ..jaxprs.rewriting import without_conditionals
from ..linear import Arrays
from .block_size import TRIAL, even_block, footprint_of

_WORK_PER_CALL = 2**25  # Bytes that the steps of all its paths pass over.


class Blocks:
    def __init__(self, body: Body, on_cpu: bool):
        if not on_cpu:  # There a conditional makes the host wait for the device.
            body = dataclasses.replace(body, jaxpr=without_conditionals(body.jaxpr))
        self.body = body
        pairs = zip(body.inputs, body.mapped, strict=True)
        shapes = [
            jax.ShapeDtypeStruct((TRIAL,) * own + x.shape, x.dtype) for x, own in pairs
        ]
        numbers = jax.ShapeDtypeStruct((TRIAL,), np.uint32)
        self._footprint = footprint_of(
            jax.make_jaxpr(self._together)(shapes, numbers), on_cpu
        )
        # Under `vmap`, a print is written out once for every path.
        self._most = body.block or (1 if body.jaxpr.effects else self._footprint.block)
        self.suits_threads = on_cpu and self._footprint.thread_safe

    @property
    def paths_per_call(self) -> int:
        return self._most * math.ceil(_WORK_PER_CALL / self._footprint.work / self._most)

    def _together(self, inputs: Arrays, numbers: jax.Array) -> list[jax.Array]:
        mapped = (*self.body.mapped, True)
        arrays = [*inputs, numbers]
        if len(numbers) > 1:
            return jax.vmap(self.body, [0 if own else None for own in mapped])(*arrays)
        # Without `vmap`, a `cond` stays a branch and does not work out both sides.
        alone = (x[0] if own else x for x, own in zip(arrays, mapped, strict=True))
        return [jnp.asarray(x)[None] for x in self.body(*alone)]

    def __call__(
        self, span: jax.Array, *inputs: jax.Array, paths: int, is_watched: bool
    ) -> list[jax.Array]:
        most = self._most
        size = min(most, paths) if self.body.block else even_block(paths, most)
        self._footprint.check_fits(size)
        return in_blocks(self.body, self._block, span, inputs, paths, size)

    def _block(self, span: jax.Array, inputs: Arrays, paths: int) -> list[jax.Array]:
        numbers, counts = numbers_of(span, paths)

        def total(x: jax.Array) -> jax.Array:
            mask = counts.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.where(mask, x, jnp.zeros((), x.dtype)).sum(0).astype(x.dtype)

        pairs = zip(self._together(inputs, numbers), self.body.summed, strict=True)
        return [total(x) if is_summed else x for x, is_summed in pairs]


def even_share(paths: int, most: int) -> int:
    """The size of the fewest equal pieces that each hold at most so many paths."""
    return math.ceil(paths / math.ceil(paths / most))


def numbers_of(span: jax.Array, paths: int) -> tuple[jax.Array, jax.Array]:
    """Each path's number, and whether it counts. Spare paths repeat the last one."""
    numbers = span[0] + jnp.arange(paths, dtype=np.uint32)
    return jnp.minimum(numbers, span[1] - 1), numbers < span[1]


def in_blocks(
    body: Body,
    block: Callable[[jax.Array, Arrays, int], list[jax.Array]],
    span: jax.Array,
    inputs: Arrays,
    paths: int,
    size: int,
) -> list[jax.Array]:
    """Join up `block(span, inputs, size)`. The last block's span may hold fewer paths."""

    def one(first: jax.Array) -> list[jax.Array]:
        rows = first + jnp.arange(size, dtype=np.uint32)
        own = [
            x.at[rows].get(mode="clip") if is_mapped else x
            for x, is_mapped in zip(inputs, body.mapped, strict=True)
        ]
        ends = span[0] + first + np.array([0, size], np.uint32)
        return block(jnp.minimum(ends, span[1]), own, size)

    if size == paths:
        return block(span, inputs, size)
    summed = {k for k, is_summed in enumerate(body.summed) if is_summed}

    # Sums are carried and the other results are stacked, each under its number.
    def step(sums: dict[int, jax.Array], first: jax.Array) -> tuple[dict, dict]:
        results = dict(enumerate(one(first)))
        return {k: x + results.pop(k) for k, x in sums.items()}, results

    zeros = {k: jnp.zeros(body.outputs[k].shape, body.outputs[k].dtype) for k in summed}
    firsts = size * jnp.arange(math.ceil(paths / size), dtype=np.uint32)
    sums, stacks = jax.lax.scan(step, zeros, firsts)
    stacks = {
        k: x.reshape(len(firsts) * size, *x.shape[2:])[:paths] for k, x in stacks.items()
    }
    return [(sums | stacks)[k] for k in range(len(body.summed))]
