"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool

from .._engine import on_cpu

_T = TypeVar("_T")


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set on any path of any enclosing `vmap`.

    `lax.cond` runs both branches when its predicate is batched. This one never is.
    """
    return flag


@anywhere.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag, axis=0)), False


def path_by_path(function: Callable[..., _T]) -> Callable[..., _T]:
    """On a CPU, loop where `vmap` would batch. It cannot be differentiated.

    Batched LAPACK calls are no faster there, and are not safe across threads.
    """
    return sequential_vmap(function) if on_cpu() else function
