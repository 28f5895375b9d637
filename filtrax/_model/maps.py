"""A model's functions f(t, x, u), and the matrices that may stand in for them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array
from .._numerics.linalg import as_matrix, matvec

Function: TypeAlias = Callable[[Array, Array, Any], Any]
Map: TypeAlias = Array | Function


class Linear(eqx.Module):
    """The map A x + B u, for a linear model with inputs. It is discretised exactly.

    Args:
        matrix: A, of shape (k, n).
        control: B, of shape (k, p), for inputs of shape (T, p), or (T,) if p = 1.
    """

    matrix: Float[Array, "k n"]
    control: Float[Array, "k p"]

    def __init__(self, matrix: ArrayLike, control: ArrayLike):
        self.matrix = jnp.atleast_2d(as_array(matrix, "Linear's matrix"))
        given = as_array(control, "Linear's control")
        self.control = given if given.ndim == 2 else given.reshape(-1, 1)
        if len(self.control) != len(self.matrix):
            raise ValueError(
                f"Linear's matrix has {len(self.matrix)} rows and its control "
                f"{len(self.control)}. Give them shapes (k, n) and (k, p)."
            )

    def __call__(self, t: Array, x: Array, u: Any) -> Float[Array, " k"]:
        return matvec(self.matrix, x) + self._forcing(u)

    def _forcing(self, u: Any) -> Float[Array, " k"]:
        p = self.control.shape[1]
        if u is None or jnp.size(u) != p:
            got = "none" if u is None else f"rows of shape {jnp.shape(u)}"
            raise ValueError(f"Linear needs inputs= of shape (T, {p}); got {got}.")
        return matvec(self.control, jnp.ravel(u).astype(self.control.dtype))


def as_map(value: Any, name: str, convert: Callable = as_array) -> Map:
    return value if callable(value) else convert(value, name)


def matrix_of(function: Map, n: int) -> Float[Array, "k n"] | None:
    """The matrix of a map that was given as one, else `None`."""
    if isinstance(function, Linear):
        return function.matrix
    return None if callable(function) else as_matrix(function, n)


def value_at(function: Map, t: Array, x: Array, u: Any) -> Array:
    """A coefficient that is either constant or a function."""
    value = jnp.asarray(function(t, x, u) if callable(function) else function)
    if jnp.iscomplexobj(value):
        raise TypeError("it returns complex numbers. Stack the real and imaginary parts.")
    return value.astype(x.dtype)


def apply(function: Map, t: Array, x: Float[Array, " n"], u: Any) -> Float[Array, " k"]:
    if callable(function):
        return jnp.atleast_1d(value_at(function, t, x, u))
    return function * x if function.ndim < 2 else matvec(function, x)
