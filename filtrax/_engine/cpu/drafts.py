"""Spend on compiling what the work is worth.

LLVM takes about 70 µs to optimise each operation, and a tenth of that to write a draft, in
which values live in memory and not in registers. A draft runs two to eight times as slowly.
So it answers first when a large program is to run only briefly, as for a hundred rows of
thirty states.

The choice follows from the call alone, and never from what was compiled before. A draft
rounds differently, and the same call must always give the same bits.
"""

import math
from typing import NamedTuple

import jax

from ..lengths import at_length
from ..limits import LEAST_DRAFTED, MOST_DRAFT_ROUNDS, SLOW_TO_OPTIMISE


class Load(NamedTuple):
    """How much some code is to be run.

    Attributes:
        calls: How many calls like this one are expected, as in an optimiser's loop.
    """

    paths: int
    rows: int
    calls: float = 1


# For a live filter, or inside a user's own `jit`, nobody knows when the calls will end.
UNENDING = Load(paths=1, rows=1, calls=math.inf)
# Work that is done once in each call, whatever its size. No optimised form is ever needed.
ONCE = Load(paths=1, rows=1, calls=0)


def wants_draft(load: Load, size: int, work: int, lanes: int) -> bool:
    """For code of `size` operations, of which one group of lanes runs `work`."""
    if is_drafting_always():
        return True
    rounds = math.ceil(load.paths / lanes) * at_length(work, load.rows) / max(size, 1)
    if load is ONCE:
        return rounds <= MOST_DRAFT_ROUNDS
    most = MOST_DRAFT_ROUNDS * max(1, size / SLOW_TO_OPTIMISE) ** 2
    return size >= LEAST_DRAFTED and load.calls * rounds <= most


def is_drafting_always() -> bool:
    """JAX's switch for quick compiling and slow running holds for the kernel too."""
    return jax.config.values["jax_disable_most_optimizations"]
