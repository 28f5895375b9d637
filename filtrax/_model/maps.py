"""A model's functions f(t, x, u), and the matrices that may stand in for them."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks.arguments import as_array, reshaped
from .._checks.precision import full_precision
from .._numerics.blocks import spread_columns
from .._numerics.linalg import as_matrix, matvec
from ..noise import Normal
from .times import take

_T = TypeVar("_T")
Function: TypeAlias = Callable[[Array, Array, Any], Any]
Map: TypeAlias = Array | Function


class Linear(eqx.Module):
    """The map A x + B u, for a linear model with inputs. It is discretised exactly.

    Args:
        matrix: A, of shape (k, n), or a stack (T, k, n).
        control: B, of shape (k, p) or (T, k, p), for inputs of shape (T, p), or (T,) if p = 1.
    """

    matrix: Float[Array, "k n"]
    control: Float[Array, "k p"]

    def __init__(self, matrix: ArrayLike, control: ArrayLike):
        given = as_array(matrix, "Linear's matrix", 3)
        self.matrix = given if given.ndim >= 2 else reshaped(given, (1, -1))
        given = as_array(control, "Linear's control", 3)
        self.control = given if given.ndim >= 2 else reshaped(given, (-1, 1))
        if self.control.shape[-2] != self.matrix.shape[-2]:
            raise ValueError(
                f"Linear's matrix has {self.matrix.shape[-2]} rows and its control "
                f"{self.control.shape[-2]}. Give them shapes (k, n) and (k, p)."
            )

    @full_precision
    def __call__(self, t: Array, x: Array, u: Array | None) -> Float[Array, " k"]:
        return matvec(_unstacked(self.matrix), x) + self.forcing(u)

    @full_precision
    def forcing(self, u: Array | None) -> Float[Array, " k"]:
        """B u, of shape (k,)."""
        p = _unstacked(self.control).shape[1]
        if u is None or jnp.size(u) != p:
            got = "none" if u is None else f"rows of shape {jnp.shape(u)}"
            raise ValueError(f"Linear needs inputs= of shape (T, {p}); got {got}.")
        return matvec(self.control, jnp.ravel(u).astype(self.control.dtype))


class Selected(eqx.Module):
    """A function or a matrix that is given only some entries of the state (size,)."""

    function: Map
    entries: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, u: Array | None, *more: Array) -> Array:
        own = x[np.array(self.entries)]
        if callable(self.function):
            return self.function(t, own, u, *more)
        return apply(self.function, t, own, u)

    def __getattr__(self, name: str) -> Any:
        """So that `where=` finds the numbers of a user's module where they put them."""
        function = vars(self).get("function")
        if name.startswith("_") or not isinstance(function, eqx.Module):
            raise AttributeError(name)
        return getattr(function, name)


class AbstractComposite(eqx.Module):
    """Several signals, sensors or maps that act as one."""

    members: eqx.AbstractVar[PyTree]


def matrices_of(function: Map) -> tuple[Array, Array | None]:
    """A and B, on the whole state, of a map that `is_matrix`. They may be stacks."""
    if isinstance(function, Selected):
        matrix, control = matrices_of(function.function)
        return spread_columns(matrix, function.entries, function.size), control
    if isinstance(function, Linear):
        return function.matrix, function.control
    assert not callable(function)
    return function, None


def as_map(value: Any, name: str, convert: Callable = as_array, max_ndim: int = 2) -> Map:
    return value if callable(value) else convert(value, name, max_ndim)


def matrix_of(function: Map, n: int) -> Float[Array, "k n"] | None:
    """The matrix of a map that was given as one, else `None`."""
    if not is_matrix(function):
        return None
    return as_matrix(_unstacked(matrices_of(function)[0]), n)


def value_at(function: Map, t: Array, x: Array, u: Array | None) -> Array:
    """A coefficient that is either constant or a function."""
    value = jnp.asarray(function(t, x, u) if callable(function) else _unstacked(function))
    if jnp.iscomplexobj(value):
        raise TypeError("it returns complex numbers. Stack the real and imaginary parts.")
    return value.astype(x.dtype)


def apply(
    function: Map, t: Array, x: Float[Array, " n"], u: Array | None
) -> Float[Array, " k"]:
    if callable(function):
        return jnp.atleast_1d(value_at(function, t, x, u))
    return function * x if function.ndim < 2 else matvec(_unstacked(function), x)


def _stacks(part: Any) -> list[Array]:
    """The matrices in one part of a model that have a leading axis for time."""
    if isinstance(part, Linear):
        return [*_stacks(part.matrix), *_stacks(part.control)]
    if isinstance(part, Selected):
        return _stacks(part.function)
    if isinstance(part, AbstractComposite):
        return [stack for member in part.members for stack in _stacks(member)]
    if isinstance(part, Normal):
        return _stacks(part.cov)
    return [part] if eqx.is_array(part) and part.ndim == 3 else []


def is_stacked(part: object) -> bool:
    return bool(_stacks(part))


def _row_of(part: _T, row: Array | int) -> _T:
    if isinstance(part, AbstractComposite):
        return with_fields(part, members=tuple(_row_of(x, row) for x in part.members))
    if not _stacks(part):
        return part
    return jax.tree.map(lambda x: take(x, row) if x.ndim == 3 else x, part)


def first_row(part: _T) -> _T:
    return _row_of(part, 0)


def at_row(owner: _T, names: tuple[str, ...], row: Array) -> _T:
    """A signal or a sensor, with one row taken from each stack among the named parts."""
    stacked = [name for name in names if is_stacked(getattr(owner, name))]
    if not stacked:
        return owner
    rows = [_row_of(getattr(owner, name), row) for name in stacked]
    return eqx.tree_at(lambda x: [getattr(x, name) for name in stacked], owner, rows)


def stack_lengths(owner: Any) -> set[int]:
    """Of a signal, or of the sensor that reads the target."""
    if isinstance(owner, AbstractComposite):
        members = jax.tree.leaves(owner.members, lambda x: isinstance(x, eqx.Module))
        return set().union(*map(stack_lengths, members))
    if isinstance(inner := getattr(owner, "sensor", None), eqx.Module):
        return stack_lengths(inner)
    parts = [getattr(owner, field.name) for field in dataclasses.fields(owner)]
    if isinstance(named := getattr(owner, "parts", None), dict):
        parts = named.values()  # A signal names its own.
    return {len(stack) for part in parts for stack in _stacks(part)}


def check_stacks(signal: Any, sensor: Any, rows: int) -> None:
    """Nothing leaves the last row, so the signal's stacks may stop before it."""
    wrong = (stack_lengths(signal) - {rows, rows - 1}) | (stack_lengths(sensor) - {rows})
    if wrong:
        raise ValueError(
            f"The model stacks {wrong.pop()} matrices over time, and the run has {rows} "
            "rows. Give one for each row, those of a forecast too. For a live filter, "
            "pass the matrix as an input. For a batch of models, use jax.vmap."
        )


def _unstacked(matrix: Array) -> Array:
    if matrix.ndim == 3:
        raise ValueError(
            "This needs the model between its rows too, and a stack of matrices gives it "
            "only at them. Write that part as a function of t."
        )
    return matrix


def is_matrix(function: Map) -> bool:
    """Whether the map was given by its matrices."""
    if isinstance(function, Selected):
        return is_matrix(function.function)
    return isinstance(function, Linear) or not callable(function)


def with_fields(module: _T, **changes: object) -> _T:
    """A copy with these fields changed. Unlike `eqx.tree_at`, it can change a static one."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **changes)
    return copy
