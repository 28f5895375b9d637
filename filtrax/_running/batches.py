"""Run a batch in blocks that fit the cache, on every core."""

import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._model.model import prepare
from .._runtime.blocks import block_size
from .._runtime.precision import compiled
from .._runtime.threads import on_cpu, thread_count, threaded_map
from .._runtime.tracing import is_tracing
from .forward import Options, Outcome, many_paths, one_path, readings_seen
from .setup import Data, state_bytes

_WORTH_SPLITTING = 2**20  # Bytes of state, over all paths and steps.


def execute(data: Data, key: PRNGKeyArray | None, options: Options) -> Outcome:
    if data.ys.ndim == 2:
        return _single(data, key, options)
    paths, per_path = len(data.ys), state_bytes(data.filter, data.times)
    size = paths
    if on_cpu() and paths * len(data.times) * per_path > _WORTH_SPLITTING:
        threads = thread_count()
        blocks = threads * math.ceil(paths / threads / block_size(4 * per_path))
        size = math.ceil(paths / blocks)
    if size == paths or is_tracing():
        return _in_turn(data, key, size, options)
    return _in_threads(data, key, size, options)


def _starts(paths: int, size: int) -> np.ndarray:
    """The last block overlaps the one before, so that all have one shape."""
    return np.minimum(np.arange(0, paths, size, dtype=np.int32), paths - size)


@compiled
def _single(data: Data, key: PRNGKeyArray | None, options: Options) -> Outcome:
    filter, times, ys, _ = data
    seen = readings_seen(filter, times, ys)
    return one_path(prepare(filter, times), times, ys, seen, key, options)


@compiled
def _block(
    data: Data, key: PRNGKeyArray | None, first: Any, size: int, options: Options
) -> Outcome:
    filter, times = prepare(data.filter, data.times), data.times
    ys, inputs = jax.tree.map(
        lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), (data.ys, data.inputs)
    )
    keys = None
    if key is not None:
        ids = first + jnp.arange(size, dtype=jnp.int32)
        keys = jax.vmap(lambda i: jax.random.fold_in(key, i))(ids)
    return many_paths(filter, times, ys, inputs, keys, options)


@compiled
def _in_turn(
    data: Data, key: PRNGKeyArray | None, size: int, options: Options
) -> Outcome:
    paths = len(data.ys)
    if size == paths:
        return _block(data, key, np.int32(0), size, options)
    starts = _starts(paths, size)
    blocks = jax.lax.map(lambda first: _block(data, key, first, size, options), starts)

    def join(x: Array) -> Array:
        flat = x.reshape(-1, *x.shape[2:])
        if len(flat) == paths:
            return flat
        return jnp.concatenate([flat[: starts[-1]], x[-1]])

    return jax.tree.map(join, blocks)


def _in_threads(
    data: Data, key: PRNGKeyArray | None, size: int, options: Options
) -> Outcome:
    """Each thread copies its blocks straight into place, so the output is written once."""
    paths, lock = len(data.ys), threading.Lock()
    whole: list[Any] = []

    def work(first: np.ndarray) -> None:
        block = _block(data, key, np.asarray(first), size, options)
        with lock:
            if not whole:
                whole.append(jax.tree.map(lambda x: _aligned(paths, x), block))
        for into, x in zip(*map(jax.tree.leaves, (whole, block)), strict=True):
            into[first : first + size] = x

    for _ in threaded_map(work, list(_starts(paths, size))):
        pass
    return jax.device_put(whole[0], may_alias=True)


def _aligned(rows: int, like: Array) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX adopts without a copy."""
    shape = (rows, *like.shape[1:])
    size = math.prod(shape) * like.dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(like.dtype).reshape(shape)
