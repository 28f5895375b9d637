"""Use every core of one CPU device."""

import collections
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

_In = TypeVar("_In")
_Out = TypeVar("_Out")


def default_platform() -> str:
    """By the name that lowering rules are registered under."""
    if on_cpu():
        return "cpu"
    # JAX calls AMD's and Intel's cards "gpu" too. Only the version tells them apart.
    is_cuda = "cuda" in jax.devices()[0].client.platform_version.lower()
    return "cuda" if is_cuda else "other"


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def thread_count() -> int:
    setting = os.environ.get("FILTRAX_THREADS")
    if setting is not None:
        if not setting.isdigit() or int(setting) < 1:
            raise ValueError(
                f"FILTRAX_THREADS must be a positive integer; got {setting!r}."
            )
        return int(setting)
    # A container or a scheduler may allow fewer cores than the machine has.
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threaded_map(
    function: Callable[[_In], _Out],
    items: Sequence[_In],
    cancel: Callable[[], None] = lambda: None,
) -> Iterator[_Out]:
    """`map`, in order, over threads. Compiled calls release the interpreter's lock.

    Only a few items are under way at once, so memory does not grow with their number.
    JAX's settings are local to a thread, so `function` must be compiled already. `cancel`
    makes the calls that are under way return, when their results are no longer wanted.
    """
    threads = min(thread_count(), len(items))
    waiting = iter(items)
    with ThreadPoolExecutor(threads) as pool:
        first = itertools.islice(waiting, 4 * threads)
        running = collections.deque(pool.submit(function, item) for item in first)
        try:
            while running:
                result = running[0].result()
                running.popleft()
                for item in itertools.islice(waiting, 1):
                    running.append(pool.submit(function, item))
                yield result
        finally:
            if running:
                cancel()
            pool.shutdown(cancel_futures=True)
