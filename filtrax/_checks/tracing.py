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
JUMPS = frozenset({"sign", "floor", "ceil", "round", "rem"})
_BRANCHES = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})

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


@jax.custom_jvp
def with_derivative_of(value: Any, twin: Any) -> Any:
    """`value`. Its twin is compiled away unless a derivative is asked for."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def applies(function: Callable[[Array], Any], argument: Array, names: frozenset) -> bool:
    """Whether one of the named operations acts on a value that the argument affects."""
    batch = jax.ShapeDtypeStruct((TRIAL, *argument.shape), argument.dtype)
    program = jax.make_jaxpr(jax.vmap(function))(batch).jaxpr
    return any(
        equation.primitive.name in names and TRIAL in equation.outvars[0].aval.shape
        for equation, _ in equations(program)
    )


def is_affine(function: Callable[[Array], Array], argument: Array) -> bool:
    """Whether the function's Jacobian is the same everywhere, and it has no jump."""
    direction = jnp.ones_like(argument)
    if depends_on(lambda x: jax.jvp(function, (x,), (direction,))[1], argument):
        return False
    return not applies(function, argument, JUMPS | _BRANCHES)
