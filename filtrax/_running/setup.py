"""What every verb does first: check its arguments and bring them to one precision."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.arguments import check_type
from .._checks.memory import size_in_bytes
from .._checks.precision import cast, compiled
from .._filters.base import AbstractFilter
from .._filters.stepping import start
from .._model.model import Model, prepare
from .._model.sensors import Continuous
from .._model.times import Times, take
from .._model.timestamps import as_inputs, as_numbers, as_times, dtype_for


def check_filter(filter: Any, name: str = "filter") -> None:
    check_type(filter, AbstractFilter, name, "a filter such as fx.Kalman(model)")


def model_and_times(
    model: Model, ts: Any, inputs: Any, *data: Any
) -> tuple[Model, Times]:
    check_type(model, Model, "model", "an fx.Model")
    inputs = None if inputs is None else as_numbers(inputs, "inputs")
    dtype = dtype_for(model, ts, *data)
    distinct = isinstance(model.sensor, Continuous)
    return cast(model, dtype), as_times(ts, inputs, dtype, distinct)


@compiled
def count_readings(model: Model, times: Times) -> int:
    """Compiled only so that the checks are remembered."""
    return model._readings(times.input(0))


@compiled
def state_bytes(filter: AbstractFilter, times: Times) -> int:
    """The size of one path's state."""
    filter = prepare(filter, times)
    return size_in_bytes(jax.eval_shape(lambda: start(filter, times, jax.random.key(0))))


class Data(NamedTuple):
    """A filter and its readings, ready to compile."""

    filter: AbstractFilter
    times: Times
    ys: Float[Array, "B T m"]
    inputs: Array | None  # (B, T, ...), if they differ between paths.
    is_batch: bool

    def times_of(self, path: Array) -> Times:
        if self.inputs is None:
            return self.times
        return dataclasses.replace(self.times, inputs=take(self.inputs, path))

    @property
    def paths(self) -> int | None:
        return len(self.ys) if self.is_batch else None


def as_data(filter: AbstractFilter, ts: Any, ys: Any, inputs: Any) -> Data:
    check_filter(filter)
    ys = as_numbers(ys, "ys")
    inputs = None if inputs is None else as_numbers(inputs, "inputs")
    apart = None
    if inputs is not None and ys.ndim == 3 <= inputs.ndim:
        if inputs.shape[:2] == ys.shape[:2]:
            apart, inputs = inputs, inputs[0]
    _, times = model_and_times(filter.model, ts, inputs, ys)
    dtype = times.ts.dtype
    filter = cast(filter, dtype)
    ys = as_rows(ys, "ys", len(times), count_readings(filter.model, times), dtype)
    state_bytes(filter, times)  # Wrong shapes are reported before wrong values.
    filter._check(times)
    return Data(
        filter,
        times,
        ys if ys.ndim == 3 else ys[None],
        as_inputs(apart, dtype),
        ys.ndim == 3,
    )


def as_rows(
    rows: Array | np.ndarray, name: str, steps: int, width: int, dtype: Any
) -> Array:
    """Shape (T, width) or (B, T, width)."""
    shape = rows.shape
    if rows.ndim == 1 and width == 1:
        rows = rows[:, None]
    if rows.ndim in (2, 3) and rows.shape[-2:] == (steps, width) and len(rows):
        return jnp.asarray(rows, dtype)
    hint = "Give one row per time, with NaN for what is missing."
    if shape[-2:] == (width, steps) and width > 1:
        hint = "It looks transposed."
    elif len(shape) == 2 and shape[1] == steps and width == 1:
        hint = f"For a batch, add the last axis: {name}[..., None]."
    raise ValueError(
        f"{name} must have shape ({steps}, {width}), or (B, {steps}, {width}) for a "
        f"batch, to fit the times and the model; got {shape}. {hint}"
    )
