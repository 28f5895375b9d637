"""The rows that `merge(at=)` adds. They are asked about, and change no other row.

`run` steps to each from the last real row, shows the result, and throws it away. A smoother
must pass through a row to say anything about it. So `smooth` goes over the data twice: once
without these rows, for all the others, and once with its steps cut at them.
"""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks.errors import warn
from .._checks.host import numpy_if_known
from .._checks.tracing import concrete
from .._data.ticks import ticks_between
from .._data.times import as_instants, in_seconds
from .._data.whole import Log
from .._model.discretisation import moves_by_rows
from .._model.maps import stack_lengths
from .._model.model import Model
from .._model.times import LONG_GAP, ForecastTimes, Times
from .estimate import Estimate, over_time
from .feedback import LoopTimes
from .setup import Data

_OF_READINGS = (
    "seen",
    "innovation",
    "nis",
    "_rejected",
    "_standardised",
    "_nis_by_sensor",
)


class Interleaving(NamedTuple):
    """Where the R real rows lie among all T."""

    real: Int[np.ndarray, " R"]
    forecasts: Bool[np.ndarray, " T"]
    numbers: Int[np.ndarray, " T"]  # How many real rows come before each row.
    seconds: Float[np.ndarray, " T"]  # No earlier than the first real row.
    looked: Bool[np.ndarray, "T m"]

    @classmethod
    def of(cls, log: Log, data: Data) -> "Interleaving":
        """`data` holds the real rows of the log."""
        assert log.forecasts is not None
        _check_can_add_rows(data)
        real = np.flatnonzero(~log.forecasts)
        instants = as_instants(log.ts)
        if instants[0] < instants[real[0]]:
            warn(
                "at= has times before the first sample, where the prior stands. They show "
                "the state at that sample's time. To begin earlier, give a stream a sample "
                "of NaN there."
            )
        seconds = in_seconds(np.maximum(instants, instants[real[0]]))
        numbers = np.cumsum(~log.forecasts) - ~log.forecasts
        looked = np.zeros((len(seconds), data.ys.shape[-1]), bool)
        looked[real] = True if data.times.looked is None else data.times.looked
        return cls(real, log.forecasts, numbers, seconds, looked)

    @property
    def latest(self) -> Int[np.ndarray, " T"]:
        """The number of the real row that each row is, or follows."""
        return np.maximum(self.numbers - self.forecasts, 0)

    @property
    def follows(self) -> Int[np.ndarray, " T"]:
        """The last real row before each row."""
        return self.real[np.maximum(self.numbers - 1, 0)]


def _check_can_add_rows(data: Data) -> None:
    model = data.filter.model
    if stack_lengths(model.signal) or stack_lengths(model.sensor):
        raise ValueError(
            "A stack of matrices has none for the times of at=. Write that part as a "
            "function of t, or pass it as an input."
        )
    if isinstance(data.times, LoopTimes):
        raise ValueError(
            "With at=, a Feedback must choose its inputs again. Drop them, or drop at=."
        )


def _times_from(before: Int[np.ndarray, " T"], rows: Interleaving, data: Data) -> Times:
    """Of all the rows, if the step to each begins at the row `before` it."""
    times = data.times
    dtype = times.ts.dtype
    ends = rows.seconds
    dts = (ends - ends[before]).astype(dtype)
    ticks = None
    if times.periods:
        ticks = ticks_between(np, ends[:1], ends[before], ends, times.periods)
    is_long = (dts > LONG_GAP * times.period) & data.filter.model.sensor.reads_increments
    is_long[rows.real] = False if times.long is None else times.long
    return Times(
        ts=ends.astype(dtype),  # type: ignore[arg-type]
        dts=dts,  # type: ignore[arg-type]
        inputs=None if times.inputs is None else _rows_of(times.inputs, rows.latest),
        period=times.period,
        regular=False,
        long=is_long if is_long.any() else None,
        looked=rows.looked,  # type: ignore[arg-type]
        periods=times.periods,
        ticks=None if ticks is None else ticks.astype(dtype),
    )


@numpy_if_known
def _rows_of(xp: ModuleType, table: Array, numbers: np.ndarray) -> Array:
    return xp.asarray(table)[numbers]


