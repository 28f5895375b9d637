"""Choose how many paths to move together, by looking at the traced program."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend.core

from .threads import on_cpu
from .tracing import TRIAL, equations, inner_programs

# XLA's CPU backend hands a reduction of this many elements to a library that is several
# times slower on short rows. One that is long on every path does well there.
_FUSED_REDUCTION = 4096
_LONG_REDUCTION = 1024
_LAPACK = {
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product",
    "lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal",
    "tridiagonal_solve",
}  # fmt: skip


class Survey(NamedTuple):
    block: int
    bytes_per_path: int  # Of the largest array inside the time loop.
    # A batched LAPACK call waits on XLA's thread pool from inside it, so two at once
    # can deadlock.
    thread_safe: bool


def survey(program: Callable[[], Any]) -> Survey:
    """`program` runs `TRIAL` paths. It is traced, and never run."""
    largest, reduction, safe = 4, 1, True
    for equation, looped in equations(jax.make_jaxpr(program)().jaxpr):
        name = equation.primitive.name
        for variable in equation.invars:
            shape = getattr(variable.aval, "shape", ())
            safe &= name not in _LAPACK or math.prod(shape[:-2]) == 1
            if looped and TRIAL in shape and not inner_programs(equation):
                size = math.prod(shape) // TRIAL
                if name not in ("dynamic_slice", "dynamic_update_slice", "gather"):
                    largest = max(largest, size * variable.aval.dtype.itemsize)
                if name == "reduce_sum" and size < _LONG_REDUCTION:
                    reduction = max(reduction, size)
    if not on_cpu():  # A GPU wants as many paths as its memory allows.
        return Survey(min(max(2**28 // largest, 1), 2**18), largest, safe)
    in_cache = max(2**17 // largest, 4 if largest < 2**17 else 1)
    return Survey(min(in_cache, (_FUSED_REDUCTION - 1) // reduction, 2048), largest, safe)


def even_block(paths: int, most: int) -> int:
    """The block size, at most `most`, that wastes least on this many paths."""
    lanes = 8 if most >= 16 and paths >= 16 else 1  # Whole vector registers.
    blocks = math.ceil(paths / (most - most % lanes))
    return min(lanes * math.ceil(paths / blocks / lanes), paths)
