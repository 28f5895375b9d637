"""A workload: contenders that must give one answer, and how they are timed."""

import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

# Builds what is not timed, and returns the call that is. The call's first output is
# the answer to compare. "name/form" names one of several forms of a contender.
Contender = Callable[[], Callable[[], tuple[Any, ...]]]


class Workload(NamedTuple):
    x64: bool
    work: int  # Paths times steps.
    tolerance: float  # On the answer, relative to its largest entry.
    contenders: dict[str, Contender]  # The first is the one that the others must match.


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - start, output


def peak_megabytes() -> float:
    """The high-water mark of this process."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def race(workload: Workload, rounds: int) -> dict[str, float]:
    """Median run times. The contenders take turns, so that all meet the same load."""
    calls = {name: build() for name, build in workload.contenders.items()}
    answers = {name: np.asarray(call()[0]) for name, call in calls.items()}
    expected = next(iter(answers.values()))
    for name, answer in answers.items():
        error = np.abs(answer - expected).max() / np.abs(expected).max()
        if not error <= workload.tolerance:
            raise SystemExit(f"{name} gives another answer: off by {error:.2g}.")
    times = [[timed(call)[0] for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, np.median(times, axis=0).tolist(), strict=True))
