"""Times and readings as users have them: lists, NumPy, pandas, dates, gaps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.precision import working_dtype
from .._checks.tracing import concrete
from .times import Times


def as_numbers(value: Any, name: str) -> Array | np.ndarray:
    """An array in which masked, `None` and pandas' missing entries are NaN."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "c":
        raise TypeError(f"{name} is complex. Stack its real and imaginary parts.")
    if isinstance(value, jax.Array):
        return value
    try:
        if concrete(value) is None:
            return jnp.asarray(value)
        if isinstance(value, np.ma.MaskedArray):
            kind = value.dtype if value.dtype.kind == "f" else float
            return np.ma.filled(value.astype(kind), np.nan)
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "isna"):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, but {error}. Select "
            "the numeric columns, and mark missing entries with NaN."
        ) from error


def dtype_for(model: Any, ts: Any, *data: Any) -> np.dtype:
    """The precision of a run. Times on the host are exact there, so have no say."""
    return working_dtype(model, ts if isinstance(ts, jax.Array) else None, data)


def as_inputs(inputs: Any, dtype: Any) -> Array | None:
    if inputs is None:
        return None
    array = as_numbers(inputs, "inputs")
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return jnp.asarray(array, dtype if is_float else None)


def in_seconds(ts: Any) -> np.ndarray:
    """Numbers as they are; durations in seconds; dates in seconds since the first."""
    array = np.asarray(ts)
    if array.ndim != 1 or len(array) == 0:
        raise ValueError(
            f"ts must have shape (T,) with T >= 1; got {array.shape}. For times that "
            "differ between paths, use jax.vmap."
        )
    if array.dtype == object and hasattr(array[0], "start_time"):  # A pandas Period.
        array = np.array([period.start_time for period in array])
    if array.dtype == object and hasattr(array[0], "toordinal"):
        array = np.array([date - array[0] for date in array])
    if array.dtype == object and hasattr(array[0], "total_seconds"):
        return np.array([span.total_seconds() for span in array])
    if array.dtype.kind == "M":
        coarse = np.datetime_data(array.dtype)[0] in "YM"
        array = array.astype("datetime64[D]") if coarse else array
        array = array - array[0]
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"ts must hold numbers, dates or durations; got {array.dtype}. Parse text "
            "with pandas.to_datetime or numpy.datetime64."
        )
    return array


def as_times(ts: Any, inputs: Any, dtype: Any, distinct: bool = False) -> Times:
    """Validate the times, and take their differences before any digit is lost."""
    if concrete(ts) is None:
        ts = jnp.asarray(ts)
        in_seconds(np.zeros(ts.shape))
        dts = jnp.diff(ts, prepend=ts[:1]).astype(dtype)
        dts = jnp.where(dts < 0, jnp.nan, dts)  # Reported as a failure at that row.
        span = (ts[-1] - ts[0]).astype(dtype)
        period = jnp.where(span > 0, span / max(len(ts) - 1, 1), 1)
        regular = False
    else:
        ts = in_seconds(ts)
        dts, period, regular = _differences(ts, distinct)
    rows = as_inputs(inputs, dtype)
    if rows is not None and rows.shape[:1] != (len(ts),):
        raise ValueError(
            f"inputs must have one row per time, so shape ({len(ts)}, ...); got "
            f"{rows.shape}."
        )
    ts, dts, period = (jnp.asarray(x, dtype) for x in (ts.astype(dtype), dts, period))
    return Times(ts, dts, rows, period, regular)


def _differences(ts: np.ndarray, distinct: bool) -> tuple[np.ndarray, float, bool]:
    if not np.isfinite(ts).all():
        row = np.argmin(np.isfinite(ts))
        raise ValueError(f"ts must be finite, but ts[{row}] is {ts[row]}. Drop that row.")
    exact = ts.astype(np.float64 if ts.dtype.kind == "f" else np.int64)
    dts = np.diff(exact, prepend=exact[0]).astype(np.float64)
    if (dts < 0).any():
        row = np.argmax(dts < 0)
        raise ValueError(
            f"ts must not decrease, but ts[{row}] = {ts[row]} follows {ts[row - 1]}. "
            "Sort the rows by time."
        )
    rounding = float(np.spacing(np.abs(ts).max())) if ts.dtype.kind == "f" else 0.0
    repeats = dts[1:] == 0
    if repeats.any() and ts.dtype == np.float32 and rounding >= 1:
        raise ValueError(
            f"ts is in float32, which at this size is spaced by {rounding:g}, so times "
            "have merged. Pass them as a NumPy float64 or datetime64 array."
        )
    if distinct and repeats.any():
        raise ValueError(
            f"A Continuous sensor needs increasing times, but ts[{repeats.argmax() + 1}]"
            " repeats. Merge those rows, or use a Sampled sensor."
        )
    period = float(exact[-1] - exact[0]) / max(len(ts) - 1, 1)
    drift = np.abs(exact - exact[0] - period * np.arange(len(ts))).max()
    regular = bool(period > 0 and drift <= min(4 * rounding, period / 4))
    if regular:
        dts[1:] = period
    return dts, period or 1.0, regular
