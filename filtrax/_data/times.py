"""Times as users have them: numbers, dates with or without a zone, periods, durations."""

import datetime
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._checks.precision import working_dtype
from .._model.times import FIRST_STEPS, LONG_GAP, Times
from .arrays import NumbersLike, as_inputs
from .ticks import ticks_of

# Numbers, dates or durations, in a list, an array, or a pandas index or series.
TimesLike: TypeAlias = Any
TimeLike: TypeAlias = Any  # One number, date or duration.
# Times that differ by this share of their size are one time: 0.1 + 0.2 and 0.3, say.
SAME_TIME = 4 * float(np.finfo(np.float64).eps)


def dtype_for(model: Any, ts: TimesLike, *data: Any) -> np.dtype:
    """The precision of a run. Times on the host are exact there, so have no say."""
    return working_dtype(model, ts if isinstance(ts, jax.Array) else None, data)


def is_hidden(ts: TimesLike) -> bool:
    return isinstance(ts, jax.core.Tracer) or (
        isinstance(ts, list | tuple) and any(isinstance(t, jax.core.Tracer) for t in ts)
    )


def _instant(t: Any) -> Any:
    t = getattr(t, "start_time", t)  # A pandas Period.
    for exact in ("to_datetime64", "to_timedelta64"):  # These keep nanoseconds.
        if hasattr(t, exact):
            return getattr(t, exact)()
    if isinstance(t, datetime.datetime) and t.utcoffset() is not None:
        t = t.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(t, datetime.date):
        return np.datetime64(t)
    return (
        np.timedelta64(t)
        if isinstance(t, datetime.timedelta)
        else np.nan
        if t is None
        else t
    )


def zone_of(ts: TimesLike) -> datetime.tzinfo | None:
    """That of one date, or of the first of many."""
    dtype = getattr(ts, "dtype", None)
    if dtype is not None and dtype != np.dtype(object):
        return getattr(dtype, "tz", None)
    return getattr(next(np.asarray(ts, object).flat, None), "tzinfo", None)


