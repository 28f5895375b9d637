"""Run a batch in blocks that fit the cache, on every core."""

import dataclasses
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._model.model import prepare
from .._model.times import take
from .._runtime.precision import compiled
from .._runtime.survey import Survey, even_block, survey
from .._runtime.threads import thread_count, threaded_map
from .._runtime.tracing import TRIAL
from .forward import Options, Outcome, one_path, readings_seen
from .setup import Data

_WORK_PER_CALL = 2**14  # Paths times steps: enough to hide a dispatch.
_WORTH_THREADS = 2**20  # Bytes, over all paths and steps.


def execute(data: Data, key: PRNGKeyArray | None, options: Options) -> Outcome:
    if data.ys.ndim == 2:
        return _single(data, key, options)
    paths, steps, _ = data.ys.shape
    found, linear = _survey(data, key, options)
    # A linear model's time goes into writing its output, which XLA spreads by itself.
    large = not linear and paths * steps * found.bytes_per_path > _WORTH_THREADS
    share = math.ceil(paths / (thread_count() if large and found.thread_safe else 1))
    block = even_block(share, found.block)
    if share == paths:
        return _chunk(data, key, np.int32(0), paths, block, options)
    size = (
        even_block(math.ceil(share / block), max(_WORK_PER_CALL // (steps * block), 1))
        * block
    )
    size = min(size, share)
    return _in_threads(
        lambda at: _chunk(data, key, at, size, block, options), paths, size
    )


@compiled
def _single(data: Data, key: PRNGKeyArray | None, options: Options) -> Outcome:
    filter, times, ys, _ = data
    seen = readings_seen(filter, times, ys)
    return one_path(prepare(filter, times), times, ys, seen, key, options)


def _runner(data: Data, key: PRNGKeyArray | None, options: Options) -> Callable:
    """A function of a path's number and, if all paths share them, the readings seen."""
    filter = prepare(data.filter, data.times)

    def run(path: Array, seen: Array | None = None) -> Outcome:
        times, ys = data.times, take(data.ys, path)
        if data.inputs is not None:
            times = dataclasses.replace(times, inputs=take(data.inputs, path))
        seen = readings_seen(filter, times, ys) if seen is None else seen
        own = None if key is None else jax.random.fold_in(key, path)
        return one_path(filter, times, ys, seen, own, options)

    return run


@compiled
def _survey(
    data: Data, key: PRNGKeyArray | None, options: Options
) -> tuple[Survey, bool]:
    found = survey(lambda: jax.vmap(_runner(data, key, options))(jnp.zeros(TRIAL, int)))
    return found, data.filter.model._is_linear(data.times.input(0))


def _starts(paths: int, size: int) -> np.ndarray:
    """The last block overlaps the one before, so that all have one shape."""
    return np.minimum(np.arange(0, paths, size, dtype=np.int32), paths - size)


@compiled
def _chunk(
    data: Data,
    key: PRNGKeyArray | None,
    first: Any,
    size: int,
    block: int,
    options: Options,
) -> Outcome:
    run, ids = _runner(data, key, options), first + jnp.arange(size, dtype=jnp.int32)

    def apart() -> Outcome:
        if block == size:
            return jax.vmap(run)(ids)
        starts = _starts(size, block)
        blocks = jax.lax.map(jax.vmap(run), ids[starts[:, None] + np.arange(block)])
        flat = jax.tree.map(
            lambda x: x.reshape(len(starts) * block, *x.shape[2:]), blocks
        )
        if size % block == 0:
            return flat
        return jax.tree.map(
            lambda x: jnp.concatenate([x[: starts[-1]], x[-block:]]), flat
        )

    if not data.filter.model._is_linear(data.times.input(0)):
        return apart()
    # With the same gaps on every path, a linear model's covariance is computed once.
    seen = jax.vmap(lambda i: readings_seen(data.filter, data.times, take(data.ys, i)))(
        ids
    )
    shared = jnp.all(seen == seen[:1])
    return jax.lax.cond(shared, lambda: jax.vmap(run, (0, None))(ids, seen[0]), apart)


def _in_threads(chunk: Callable[[Any], Outcome], paths: int, size: int) -> Outcome:
    """Each thread copies its chunks straight into place, so the output is written once."""
    lock = threading.Lock()
    whole: list[Any] = []

    def work(first: np.ndarray) -> None:
        part = chunk(np.asarray(first))
        with lock:
            if not whole:
                whole.append(jax.tree.map(lambda x: _aligned(paths, x), part))
        for into, x in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
            into[first : first + size] = x

    # A second thread per core computes while the first waits for fresh memory.
    for _ in threaded_map(work, list(_starts(paths, size)), per_core=2):
        pass
    return jax.device_put(whole[0], may_alias=True)


def _aligned(rows: int, like: Array) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX adopts without a copy."""
    shape = (rows, *like.shape[1:])
    size = math.prod(shape) * like.dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(like.dtype).reshape(shape)
