"""The loop over a run's rows, in the form that suits the engine and the derivative."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .choice import for_kernel, for_kernel_gradient

_T = TypeVar("_T")
_ROWS_IN_CACHE = 1024  # The kernel keeps this many rows' states before it recomputes any.


def scan_rows(
    step: Callable[[_T, Array], tuple[_T, PyTree]],
    start: _T,
    rows: int,
    *,
    stores: bool = False,
) -> tuple[_T, PyTree]:
    """`lax.scan` over the row numbers, whose gradient's memory grows as sqrt(rows).

    The loop may be padded, so `step` must add nothing for a number past the last row.
    `stores` says that each path's rows are kept, which makes that saving pointless.
    """
    stretches = math.isqrt(rows)
    if for_kernel_gradient():
        step = jax.checkpoint(step)  # Working a step out again beats storing it.
        stretches = min(stretches, math.ceil(rows / _ROWS_IN_CACHE))
    elif for_kernel() or stores:
        stretches = 1
    if stretches == 1:
        return jax.lax.scan(step, start, jnp.arange(rows, dtype=jnp.int32))
    length = math.ceil(rows / stretches)

    @jax.checkpoint
    def stretch(carry: _T, first: Array) -> tuple[_T, PyTree]:
        offsets = jnp.arange(length, dtype=jnp.int32)
        return jax.lax.scan(lambda carry, k: step(carry, first + k), carry, offsets)

    end, kept = jax.lax.scan(
        stretch, start, length * jnp.arange(stretches, dtype=jnp.int32)
    )
    return end, jax.tree.map(
        lambda x: x.reshape(stretches * length, *x.shape[2:])[:rows], kept
    )


def map_rows(function: Callable[..., _T], *arrays: PyTree) -> _T:
    """`vmap` over many rows. The kernel loops instead, and keeps each row in registers."""
    if for_kernel():
        return jax.lax.map(lambda row: function(*row), arrays)
    return jax.vmap(function)(*arrays)


def select(condition: Array, yes: _T, no: _T) -> _T:
    """`jnp.where` over trees. A shared leaf passes through, and so stays a constant."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