def branched(data: Data, rows: Interleaving) -> Data:
    """For filtering. The readings stay in the order of the real rows, and are padded."""
    times = _times_from(rows.follows, rows, data)
    times.dts[rows.real] = data.times.dts
    _check_reach(data, times.dts[rows.forecasts])
    added = len(times) - len(rows.real)
    own = {
        "forecasts": rows.forecasts,
        "numbers": rows.numbers.astype(np.int32),
        "follows": rows.follows.astype(np.int32),
        "real": np.pad(rows.real, (0, added)).astype(np.int32),
    }
    shared = {x.name: getattr(times, x.name) for x in dataclasses.fields(times)}
    ys = np.pad(data.ys, [(0, 0), (0, added), (0, 0)], constant_values=np.nan)
    return data._replace(times=ForecastTimes(**shared, **own), ys=ys)


def _check_reach(data: Data, dts: Float[Array, " F"]) -> None:
    longest = np.max(data.times.dts)
    if moves_by_rows(data.filter.model) and 0 < 1.5 * longest < dts.max():
        warn(
            "A Discrete signal without a period takes one step to each time of at=, but "
            f"one lies about {dts.max() / longest:.0f} of the data's steps ahead. Give the "
            "signal its period=."
        )


def cut(data: Data, rows: Interleaving) -> Data:
    """For smoothing: the same model of the same readings, with a state at every row."""
    model = data.filter.model
    _check_can_cut(model)
    before = np.maximum(np.arange(len(rows.seconds)) - 1, 0)
    times = _times_from(before, rows, data)
    resumes = rows.seconds[before] > rows.seconds[rows.follows]
    coming = np.minimum(rows.numbers, len(rows.real) - 1)
    ys = np.asarray(data.ys)[:, coming]
    is_read = ~rows.forecasts
    if model.sensor.reads_increments:
        # Each part of a step gets its share of the increment, which tells as much in all.
        whole = np.asarray(data.times.dts)[coming]
        ys = ys * (times.dts / np.where(whole > 0, whole, 1))[:, None]
        is_read = rows.numbers < len(rows.real)
    ys = np.where(is_read[:, None], ys, np.nan)
    looked = rows.looked[rows.real[coming]] & is_read[:, None]
    if moves_by_rows(model) and not model.sensor.reads_increments:
        # The first part takes the whole step, so that modes switch over all its length.
        is_inside = rows.forecasts & (rows.numbers < len(rows.real)) & (times.dts > 0)
        times.dts[is_inside] = np.asarray(data.times.dts)[coming[is_inside]]
        times.dts[resumes] = 0
    times = dataclasses.replace(times, looked=looked, resumes=resumes)
    return data._replace(times=times, ys=ys)


def _check_can_cut(model: Model) -> None:
    if model.sensor.reads_increments and model.past is not None:
        cause = "past= needs each increment whole"
    elif model.cross_cov is None or model.sensor.reads_increments or moves_by_rows(model):
        return
    else:
        cause = "cross_cov= is given only for a whole step"
    raise ValueError(
        f"Smoothing at the times of at= splits the steps there, but {cause}. Use run for "
        "those times, or drop at=."
    )


def interleaved(real: Estimate, every: Estimate, rows: Interleaving) -> Estimate:
    """`every` at the rows of `at=`, and `real` at the others."""
    fields = _interleaved(over_time(real), over_time(every), rows.latest, rows.forecasts)
    failed_at = _row_of(real.failed_at, rows.real.astype(np.int32))
    return dataclasses.replace(real, ts=every.ts, failed_at=failed_at, **fields)


@numpy_if_known
def _row_of(xp: ModuleType, number: Array, real: np.ndarray) -> Array:
    return xp.where(number < 0, number, xp.asarray(real)[number])


@numpy_if_known
def _interleaved(
    xp: ModuleType, real: dict, every: dict, latest: np.ndarray, forecasts: np.ndarray
) -> dict:
    def mixed(own: Array, other: Array) -> Array:
        is_other = forecasts.reshape(-1, *[1] * (other.ndim - 1))
        return xp.where(is_other, other, xp.asarray(own)[latest])

    unread = {name: jax.tree.map(xp.zeros_like, every[name]) for name in _OF_READINGS}
    return jax.tree.map(mixed, real, every | unread)


def warn_of_failed_forecasts(estimate: Estimate, rows: Interleaving) -> None:
    """They cannot fail the run, as they change no other row."""
    mean = concrete(estimate.mean)
    if mean is None or np.asarray(estimate.result) != 0:
        return
    if (failed := np.isnan(mean).any(axis=1) & rows.forecasts).any():
        warn(
            f"The estimate is not finite at {failed.sum():,} of the times of at=, first at "
            f"row {failed.argmax()}. Check the model's functions and inputs there, or ask "
            "for less distant times."
        )
