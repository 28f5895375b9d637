"""Control flow that survives `vmap` and reverse-mode differentiation."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool

from .._runtime.threads import on_cpu

_T = TypeVar("_T")


def select(condition: Bool[Array, ""], yes: _T, no: _T) -> _T:
    """`jnp.where` over trees. A shared leaf passes through, and so stays a constant."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set on any path of any enclosing `vmap`.

    `lax.cond` runs both branches when its predicate is batched. This one never is.
    """
    return flag


@anywhere.def_vmap
def _(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag, axis=0)), False


def path_by_path(function: Callable[..., _T]) -> Callable[..., _T]:
    """On a CPU, loop where `vmap` would batch. It cannot be differentiated.

    Batched LAPACK calls are no faster there, and are not safe across threads.
    """
    return sequential_vmap(function) if on_cpu() else function


def bounded_while(
    unfinished: Callable[[_T], Array], body: Callable[[_T], _T], init: _T, limit: int
) -> _T:
    """`lax.while_loop` for at most `limit` steps, differentiable in both modes."""

    def go_on(carry: tuple[Array, _T]) -> Array:
        return (carry[0] < limit) & unfinished(carry[1])

    def step(carry: tuple[Array, _T]) -> tuple[Array, _T]:
        return carry[0] + 1, body(carry[1])

    start = jax.tree.map(jnp.asarray, (jnp.zeros((), jnp.int32), init))
    # A custom derivative must see as arguments all that the functions close over.
    closed = (eqx.filter_closure_convert(f, start) for f in (go_on, step))
    return _while(*closed, start, limit)[1]


@eqx.filter_custom_jvp
def _while(unfinished: Callable, body: Callable, init: _T, limit: int) -> _T:
    return jax.lax.while_loop(lambda c: unfinished(c), lambda c: body(c), init)


@_while.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple:
    return eqx.filter_jvp(_while_as_scans, primals, tangents)


def _while_as_scans(unfinished: Callable, body: Callable, init: _T, limit: int) -> _T:
    """Two nested scans that skip their work once every path has finished."""

    def repeat(work: Callable[[_T], _T], times: int) -> Callable[[_T], _T]:
        @jax.checkpoint
        def attempt(carry: _T, _: None) -> tuple[_T, None]:
            needed = anywhere(unfinished(carry))
            return jax.lax.cond(needed, work, lambda c: c, carry), None

        return lambda carry: jax.lax.scan(attempt, carry, length=times)[0]

    def step(carry: _T) -> _T:
        return select(unfinished(carry), body(carry), carry)

    inner = math.isqrt(limit)
    return repeat(repeat(step, inner), math.ceil(limit / inner))(init)
