"""What can be known about a value or a function before it runs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

TRIAL = 37  # A batch size to trace with. An array with such an axis is per path.
_RARE_SIZE = 100_003
_JUMPS = {
    "sign",
    "floor",
    "ceil",
    "round",
    "rem",
    "atan2",
    "tan",
    "stop_gradient",
    "reduce_precision",
}

with jax.core.eval_context():
    _EAGER = jax.extend.core.get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether a transformation such as `jit`, `vmap` or `grad` is under way."""
    return jax.extend.core.get_opaque_trace_state() != _EAGER


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or `None` if a transformation hides it."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def depends_on(function: Callable[[Array], Any], argument: Array) -> bool:
    """Whether the function's output is computed from its argument at all."""
    pair = jax.ShapeDtypeStruct((2, *argument.shape), argument.dtype)
    jax.eval_shape(function, argument)  # The function's own errors surface here.
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), pair)
    except ValueError:
        return True
    return False


def inner_programs(equation: Any) -> list[Any]:
    return list(jax.extend.core.jaxprs_in_params(equation.params))


def equations(jaxpr: Any, trips: int = 1) -> Iterator[tuple[Any, int]]:
    """Every operation of a program, and how often the scans around it repeat it."""
    for equation in jaxpr.eqns:
        yield equation, trips
        for inner in inner_programs(equation):
            yield from equations(inner, trips * equation.params.get("length", 1))


def may_jump(function: Callable[[Array], Any], argument: Array) -> bool:
    """Whether the argument reaches a comparison, a cast, a rounding or a branch cut."""
    batch = jax.ShapeDtypeStruct((_RARE_SIZE, *argument.shape), argument.dtype)
    return any(
        _RARE_SIZE in getattr(out.aval, "shape", ())
        and (equation.primitive.name in _JUMPS or _makes_whole(equation, out))
        for equation, _ in equations(jax.make_jaxpr(jax.vmap(function))(batch).jaxpr)
        for out in equation.outvars
    )


def _makes_whole(equation: Any, out: Any) -> bool:
    from_floats = any(
        jnp.issubdtype(x.aval.dtype, jnp.floating) and _RARE_SIZE in x.aval.shape
        for x in equation.invars
    )
    whole = not jnp.issubdtype(out.aval.dtype, jnp.inexact)
    return from_floats and whole and not inner_programs(equation)


def is_affine(function: Callable[[Array], Array], argument: Array) -> bool:
    """Whether the function's Jacobian is the same everywhere, and it has no jump."""
    direction = jnp.ones_like(argument)
    if depends_on(lambda x: jax.jvp(function, (x,), (direction,))[1], argument):
        return False
    return not may_jump(function, argument)
