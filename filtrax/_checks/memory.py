"""Refuse at once a request that cannot fit.

Linux grants an allocation that is too large, and kills the process later, when the pages
are touched. Nothing can catch that, so sizes are checked before anything is made.
"""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import equinox as eqx
import jax
import psutil
from jaxtyping import PyTree


@functools.cache
def capacity() -> float:
    """Bytes on one device, or what this machine, its container or its job allows."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    installed = psutil.virtual_memory().total
    return min([installed, *control_group_limits(Path("/")), *_scheduler_limits()])


def control_group_limits(root: Path) -> Iterator[int]:
    """Of this process's group and all above it, in both versions of Linux's cgroups."""
    membership = root / "proc/self/cgroup"
    mount = root / "sys/fs/cgroup"
    lines = membership.read_text().splitlines() if membership.exists() else []
    for name in {"/", *(line.split(":", 2)[-1] for line in lines)}:
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            for file in (
                mount / folder / "memory.max",
                mount / "memory" / folder / "memory.limit_in_bytes",
            ):
                # A file may be missing, or say "max".
                with contextlib.suppress(OSError, ValueError):
                    yield int(file.read_text())


def _scheduler_limits() -> Iterator[int]:
    """SLURM's allowance, and those of `ulimit`, which other schedulers set."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdigit() else 0

    megabytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    if megabytes:
        yield megabytes * 2**20
    with contextlib.suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft, _ = resource.getrlimit(kind)
            if soft > 0:  # No limit is -1.
                yield soft


def size_in_bytes(tree: PyTree) -> int:
    """The size of a tree of arrays, or of their shapes."""
    return sum(
        math.prod(x.shape) * x.dtype.itemsize
        for x in jax.tree.leaves(tree)
        if eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct)
    )


def check_draws_fit(draws: int, one: PyTree) -> None:
    """For paths that are each as large as `one`. Call it before anything is made for each."""
    check_fits(draws * size_in_bytes(one), f"{draws:,} draws", "Draw fewer at a time.")


def check_fits(size: float, what: str, alternative: str) -> None:
    if size > capacity():
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB of memory, and there are "
            f"{capacity() / 1e9:.3g} GB. {alternative}"
        )
