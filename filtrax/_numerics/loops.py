"""Control flow that survives `vmap` and reverse-mode differentiation."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool

from .._engine import for_kernel, for_kernel_gradient, select
from .._engine.threads import on_cpu

_T = TypeVar("_T")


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
    return sequential_vmap(function) if on_cpu() and not for_kernel() else function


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
    if for_kernel_gradient():
        return _replayed((*closed, start))[1]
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


@eqx.filter_custom_vjp
def _replayed(loop: tuple[Callable, Callable, Any]) -> Any:
    """A loop whose gradient costs only the steps that it took, and stores none.

    The first entry of its state counts the steps.
    """
    return jax.lax.while_loop(lambda c: loop[0](c), lambda c: loop[1](c), loop[2])


@_replayed.def_fwd
def _(perturbed: Any, loop: tuple) -> tuple[Any, Array]:
    end = _replayed(loop)
    return end, end[0]


@_replayed.def_bwd
def _(steps: Array, cotangent: Any, perturbed: Any, loop: tuple) -> tuple:
    # Each step is reached again from an anchor, and anchors lie sqrt(steps) apart.
    _, body, start = loop
    moving, fixed = eqx.partition(body, perturbed[1])
    spacing = jnp.sqrt(steps.astype(jnp.float32)).astype(steps.dtype)

    def back(carry: tuple) -> tuple:
        k, anchor, cotangent, total = carry

        def replay(both: tuple) -> tuple:
            state = body(both[0])
            return state, select(state[0] + spacing <= k, state, both[1])

        anchor = select(anchor[0] < k, anchor, start)
        state, anchor = jax.lax.while_loop(
            lambda c: c[0][0] < k - 1, replay, (anchor, anchor)
        )
        floats, rest = eqx.partition(state, eqx.is_inexact_array)

        def step(moving: Any, floats: Any) -> Any:
            moved = eqx.combine(moving, fixed)(eqx.combine(floats, rest))
            return eqx.filter(moved, eqx.is_inexact_array)

        part, cotangent = jax.vjp(step, moving, floats)[1](cotangent)
        return k - 1, anchor, cotangent, jax.tree.map(jnp.add, total, part)

    zeros = jax.tree.map(
        jnp.zeros_like, (eqx.filter(start, eqx.is_inexact_array), moving)
    )
    first = (steps, start, eqx.combine(cotangent, zeros[0]), zeros[1])
    _, _, cotangent, total = jax.lax.while_loop(lambda c: c[0] > 0, back, first)
    return jax.tree.map(lambda _: None, loop[0]), total, cotangent
