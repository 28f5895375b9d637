"""Choose how many paths XLA moves together, by looking at the traced program.

On a CPU, a block should fill the vector registers and still fit in the cache. On a GPU it
should be as large as memory allows. Either depends on the largest array that a step
touches, which a trace at a telltale batch size shows.
"""

import math
from typing import NamedTuple

from ..._checks.memory import capacity, check_fits
from ..jaxprs.reading import Atom, ClosedJaxpr, read, shape_of

TRIAL = 37  # A batch size to trace with. An array with such an axis is per path.
_IN_CACHE = 2**17  # Bytes of a block's largest array, on a CPU.
_KEPT_ON_CPU = 2**26  # Bytes that a block's loops may write.
# XLA's CPU backend hands a reduction of this many elements to a library that is several
# times slower on short rows. One that is long on every path does well there.
_FUSED_REDUCTION = 4096
_LONG_REDUCTION = 1024
_LOOK_UPS = ("dynamic_slice", "dynamic_update_slice", "gather")
_LAPACK = {
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product",
    "lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal",
    "tridiagonal_solve",
}  # fmt: skip


class Footprint(NamedTuple):
    block: int
    work: int  # For one path: the bytes of its largest array, times its steps.
    memory: int  # For one path: the bytes that its loops keep.
    # A batched LAPACK call waits on XLA's thread pool from inside it, so two at once
    # can deadlock.
    thread_safe: bool

    def check_fits(self, paths: int) -> None:
        check_fits(
            self.memory * paths,
            f"Moving {paths:,} path{'s' * (paths > 1)} at a time",
            "Use a smaller filter, fewer rows, a smaller block_size or fewer threads.",
        )


def _per_path(variable: Atom) -> int:
    """Its bytes for each path, or 0 if all paths share it."""
    shape = shape_of(variable)
    if TRIAL not in shape:
        return 0
    return math.prod(shape) // TRIAL * variable.aval.dtype.itemsize


def footprint_of(jaxpr: ClosedJaxpr, on_cpu: bool) -> Footprint:
    """The jaxpr runs `TRIAL` paths."""
    largest = 4
    kept = 0
    reduction = 1
    steps = 1
    safe = True
    for equation, trips in read(jaxpr).walk():
        name = equation.name
        steps = max(steps, min(trips, 2**20))
        if name == "scan":
            kept += sum(map(_per_path, equation.results))
        for variable in equation.operands:
            shape = shape_of(variable)
            safe &= name not in _LAPACK or math.prod(shape[:-2]) == 1
            # Only what a loop touches at every step needs to stay in the cache.
            if trips > 1 and TRIAL in shape and not equation.programs:
                if name not in _LOOK_UPS:
                    largest = max(largest, _per_path(variable))
                if name == "reduce_sum" and math.prod(shape) // TRIAL < _LONG_REDUCTION:
                    reduction = max(reduction, math.prod(shape) // TRIAL)
    memory = kept + 4 * largest
    if on_cpu:
        in_cache = max(_IN_CACHE // largest, 4 if largest < _IN_CACHE else 1)
        block = min(in_cache, (_FUSED_REDUCTION - 1) // reduction, 2048)
        block = min(block, max(_KEPT_ON_CPU // memory, 8))
    else:  # A GPU wants as many paths as its memory allows.
        block = min(2**28 // largest, 2**18)
    block = max(min(block, int(capacity() / 16 / memory)), 1)
    return Footprint(block, largest * steps, memory, safe)


def even_block(paths: int, most: int) -> int:
    """The block size, at most `most`, that wastes least on this many paths."""
    lanes = 8 if most >= 16 and paths >= 16 else 1  # Whole vector registers.
    blocks = math.ceil(paths / (most - most % lanes))
    return min(lanes * math.ceil(paths / blocks / lanes), paths)
