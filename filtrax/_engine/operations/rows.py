"""Loops over a run's rows, and over the rows of a large array."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from ..jaxprs.rewriting import closure_converted
from ..lengths import is_rows
from ..limits import ROWS_IN_CACHE
from ..translation.arrays import constants
from ..translation.interpreter import ResultSpec, rule

_T = TypeVar("_T")


def scan_rows(
    step: Callable[[_T, Array], tuple[_T, PyTree]],
    start: _T,
    rows: int,
    *,
    stores: bool = False,
) -> tuple[_T, PyTree]:
    """`lax.scan` over the row numbers, whose gradient's memory grows as sqrt(rows).

    Under a derivative the loop may be padded, so `step` must add nothing for a number past
    the last row. `stores` says that every row is returned. Checkpoints would then save no
    memory, so they are skipped.
    """
    # For a gradient, working a step out again is quicker than storing all that it computed.
    step = jax.checkpoint(step, prevent_cse=False)
    if stores or is_rows(rows) or rows <= ROWS_IN_CACHE:
        return _straight(step, start, rows)
    start = jax.tree.map(jnp.asarray, start)
    return _long(closure_converted(step, start, jnp.zeros((), jnp.int32)), start, rows)


def _straight(step: Callable, start: _T, rows: int) -> tuple[_T, PyTree]:
    return jax.lax.scan(lambda *xs: step(*xs), start, jax.lax.iota(jnp.int32, rows))


def _in_stretches(step: Callable, start: _T, rows: int) -> tuple[_T, PyTree]:
    """A gradient keeps the state at the start of each stretch, and works out the rest."""
    stretches = min(math.isqrt(rows), math.ceil(rows / ROWS_IN_CACHE))
    length = math.ceil(rows / stretches)

    def stretch(carry: _T, first: Array) -> tuple[_T, PyTree]:
        return _straight(lambda carry, k: step(carry, first + k), carry, length)

    firsts = length * jnp.arange(stretches, dtype=jnp.int32)
    end, kept = jax.lax.scan(jax.checkpoint(stretch, prevent_cse=False), start, firsts)
    padded = stretches * length
    return end, jax.tree.map(lambda x: x.reshape(padded, *x.shape[2:])[:rows], kept)


# The value runs straight through. Only a derivative pays for the stretches.
_long = eqx.filter_custom_jvp(_straight)
_long.def_jvp(lambda primals, tangents: eqx.filter_jvp(_in_stretches, primals, tangents))

# True in a kernel and false on XLA. Either drops the side of a `cond` that it rules out.
_in_kernel_p = Primitive("filtrax_in_kernel")
_in_kernel_p.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
_in_kernel_p.def_impl(lambda: np.False_)
mlir.register_lowering(
    _in_kernel_p, mlir.lower_fun(lambda: np.False_, multiple_results=False)
)


@rule(_in_kernel_p.name)
def _(out: ResultSpec) -> Any:
    return constants(out.graph, np.asarray(True))


def map_rows(function: Callable[..., _T], *arrays: PyTree) -> _T:
    """`vmap` over many rows. The kernel loops instead, and keeps each row in registers."""
    if is_rows(jax.tree.leaves(arrays)[0].shape[0]):  # Only the kernel takes any length.
        return jax.lax.map(lambda row: function(*row), arrays)
    once = jax.jit(lambda *row: function(*row))  # Traced once, for both forms.
    return jax.lax.cond(
        _in_kernel_p.bind(),
        lambda: jax.lax.map(lambda row: once(*row), arrays),
        lambda: jax.vmap(once)(*arrays),
    )


def select(condition: Array, yes: _T, no: _T) -> _T:
    """`jnp.where` over trees. A shared leaf passes through, and so stays a constant."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
