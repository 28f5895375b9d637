"""What tells one traced equation from another, for `content` to name a trace by.

Two traces of one function differ in their closures, thunks and source lines, and must get
one name. Two that differ only in a user's derivative rule must not.
"""

import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import (
    Var,
    jaxpr_as_fun,
)

from ..._checks.errors import is_in_a_library
from .reading import ClosedJaxpr, Equation
from .rewriting import assemble

# The primitives that carry a derivative rule, and the parameter that holds it.
_CUSTOM = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}
# Parameters that hold a rule for a transformation, or follow from another parameter.
_INCIDENTAL = {
    "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "effect", "ctx_mesh",
    "in_layouts", "out_layouts", "name",
}  # fmt: skip


def is_jaxs(value: object) -> bool:
    return type(value).__module__.startswith("jax")


def computing_parameters(equation: Equation) -> Iterator[tuple[str, Any]]:
    """The parameters that say what an equation computes."""
    for name, value in equation.original.params.items():
        if name == "impl":  # Of random keys.
            yield name, getattr(value, "name", value)
        elif name not in _INCIDENTAL:
            yield name, value


def closed_over(function: types.FunctionType) -> list[Any]:
    """What a callback holds. That of `equinox.error_if` also says where it was traced."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    held = {name: cell.cell_contents for name, cell in cells}
    if str(function.__module__).startswith("equinox"):
        return [str(held.get("msgs"))]
    return [*held.values(), *(function.__defaults__ or ())]


def has_users_rule(equation: Equation) -> bool:
    """Whether it has a `custom_jvp` or a `custom_vjp` that no library wrote."""
    original = equation.original
    if original.primitive.name not in _CUSTOM:
        return False
    rule = original.params[_CUSTOM[original.primitive.name]]
    file = rule.debug_info.func_filename or ""
    if "equinox" not in file:
        return not is_in_a_library(file)
    # Equinox wraps the rule, so only the place of the call tells whose it is.
    callers = (x for x, _ in equation.places if "equinox" not in x and "/jax/" not in x)
    return not is_in_a_library(next(callers, ""))


def derivative_of(equation: Equation) -> ClosedJaxpr:
    """The trace of an equation's own derivative rule."""
    original = equation.original
    # An operand may be a literal or appear twice, and a jaxpr's inputs may not.
    variables = [Var(x.aval) for x in original.invars]
    alone = equation._replace(original=original.replace(invars=variables))
    like = original.params["call_jaxpr"]
    function = jaxpr_as_fun(assemble(like, {}, variables, [alone], original.outvars))
    fixed = original.params["num_consts"]

    def pulled(*operands: Any) -> Any:
        results, pull = jax.vjp(
            functools.partial(function, *operands[:fixed]), *operands[fixed:]
        )
        return pull([_cotangent_like(x) for x in results])

    return jax.make_jaxpr(pulled)(*(x.aval for x in variables))


def _cotangent_like(x: Any) -> Any:
    is_float = jnp.issubdtype(x.dtype, np.inexact)
    return x if is_float else np.zeros(x.shape, jax.dtypes.float0)
