"""Data in one piece. Every verb that takes `ts, ys` opens them with `as_log`."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .arrays import NumbersLike
from .csv.files import Recording
from .merge import Merged
from .times import TimesLike


class Log(NamedTuple):
    """What a verb was given, by its parts. A batch has a leading axis B on each."""

    ts: TimesLike
    ys: NumbersLike
    inputs: NumbersLike = None
    looked: Bool[np.ndarray, "T m"] | None = None  # None if every sensor always was.
    forecasts: Bool[np.ndarray, " T"] | None = None  # The rows of `at=`, if any.
    streams: dict[str, slice] | None = None  # The columns of each, if they have names.
    labels: tuple[Hashable, ...] = ()  # Of the columns, if they came from a data frame.

    def without_forecasts(self) -> "Log":
        """The rows that there would have been without `at=`."""
        if self.forecasts is None:
            return self
        kept = np.flatnonzero(~self.forecasts)
        parts = (self.ts, self.ys, self.inputs, self.looked)
        rows = (None if x is None else x[kept] for x in parts)
        return Log(*rows, streams=self.streams)


def is_whole(ts: object) -> bool:
    return isinstance(ts, Log | Merged | Recording)


def as_log(ts: TimesLike, ys: NumbersLike = None, inputs: NumbersLike = None) -> Log:
    """In place of `ts`, it takes what `merge` or `read_csv` gives."""
    if not is_whole(ts):
        if ys is None and hasattr(ts, "ids"):
            raise TypeError("This takes one track at a time. Pass tracks[id].")
        if ys is None:
            raise TypeError(
                "The readings are missing. Pass ts and ys, or in their place what "
                "fx.merge or fx.read_csv gives."
            )
        return Log(ts, ys, inputs, labels=tuple(getattr(ys, "columns", ())))
    if ys is not None:
        raise TypeError(
            f"A {type(ts).__name__} holds its own readings. Drop ys, or pass its .ts."
        )
    log = ts if isinstance(ts, Log) else _opened(ts)
    if inputs is None:
        return log
    if log.inputs is not None:
        raise TypeError("These rows hold their own inputs. Drop inputs=.")
    if log.forecasts is not None and np.shape(inputs)[:1] != log.forecasts.shape:
        raise ValueError(
            f"inputs must have one row per time, so shape ({len(log.forecasts)}, ...); "
            f"got {np.shape(inputs)}. Or give them to merge."
        )
    is_table = isinstance(inputs, list | tuple) or hasattr(inputs, "iloc")
    is_cut = log.forecasts is not None and is_table
    return log._replace(inputs=np.asarray(inputs) if is_cut else inputs)


def _opened(rows: Merged | Recording) -> Log:
    if isinstance(rows, Recording):
        return Log(rows.ts, rows.values)
    looked = rows.looked
    forecasts = np.zeros(len(looked), bool)
    if "at" not in rows.columns:  # Without `at=`, a sensor may have that name.
        forecasts[rows.index.get("at", [])] = True
    forecasts &= ~looked.any(axis=1)
    at = forecasts if forecasts.any() else None
    return Log(rows.ts, rows.ys, rows.inputs, looked, at, rows.columns)
