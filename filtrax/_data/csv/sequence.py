"""Whether a file's times mean what they seem to: their order, midnight, and disguised dates."""

import datetime
import re

import numpy as np

from ..._checks.errors import warn
from .dates import padded
from .sheets import Column

_DAY = np.timedelta64(24, "h")
_HOUR = np.timedelta64(60, "m")
_NO_DATE = np.datetime64("1900-01-01")  # What a format without a date gives.
_DISGUISES = (
    (r"(18|19|20)\d{4}", "%Y%m", "dates"),
    (r"(18|19|20)\d{6}", "%Y%m%d", "dates"),
    (r"(18|19|20)\d{8}", "%Y%m%d%H", "dates"),
    (r"(18|19|20)\d{10}", "%Y%m%d%H%M", "dates"),
    (r"(18|19|20)\d{12}", "%Y%m%d%H%M%S", "dates"),
    (r"\d{1,4}", "%H%M", "times of day"),
    (r"\d{1,6}", "%H%M%S", "times of day"),
    (r"\d{1,6}\.\d{1,6}", "%H%M%S.%f", "times of day"),
)


def warn_of_disguised_dates(column: Column, ts: np.ndarray) -> None:
    """Numbers such as 20240131 are suspect if the calendar spaces them more evenly."""
    steps = np.diff(ts)
    for pattern, form, kind in _DISGUISES:
        # A few short numbers fit a clock by chance.
        least = 3 if len(column.cells[0].partition(".")[0]) > 4 else 12
        if len(ts) < least or not all(re.fullmatch(pattern, x) for x in column.cells):
            continue
        cells = (re.sub("^24(?=0+$)", "00", padded(x, form)) for x in column.cells)
        try:
            dates = [datetime.datetime.strptime(x, form) for x in cells]
        except ValueError:
            continue
        seconds = np.diff(np.array(dates, "datetime64[us]")) / np.timedelta64(1, "s")
        seconds = seconds % 86_400 if kind == "times of day" else seconds
        is_even = np.ptp(seconds) == 0 < np.ptp(np.round(steps, 6))
        if is_even or steps.max() * np.median(seconds) > 1.5 * seconds.max() * np.median(
            steps
        ):
            return warn(
                f"{column.file}, column {column.name!r} is read as plain numbers, but "
                f"looks like {kind}. If so, pass --dates '{form}'. If not, pass "
                "--dates numbers."
            )


def past_midnight(
    column: Column, ts: np.ndarray, order: str | None, sort: bool
) -> np.ndarray:
    """Times of day, with a day added each time that they pass midnight."""
    since = ts - _NO_DATE if ts.dtype.kind == "M" else ts
    if ts.dtype.kind not in "Mm" or order == "same-day":
        return ts
    steps = np.diff(since)
    zero = 0 * _HOUR
    if not (since.min() >= zero and since.max() <= _DAY and (steps < zero).any()):
        return ts
    turns = (steps < zero).astype(int)
    if order != "next-day":
        turns = (steps < -_DAY / 2).astype(int)
        if not turns.any():
            return ts
        # Rows that are a little out of order may cross midnight backwards too.
        turns -= steps > _DAY - _HOUR
        mended = steps + turns * _DAY
        usual = np.append(steps[turns == 0], _HOUR).max()
        if mended.min() < -_HOUR or mended[turns > 0].max() > usual:
            if sort:
                return ts
            column.refuse(
                int(np.argmax(turns)) + 1,
                "is earlier than the row above, and may be on the next day",
                "If the rows pass midnight, pass --dates next-day. If they are all from "
                "one day, pass --dates same-day --sort.",
            )
    days = np.cumsum([0, *turns])
    return ts + (days - days.min()) * _DAY


def check_order(column: Column, ts: np.ndarray) -> None:
    """Sorting would shuffle two stretches together, if it was the clock that went back."""
    late = ts[1:] < ts[:-1]
    if late.any():
        cause = (
            "If the clock was put back from summer time, write the times in UTC or with "
            "their offsets."
            if ts.dtype.kind == "M"
            else "If the clock restarted or wrapped round, split the file at that row."
        )
        column.refuse(
            int(np.argmax(late)) + 1,
            "is earlier than the row above",
            f"{cause} Only if the times are right and the rows are out of order, pass --sort.",
        )
