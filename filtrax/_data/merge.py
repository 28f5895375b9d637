"""Several sensors, each on its own clock, as the rows of one run."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .arrays import NumbersLike, as_numbers
from .clocks import Delay, on_one_clock
from .csv.files import Recording, ZonedRecording
from .labels import aligned, index_of
from .times import TimesLike, zone_of

# (ts, ys), what `read_csv` returns, or a pandas series or frame whose index is the time.
Stream: TypeAlias = tuple[TimesLike, NumbersLike] | Recording | NumbersLike


@dataclasses.dataclass(frozen=True, repr=False)
class Merged:
    """What `merge` returns: the arguments of `run`, and where each sample went.

    Attributes:
        ts: The times at which readings were taken, in order, (T,).
        ys: The streams' columns side by side, (T, m), with NaN where a sensor is silent.
        inputs: The latest value of each input at every row, (T, ...), or `None`.
        index: For each stream's name, the row of each of its samples.
        columns: For each stream of readings, its slice of the columns of `ys`.
        looked: Which sensors were asked, (T, m). Only their NaN is a miss.
    """

    ts: TimesLike
    ys: Float[np.ndarray, "T m"]
    inputs: np.ndarray | None
    index: dict[str, Int[np.ndarray, " samples"]]
    columns: dict[str, slice]

    @property
    def looked(self) -> Bool[np.ndarray, "T m"]:
        looked = np.zeros(self.ys.shape, bool)
        for name, columns in self.columns.items():
            looked[self.index[name], columns] = True
        return looked

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}: {len(rows):,}" for name, rows in self.index.items())
        return f"Merged({len(self.ys):,} rows of {self.ys.shape[1]} readings; {parts})"


def merge(
    streams: Mapping[str, Stream],
    *,
    delays: Mapping[str, Delay] | None = None,
    at: TimesLike | None = None,
    inputs: Mapping[str, Stream] | Stream | None = None,
) -> Merged:
    """Put the samples of several sensors in the order in which they were taken.

    Samples of different sensors share a row if their times are equal, or differ only by
    rounding. No reading is dropped, averaged or interpolated. Streams whose clocks seem
    to differ in zone, origin or unit are refused or warned of.

    Args:
        streams: The sensors by name, in the order of the model's readings. Each is a pair
            of times (samples,) and readings (samples,) or (samples, k), or what `read_csv`
            returns, or a pandas object indexed by time. Times are numbers, dates or
            durations, in any order.
        delays: By name, how long after it was taken a sample got its timestamp: a
            number in the unit of its times, or beside dates, a duration or seconds.
        at: More times at which an estimate is wanted. Each adds an empty row, after any
            reading at that time. `index["at"]` holds them.
        inputs: Known inputs, as one stream or several by name, whose columns then stand
            side by side. Each sample has a row, and holds until the next that is not NaN.
            The first holds before its time too.

    Returns:
        A `Merged`, with `ts` (T,) and `ys` (T, m).
    """
    if not isinstance(streams, Mapping) or not streams:
        raise TypeError('merge takes the sensors by name: {"gps": (ts, ys), ...}.')
    is_named = isinstance(inputs, Mapping)
    held = dict(inputs) if is_named else {} if inputs is None else {"inputs": inputs}  # type: ignore[arg-type]
    names = [*streams, *held, *([] if at is None else ["at"])]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"The name {twice!r} is used twice. Rename one stream.")
    every = dict(streams) | held
    parts = {name: _opened(name, x) for name, x in every.items()}
    given = {name: ts for name, (ts, _) in parts.items()}
    is_zoned = {
        name: isinstance(x, ZonedRecording)
        for name, x in every.items()
        if isinstance(x, Recording)
    }
    clocks = on_one_clock(given, delays or {}, at, is_zoned)
    ts, index = _rows(clocks, has_empty_rows=at is not None)

    blocks = {name: _as_columns(parts[name][1]) for name in streams}
    dtype = np.result_type(np.float32, *blocks.values())
    ys = np.full((len(ts), sum(x.shape[1] for x in blocks.values())), np.nan, dtype)
    columns = {}
    first = 0
    for name, block in blocks.items():
        columns[name] = slice(first, first + block.shape[1])
        first = first + block.shape[1]
        ys[index[name], columns[name]] = block
    us = [_held(name, parts[name][1], index[name], len(ts)) for name in held]
    us = (
        None if not us else np.hstack([_as_columns(u) for u in us]) if is_named else us[0]
    )
    return Merged(_in_zone(ts, given), ys, us, index, columns)


def _opened(name: str, stream: Any) -> tuple[TimesLike, np.ndarray]:
    if isinstance(stream, Recording):
        stream = stream[:2]
    elif index_of(stream) is not None:
        stream = stream.index, stream
    if not isinstance(stream, tuple | list) or len(stream) != 2 or not np.ndim(stream[0]):
        raise TypeError(
            f"The stream {name!r} must be a pair (ts, ys), or a pandas object indexed by time."
        )
    ts = stream[0]
    (table,) = aligned(ts, **{name: stream[1]})
    values = np.asarray(as_numbers(table, f"The stream {name!r}"))
    if np.ndim(ts) != 1 or values.shape[:1] != np.shape(ts) or values.ndim > 2:
        raise ValueError(
            f"The stream {name!r} has times of shape {np.shape(ts)} and values of shape "
            f"{values.shape}. Give one row of values for each time."
        )
    return ts, values


def _as_columns(values: np.ndarray) -> np.ndarray:
    return values[:, None] if values.ndim == 1 else values


def _rows(clocks: dict[str, np.ndarray], has_empty_rows: bool) -> tuple[np.ndarray, dict]:
    """Where a stream repeats a time, its second sample there goes in a second row."""
    ts = np.concatenate(list(clocks.values()))
    turns = [_turns(own) for own in clocks.values()]
    if has_empty_rows:
        turns[-1] = turns[-1] + len(ts)
    turn = np.concatenate(turns)
    order = np.lexsort((turn, ts))
    ts = ts[order]
    turn = turn[order]
    is_new = np.append(True, (ts[1:] != ts[:-1]) | (turn[1:] != turn[:-1]))
    rows = np.empty(len(ts), int)
    rows[order] = np.cumsum(is_new) - 1
    edges = np.cumsum([len(own) for own in clocks.values()])[:-1]
    return ts[is_new], dict(zip(clocks, np.split(rows, edges), strict=True))


def _turns(ts: np.ndarray) -> np.ndarray:
    """For each sample, how many before it have the same time."""
    order = np.argsort(ts, kind="stable")
    turns = np.empty(len(ts), int)
    turns[order] = np.arange(len(ts)) - np.searchsorted(ts[order], ts[order])
    return turns


def _held(name: str, values: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    def column(values: np.ndarray) -> np.ndarray:
        known = np.flatnonzero(values == values)
        if not len(known):
            raise ValueError(f"The input {name!r} has a column with no value. Drop it.")
        known = known[np.argsort(rows[known])]
        latest = np.searchsorted(rows[known], np.arange(count), side="right") - 1
        return values[known[np.maximum(latest, 0)]]

    return np.apply_along_axis(column, 0, values)


def _in_zone(ts: np.ndarray, given: dict[str, TimesLike]) -> TimesLike:
    """In the time zone of the first stream that has one."""
    zone = next(filter(None, map(zone_of, given.values())), None)
    if zone is None:
        return ts
    import pandas

    return pandas.DatetimeIndex(ts, tz="UTC").tz_convert(zone)
