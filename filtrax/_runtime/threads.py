"""Use every core of one CPU device, which XLA does poorly inside a time loop."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from .tracing import is_tracing

_In = TypeVar("_In")
_Out = TypeVar("_Out")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def thread_count() -> int:
    """How many compiled calls are worth running at once."""
    if is_tracing() or not on_cpu():
        return 1
    setting = os.environ.get("FILTRAX_THREADS")
    if setting is not None:
        if not setting.isdigit() or int(setting) < 1:
            raise ValueError(
                f"FILTRAX_THREADS must be a positive integer; got {setting!r}."
            )
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threaded_map(
    function: Callable[[_In], _Out], items: Sequence[_In], per_core: int = 1
) -> Iterator[_Out]:
    """`map`, in order, over threads. Compiled calls release the interpreter's lock."""
    threads = min(per_core * thread_count(), len(items))
    if threads == 1:
        yield from map(function, items)
        return
    x64 = jax.enable_x64.value

    def work(item: _In) -> _Out:
        with jax.enable_x64(x64):  # JAX's context managers are local to a thread.
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
