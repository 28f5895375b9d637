"""What rounding drops from the sums by which a step moves the state."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float

from ..._model.maps import Linear, Map, apply, matrix_of
from ..._model.signals.motion import Vector
from ..._numerics.linalg import matvec

# These only move their operands' entries about, so what was dropped moves with them.
_ARRANGING = {
    "broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice",
    "gather", "neg", "pad", "reshape", "rev", "scatter", "select_n", "slice", "split",
    "squeeze", "stack", "transpose", "unstack",
}  # fmt: skip


def dropped(a: Float[Array, "*n"], b: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """a + b, less its rounded value. This is exact (Knuth's two-sum)."""
    total = a + b
    part = total - a
    return (a - (total - part)) + (b - part)


def change_by(
    transition: Map, t: Array, x: Vector, u: Array | None
) -> tuple[Vector, Vector]:
    """f(t, x, u) - x, (n,), and what rounding drops from f, (n,)."""
    if isinstance(transition, Linear):
        change = _beyond(matrix_of(transition, len(x)), x) + transition.forcing(u)
    elif not callable(transition):
        change = _beyond(transition, x)
    else:
        # A function has already rounded its result, so its own sums must be looked at.
        traced = jax.make_jaxpr(lambda x: apply(transition, t, x, u))(x)
        if traced.effects:  # A callback must not be called twice.
            return jnp.zeros_like(x), jnp.zeros_like(x)
        [moved], [lost] = _follow(traced, [x], [None])
        lost = jnp.zeros_like(x) if lost is None else lost
        return moved - x + lost, lost
    return change, dropped(x, change)


def _beyond(matrix: Any, x: Vector) -> Vector:
    """(F - I) x."""
    if matrix.ndim < 2:
        return (matrix - 1) * x
    return matvec(matrix - jnp.eye(len(x), dtype=matrix.dtype), x)


def _follow(
    closed: Any, operands: Sequence[Any], losses: Sequence[Array | None]
) -> tuple[list[Any], list[Array | None]]:
    """A traced function's results, and what its last sums dropped from each."""
    jaxpr = getattr(closed, "jaxpr", closed)
    # The compiler removes whatever is not needed, or is worked out already.
    inner = [x for e in jaxpr.eqns for x in e.invars if not isinstance(x, Literal)]
    wanted = [*jaxpr.outvars, *inner]
    info = jaxpr.debug_info._replace(result_paths=("",) * len(wanted))
    found = jax.core.eval_jaxpr(
        jaxpr.replace(outvars=wanted, debug_info=info), closed.consts, *operands
    )
    values = dict(zip(inner, found[len(jaxpr.outvars) :], strict=True))
    lost = dict(zip(jaxpr.invars, losses, strict=True))

    def lost_of(atoms: Sequence[Any]) -> list[Array | None]:
        return [None if isinstance(x, Literal) else lost.get(x) for x in atoms]

    for e in jaxpr.eqns:
        given = [x.val if isinstance(x, Literal) else values[x] for x in e.invars]
        lost.update(zip(e.outvars, _through(e, given, lost_of(e.invars)), strict=False))
    return found[: len(jaxpr.outvars)], lost_of(jaxpr.outvars)


def _through(
    equation: Any, given: list[Any], losses: list[Array | None]
) -> Sequence[Any]:
    """What is dropped from an equation's results. Empty if it is none of the known kinds."""
    name = equation.primitive.name
    params = equation.params
    if name == "jit":
        return _follow(params["jaxpr"], given, losses)[1]
    floats = [getattr(x.aval, "dtype", None) == jnp.float32 for x in equation.invars]
    if not any(floats):
        return []
    bind: Callable = lambda *xs: equation.primitive.bind(*xs, **params)  # noqa: E731
    lost = [
        x if not is_float else jnp.zeros_like(x, jnp.float32) if loss is None else loss
        for x, loss, is_float in zip(given, losses, floats, strict=True)
    ]
    if name in ("add", "sub"):
        a, b = (jnp.asarray(x, jnp.float32) for x in given)
        return [bind(*lost) + dropped(a, b if name == "add" else -b)]
    if name == "scatter-add":
        return [bind(*lost) + dropped(given[0], bind(0 * lost[0], *given[1:]))]
    if name == "dot_general" and all(floats):
        matrix, x = sorted(given, key=jnp.ndim, reverse=True)
        if jnp.ndim(x) == 1 and jnp.shape(matrix) == 2 * jnp.shape(x):
            rest = matrix - jnp.eye(len(x), dtype=jnp.float32)
            return [dropped(x, bind(*(rest if y is matrix else y for y in given)))]
    if name == "convert_element_type" and params["new_dtype"] == jnp.float32:
        return losses
    if name in _ARRANGING and any(x is not None for x in losses):
        return bind(*lost) if equation.primitive.multiple_results else [bind(*lost)]
    return []
