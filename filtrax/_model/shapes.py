"""The shapes that a model's functions return, found without computing anything."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .maps import Linear, Map, Selected, first_row, is_matrix, matrices_of, value_at


class FunctionError(TypeError):
    """One of the model's functions raised, perhaps for want of inputs."""


class _Absent(eqx.Module):
    """An input that cannot be used for anything."""


def shape_of(
    function: Map, name: str, x: Array, u: Any, form: str = "f(t, x, u)"
) -> tuple[int, ...]:
    """The shape of a constant, or of what a function returns."""
    try:
        t = jax.ShapeDtypeStruct((), x.dtype)
        result = jax.eval_shape(lambda *at: value_at(first_row(function), *at), t, x, u)
        return result.shape
    except Exception as error:
        # Without inputs, any other error may only mean that the function needs them.
        traced = isinstance(error, jax.errors.JAXTypeError)
        is_misused = "positional argument" in str(error) or "complex" in str(error)
        hopeless = traced or is_misused
        missing = "" if u is not None or hopeless else " If it needs u, pass inputs=."
        raise (TypeError if hopeless else FunctionError)(
            f"The {name} failed when called as {form}, with t () and x {x.shape}. It "
            "must take those arguments in that order, use jax.numpy, and branch "
            f"with jnp.where.{missing} It raised {type(error).__name__}: {error}"
        ) from error


def output_size(
    function: Map, name: str, x: Array, u: Any, form: str = "f(t, x, u)"
) -> int:
    n = len(x)
    if isinstance(function, Selected):
        if is_matrix(function):
            return _selected_size(function, name, x, u)
    elif is_matrix(function):
        given: Any = function.matrix if isinstance(function, Linear) else function
        if given.shape[-1:] not in ((), (n,)):
            raise ValueError(
                f"The {name} has shape {given.shape}, but the prior gives the state "
                f"{n} components. Give it {n} columns, or change the prior's mean."
            )
        if not callable(function):
            return n if jnp.ndim(given) < 2 else given.shape[-2]
    shape = shape_of(function, name, x, u, form)
    if len(shape) > 1:
        # As an index, None adds an axis where a missing input should raise.
        if u is None:
            shape_of(function, name, x, _Absent(), form)
        raise ValueError(f"The {name} must return a vector; got shape {shape}. Ravel it.")
    if isinstance(function, Selected):
        _check_indices(function, name, x, u)
    return shape[0] if shape else 1


def _check_indices(selected: Selected, name: str, x: Array, u: Any) -> None:
    """Refuse an index past the states of `reads=`, which JAX would silently clamp.

    It is an easy slip to count in the whole state. A constant index within range is traced
    as a plain slice, and any other as a dynamic one that first wraps a negative number.
    """
    count = len(selected.entries)
    t = jax.ShapeDtypeStruct((), x.dtype)
    own = jax.ShapeDtypeStruct((count,), x.dtype)
    jaxpr = jax.make_jaxpr(lambda *at: selected.function(*at))(t, own, u).jaxpr  # type: ignore[operator]
    constants = {
        equation.outvars[0]: equation.invars[1].val
        for equation in jaxpr.eqns
        if equation.primitive.name == "select_n"
        and isinstance(equation.invars[1], Literal)
    }
    for equation in jaxpr.eqns:
        if equation.primitive.name != "dynamic_slice":
            continue
        array, start, *_ = equation.invars
        if array is jaxpr.invars[1] and not isinstance(start, Literal):
            index = int(constants.get(start, 0))
            if not -count <= index < count:
                raise ValueError(
                    f"The {name} takes x[{index}], but reads= gives it only {count} of the "
                    "states. Its x holds those that reads= names, in that order."
                )


def _selected_size(selected: Selected, name: str, x: Array, u: Any) -> int:
    function = selected.function
    given, _ = matrices_of(function)
    count = len(selected.entries)
    if given.shape[-1:] not in ((), (count,)):
        raise ValueError(
            f"The {name} has shape {given.shape}, but reads= gives it {count} of the "
            f"states. Give it {count} columns, one for each name."
        )
    return output_size(function, name, np.zeros(count, x.dtype), u)  # type: ignore[arg-type]
