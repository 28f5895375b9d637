"""Arrays as users have them: lists, NumPy, pandas, masks, and every marker of a gap."""

import sys
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.tracing import is_tracing
from .._engine import on_cpu

# An array, a masked array, a pandas object, or nested lists of those and of numbers.
NumbersLike: TypeAlias = Any
Numbers: TypeAlias = Array | np.ndarray
_LARGE = 2**16  # Entries.


def as_numbers(value: NumbersLike, name: str) -> Numbers:
    """An array in which masked, `None` and pandas' missing entries are NaN.

    It may share the caller's memory. `in_precision` makes the copy that is kept.
    """
    if getattr(getattr(value, "dtype", None), "kind", None) == "c":
        raise TypeError(f"{name} is complex. Stack its real and imaginary parts.")
    if isinstance(value, jax.Array) or (
        type(value) is np.ndarray and value.dtype.kind in "fiub"
    ):
        return value
    try:
        hidden = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))
        return jnp.asarray(value) if hidden else _filled(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, but {error}. Select "
            "the numeric columns, and mark missing entries with NaN."
        ) from error


def _is_gap(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    markers = (None, np.ma.masked, *((pandas.NA, pandas.NaT) if pandas else ()))
    return any(value is marker for marker in markers)


def _filled(value: Any) -> np.ndarray:
    if _is_gap(value):
        return np.asarray(np.nan)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _filled(value.data))
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        parts = [_filled(part) for part in value]
        shape = max((part.shape for part in parts), key=len)
        # One marker may stand for a whole row.
        return np.array(
            [np.broadcast_to(x, shape) if not x.ndim and x != x else x for x in parts]
        )
    array = np.asarray(value)
    if array.dtype == object:
        if array.ndim:
            return _filled(array.tolist()).astype(float)
        return np.asarray(float(array.item()))
    if array.dtype.kind not in "fiub":
        raise TypeError(f"its type is {array.dtype}")
    return array


def in_precision(array: Numbers, dtype: Any) -> Numbers:
    """In the given type, and safe from later changes by the caller."""
    if isinstance(array, np.ndarray):
        with np.errstate(over="ignore"):
            return np.array(array, dtype, order="C")
    # JAX would compile each step for this shape. But it would copy NumPy's array into a trace.
    is_small = array.size < _LARGE
    if concrete_on_cpu(array) and (is_small or array.committed or not is_tracing()):
        return np.asarray(array, dtype)  # JAX's arrays never change.
    return array.astype(dtype)


def concrete_on_cpu(array: Array) -> bool:
    return (
        not isinstance(array, jax.core.Tracer) and on_cpu() and array.is_fully_addressable
    )


def as_inputs(inputs: NumbersLike, dtype: Any) -> Numbers | None:
    """Floats take the run's precision. Integers stay whole, and so must fit."""
    if inputs is None:
        return None
    array = as_numbers(inputs, "inputs")
    if jnp.issubdtype(array.dtype, jnp.floating):
        return in_precision(array, dtype)
    whole = in_precision(array, jax.dtypes.canonicalize_dtype(array.dtype))
    if whole.dtype != array.dtype and (whole != array).any():
        raise ValueError(
            f"inputs holds integers too large for {whole.dtype}. Subtract an origin, or "
            'turn on jax.config.update("jax_enable_x64", True).'
        )
    return whole


def as_rows(rows: Numbers, name: str, steps: int, width: int, dtype: Any) -> Numbers:
    """Shape (T, width) or (B, T, width)."""
    shape = rows.shape
    if shape == (steps,) and width == 1:
        return in_precision(rows, dtype)[:, None]
    if rows.ndim in (2, 3) and rows.shape[-2:] == (steps, width) and len(rows):
        return in_precision(rows, dtype)
    hint = "Give one row per time, with NaN for what is missing."
    if shape[-2:] == (width, steps) and width > 1:
        hint = "It looks transposed."
    elif len(shape) == 2 and shape[1] == steps and width == 1:
        hint = f"For a batch, add the last axis: {name}[..., None]."
    raise ValueError(
        f"{name} must have shape ({steps}, {width}), or (B, {steps}, {width}) for a "
        f"batch, to fit the times and the model; got {shape}. {hint}"
    )
