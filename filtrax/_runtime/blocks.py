"""Sum a function over paths in blocks, across threads, devices and processes."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree, UInt32

from .precision import compiled
from .progress import progress
from .survey import Survey, even_block, survey
from .threads import thread_count, threaded_map
from .tracing import TRIAL, is_tracing

BlockFunction = Callable[[Any, UInt32[Array, " block"], Bool[Array, " block"]], PyTree]

_AXIS = "devices"
_WORK_PER_CALL = 2**25  # Bytes per path times paths and steps: enough to hide a dispatch.
_BLOCKS_KEPT_FOR_GRADIENTS = 16


class Layout(NamedTuple):
    """One call covers `blocks` blocks of `size` paths on every device of `mesh`."""

    size: int
    blocks: int
    threaded: bool
    mesh: Mesh | None

    @property
    def paths_per_call(self) -> int:
        return self.size * self.blocks * (1 if self.mesh is None else self.mesh.size)


@compiled
def _survey(function: BlockFunction, arguments: PyTree) -> Survey:
    ids = jnp.zeros(TRIAL, jnp.uint32)
    return survey(lambda: function(arguments, ids, ids == 0))


def _lay_out(
    found: Survey, paths: int, steps: int, size: int | None, mesh: Mesh | None
) -> Layout:
    devices = np.ravel(jax.devices() if mesh is None else mesh.devices)
    sharded = len(devices) > 1 or mesh is not None
    threads = thread_count() if found.thread_safe and not sharded else 1
    share = math.ceil(paths / (len(devices) * threads))
    size = even_block(share, found.block) if size is None else min(size, share)
    blocks = math.ceil(share / size)
    if not is_tracing():  # Several calls, so that there is progress to show.
        calls = math.ceil(share * steps * found.bytes_per_path / _WORK_PER_CALL)
        blocks = math.ceil(blocks / calls)
    return Layout(size, blocks, threads > 1, Mesh(devices, (_AXIS,)) if sharded else None)


def sum_over_paths(
    function: BlockFunction,
    arguments: PyTree,
    paths: int,
    steps: int,
    *,
    size: int | None = None,
    mesh: Mesh | None = None,
    label: str | None = None,
) -> PyTree:
    """The sum of `function(arguments, ids, valid)` over blocks that cover all paths.

    The last block repeats the last path, and `valid` is false for the repeats.
    """
    if paths >= 2**31:
        raise ValueError(f"paths must be below 2**31; got {paths}. Use several keys.")
    layout = _lay_out(_survey(function, arguments), paths, steps, size, mesh)
    starts = range(0, paths, layout.paths_per_call)

    def call(start: int) -> PyTree:
        bounds = np.array([start, paths], np.uint32)
        return _sum_on_devices(function, arguments, bounds, layout)

    if is_tracing():
        parts = [call(start) for start in starts]
        return jax.tree.map(lambda *xs: sum(xs[1:], xs[0]), *parts)
    if layout.mesh is not None:
        arguments = _replicate(arguments, layout.mesh)
    parts = threaded_map(call, starts) if layout.threaded else map(call, starts)
    total = like = None
    for like in progress(parts, len(starts), label):
        wide = jax.tree.map(lambda x: np.asarray(x, np.float64), like)
        with np.errstate(invalid="ignore"):
            total = wide if total is None else jax.tree.map(operator.add, total, wide)
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x, y: jnp.asarray(x.astype(y.dtype)), total, like)


def _replicate(tree: PyTree, mesh: Mesh) -> PyTree:
    if mesh.is_multi_process:
        return tree  # Every process passes the same values, and jit replicates them.
    arrays, rest = eqx.partition(tree, eqx.is_array)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return eqx.combine(jax.device_put(arrays, everywhere), rest)


@compiled
def _sum_on_devices(
    function: BlockFunction, arguments: PyTree, bounds: Any, layout: Layout
) -> PyTree:
    if layout.mesh is None:
        return _sum_of_blocks(function, arguments, bounds[0], bounds[1], layout)
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def on_device(arrays: PyTree, bounds: Array) -> PyTree:
        rank = jax.lax.axis_index(_AXIS).astype(jnp.uint32)
        start = bounds[0] + rank * (layout.size * layout.blocks)
        whole = eqx.combine(arrays, rest)
        part = _sum_of_blocks(function, whole, start, bounds[1], layout)
        return jax.lax.psum(part, _AXIS)

    same = PartitionSpec()
    return jax.shard_map(
        on_device, mesh=layout.mesh, in_specs=same, out_specs=same, check_vma=False
    )(arrays, bounds)


def _sum_of_blocks(
    function: BlockFunction, arguments: PyTree, start: Array, stop: Array, at: Layout
) -> PyTree:
    @jax.jit
    def block(first: Array) -> PyTree:
        ids = first + jnp.arange(at.size, dtype=jnp.uint32)
        return function(arguments, jnp.minimum(ids, stop - 1), ids < stop)

    if at.blocks == 1:
        return block(start)
    body = jax.checkpoint(block) if at.blocks > _BLOCKS_KEPT_FOR_GRADIENTS else block
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, start))
    firsts = start + at.size * jnp.arange(at.blocks, dtype=jnp.uint32)
    return jax.lax.scan(
        lambda total, first: (jax.tree.map(jnp.add, total, body(first)), None),
        zero,
        firsts,
    )[0]