def as_instants(ts: TimesLike) -> np.ndarray:
    """Numbers, or NumPy's dates in UTC, or its durations, in the shape given."""
    if np.ma.is_masked(ts):
        raise ValueError("ts has masked entries. Drop those rows.")
    if getattr(ts, "nlevels", 1) > 1:
        raise TypeError(
            f"ts is an index with the levels {list(ts.names)}. For many tracks, pass "
            "fx.Tracks.from_frame(frame, by=, time=, readings=). For one, pass the level "
            "of its times."
        )
    zoned = getattr(getattr(ts, "dtype", None), "tz", None) is not None
    array = np.asarray(ts, f"datetime64[{ts.dtype.unit}]" if zoned else None)
    if array.dtype == object:
        if (
            len(
                {
                    t.utcoffset() is None
                    for t in array.flat
                    if hasattr(t, "utcoffset") and t == t
                }
            )
            > 1
        ):
            raise ValueError(
                "Some times have a time zone and some have none. Give all of them one."
            )
        array = np.array([_instant(t) for t in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "fiuMm":
        raise TypeError(
            f"ts must hold numbers, dates or durations; got {array.dtype}. Parse text "
            "with pandas.to_datetime or numpy.datetime64."
        )
    coarse = array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM"
    return array.astype("datetime64[D]") if coarse else array


def in_seconds(ts: TimesLike) -> np.ndarray:
    """Numbers as they are; durations in seconds; dates in seconds since the first."""
    array = as_instants(ts)
    if array.dtype.kind == "M" and array.ndim:
        array = array - array[..., :1]
    return array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array


def as_times(
    ts: TimesLike,
    inputs: NumbersLike,
    dtype: Any,
    distinct: bool = False,
    batch: bool = False,
    periods: tuple[float, ...] = (),
) -> Times:
    """Validate the times, and take their differences before any digit is lost.

    With `batch`, they may have shape (B, T), and then `ts` and `dts` keep that axis.
    """
    hidden = is_hidden(ts)
    ts = jnp.asarray(ts) if hidden else in_seconds(ts)
    if ts.ndim not in (1, 1 + batch) or not ts.size:
        raise ValueError(
            f"ts must have shape (T,) with T >= 1, or (B, T) beside a batch of "
            f"readings; got {ts.shape}."
        )
    count = ts.shape[-1]
    rows = as_inputs(inputs, dtype)
    if rows is not None and rows.shape[:1] != (count,):
        raise ValueError(
            f"inputs must have one row per time, so shape ({count}, ...); got {rows.shape}."
        )
    if isinstance(ts, np.ndarray):
        dts, period, regular = _differences(ts, distinct)
        long = _long_gaps(dts, np) if distinct and not regular else None
        long = long if np.any(long) else None
        if periods:
            # Each row has the time of the first that is one with it.
            firsts = np.where(dts > 0, np.arange(count), 0)
            firsts = np.maximum.accumulate(firsts, axis=-1)
            ts = np.take_along_axis(ts, firsts, axis=-1)
        ticks = ticks_of(np, ts, periods).astype(dtype) if periods else None
        ts, dts, period = (np.array(x, dtype) for x in (ts, dts, period))
        return Times(ts, dts, rows, period, regular, long, None, periods, ticks)  # type: ignore[arg-type]
    dts = jnp.diff(ts, prepend=ts[..., :1]).astype(dtype)
    dts = jnp.where(jnp.abs(dts) <= SAME_TIME * jnp.abs(ts), 0, dts)
    dts = jnp.where(dts < 0, jnp.nan, dts)  # Reported as a failure at that row.
    span = jnp.mean((ts[..., -1] - ts[..., 0]).astype(dtype))
    period = jnp.where(span > 0, span / max(count - 1, 1), 1)
    long = _long_gaps(dts, jnp) if distinct else None
    ticks = ticks_of(jnp, ts, periods).astype(dtype) if periods else None
    return Times(ts.astype(dtype), dts, rows, period, False, long, None, periods, ticks)  # type: ignore[arg-type]


def _long_gaps(dts: Any, xp: Any) -> Any:
    earlier = np.clip(np.arange(dts.shape[-1]) - 1, 0, FIRST_STEPS)
    return (
        dts * earlier.astype(dts.dtype) > LONG_GAP * xp.cumsum(dts, axis=-1)[..., earlier]
    )


def _differences(ts: np.ndarray, distinct: bool) -> tuple[np.ndarray, float, bool]:
    """The steps, their mean, and whether all are equal."""

    def place(flags: np.ndarray) -> tuple[str, tuple]:
        index = np.unravel_index(np.argmax(flags), flags.shape)
        return f"ts[{', '.join(map(str, index))}]", index

    if not np.isfinite(ts).all():
        name, index = place(~np.isfinite(ts))
        raise ValueError(f"ts must be finite, but {name} is {ts[index]}. Drop that row.")
    exact = ts.astype(np.float64 if ts.dtype.kind == "f" else np.int64)
    dts = np.zeros(ts.shape)
    steps = dts[..., 1:]
    steps[...] = exact[..., 1:] - exact[..., :-1]
    shortest = steps.min(initial=np.inf)
    longest = steps.max(initial=0)
    if ts.dtype == np.float64 and shortest < longest / 1000:
        # Near zero, rounding comes from the larger numbers that a time was made of.
        sizes = np.maximum(np.abs(ts[..., 1:]), steps.mean())
        steps[np.abs(steps) <= np.minimum(SAME_TIME * sizes, longest / 1000)] = 0
        shortest = steps.min()
    if shortest < 0:
        name, (*path, row) = place(dts < 0)
        raise ValueError(
            f"ts must not decrease, but {name} = {ts[*path, row]} follows "
            f"{ts[*path, row - 1]}. Sort the rows by time."
        )
    rounding = float(np.spacing(np.abs(ts).max())) if ts.dtype.kind == "f" else 0.0
    period = float(steps.sum()) / max(steps.size, 1)
    if (
        ts.dtype == np.float32
        and rounding > period / 16
        and (shortest == 0 or shortest < longest)
    ):
        raise ValueError(
            f"ts is in float32, which at this size is spaced by {rounding:g}, so times "
            "have merged or moved. Pass them as a NumPy float64 or datetime64 array."
        )
    if distinct and shortest == 0 and ts.ndim == 1:
        raise ValueError(
            f"A Continuous sensor needs increasing times, but ts[{np.argmin(steps) + 1}]"
            " repeats. Merge those rows, or use a Sampled sensor."
        )
    drift = np.abs(exact - exact[..., :1] - period * np.arange(ts.shape[-1])).max()
    if period > 0 and drift <= min(4 * rounding, period / 4):
        steps[...] = period
        return dts, period, True
    return dts, period or 1.0, False
