"""Refuse at once a request that cannot fit."""

import functools
import math
import os
from pathlib import Path

import equinox as eqx
import jax
from jaxtyping import PyTree


@functools.cache
def _capacity() -> float:
    """Bytes on one device, or in this machine or its container."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [2.0**40]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def size_in_bytes(tree: PyTree) -> int:
    """The size of a tree of arrays, or of their shapes."""
    return sum(
        math.prod(x.shape) * x.dtype.itemsize
        for x in jax.tree.leaves(tree)
        if eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct)
    )


def check_fits(size: float, what: str, alternative: str) -> None:
    if size > _capacity():
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB of memory, and there are "
            f"{_capacity() / 1e9:.3g} GB. {alternative}"
        )
