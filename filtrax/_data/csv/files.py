"""A recording from a CSV file, and a table to one."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .dates import as_dates, in_utc
from .numerals import as_numerals, is_numeral
from .sequence import check_order, past_midnight, warn_of_disguised_dates
from .sheets import MOST_ROWS_OF_UNITS, Column, read_columns
from .stamps import NANOSECONDS, counted, joined, warn_of_other_half


class Recording(NamedTuple):
    """What `read_csv` returns."""

    ts: np.ndarray  # Numbers, dates or durations, (T,).
    values: np.ndarray  # (T, columns), with NaN for gaps.
    lines: np.ndarray  # Where each row stood in the file, (T,).

    @property
    def ys(self) -> np.ndarray:
        """The `values`, under the name that `merge` gives them."""
        return self.values

    @property
    def inputs(self) -> None:
        """A file's columns are all readings, until `merge` is told otherwise."""

    @property
    def looked(self) -> np.ndarray:
        """Which sensors were asked, (T, columns): all, so that a gap is a miss."""
        return np.ones(self.values.shape, bool)


class ZonedRecording(Recording):
    """Its dates had a time zone, and are now in UTC."""

    __slots__ = ()


def read_csv(
    file: str | Path,
    time: str | Sequence[str],
    columns: Sequence[str],
    *,
    dates: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] | str = (),
    encoding: str | None = None,
    unit: str | None = None,
    zone: str | None = None,
    sort: bool = False,
) -> Recording:
    """The times (T,) and the named columns (T, k) of a CSV file, however it was saved.

    What is ambiguous, or is no number, is refused with its row and column. The messages
    name the options as `filtrax run` spells them.

    Args:
        file: The file.
        time: The name of the column of times: numbers, dates or times of day. Or several,
            such as a date's and a time's, or the year's, the month's and the day's.
        columns: The names of the columns of numbers. In a file without a header they are
            "1", "2" and so on.
        dates: "day-first", "month-first", "year-first", or a format for `strptime`. For
            times of day that go back, "next-day" or "same-day". For numbers that only
            look like dates, "numbers".
        decimal: "point" or "comma".
        missing: More ways in which a gap is written, such as "-999".
        encoding: By default it is found from the file.
        unit: What times that are numbers count: "ns", "us", "ms", "s", "min", "h" or
            "day". They become durations, or dates if they are as large as Unix times.
        zone: The time zone of dates that name none, such as "Europe/Oslo" or "UTC".
        sort: Whether to sort rows that are out of order, in place of refusing them.

    Returns:
        `ts` (T,), `values` (T, k) with NaN for gaps, and `lines` (T,), the rows' numbers
        in the file. Dates with a zone are in UTC.
    """
    if decimal not in (None, "point", "comma"):
        raise ValueError(f'decimal must be "point" or "comma"; got {decimal!r}.')
    if unit not in (None, *NANOSECONDS):
        raise ValueError(f"unit must be one of {list(NANOSECONDS)}; got {unit!r}.")
    times = _as_names(time)
    names = [*times, *_as_names(columns)]
    missing = [missing] if isinstance(missing, str) else list(map(str, missing))
    named, unnamed = read_columns(Path(file), names, encoding)
    named = _below_units(named)
    has_format = "%" in (dates or "")
    clock = joined(named[: len(times)], has_format)
    others = named[len(times) :]
    mark = {"point": ".", "comma": ",", None: None}[decimal]
    codes = [missing] * len(others)
    if is_numeral(clock.cells[0]) and not has_format:
        ts, *values = as_numerals([clock, *others], mark, [None, *codes])
        _check_numbers(clock, ts)
        if unit is not None:
            ts = counted(clock, ts, unit)
        elif dates != "numbers":
            warn_of_disguised_dates(clock, ts)
        is_zoned = ts.dtype.kind == "M"
    else:
        ts, is_zoned = as_dates(clock, dates)
        warn_of_other_half(clock, ts, unnamed)
        ts = past_midnight(clock, ts, dates, sort)
        if zone is not None and not is_zoned and ts.dtype.kind == "M":
            ts = in_utc(clock, ts, zone)
            is_zoned = True
        values = as_numerals(others, mark, codes)
    if not sort:
        check_order(clock, ts)
    order = np.argsort(ts, kind="stable")
    table = np.array(values, float).reshape(len(values), len(ts)).T
    kind = ZonedRecording if is_zoned else Recording
    return kind(ts[order], table[order], np.array(clock.lines)[order])


def _as_names(names: str | Sequence[str]) -> list[str]:
    found = [names] if np.ndim(names) == 0 else list(names)
    if not all(isinstance(name, str) for name in found):
        raise TypeError(
            f"Columns are named by text; got {names!r}. In a file without a header, the "
            'first is "1".'
        )
    return found  # type: ignore[return-value]


def _below_units(columns: list[Column]) -> list[Column]:
    """Without the rows under the header that hold units, and so no time and no number."""

    def holds_units(time: str, *cells: str) -> bool:
        is_time = re.search(r"\d", time) and not re.search(r"^[\[(]|since|^UTC", time)
        return not is_time and not any(is_numeral(x) for x in cells)

    top = zip(*(x.cells[:-1][:MOST_ROWS_OF_UNITS] for x in columns), strict=True)
    count = [*(holds_units(*row) for row in top), False].index(False)
    return [x._replace(cells=x.cells[count:], lines=x.lines[count:]) for x in columns]


def _check_numbers(clock: Column, ts: np.ndarray) -> None:
    if np.isnan(ts).any():
        clock.refuse(
            int(np.argmax(np.isnan(ts))), "is no time", "Fill it in, or delete the row."
        )
    if "e+" in clock.cells[0].lower() and 2 * len(np.unique(ts)) < len(ts) > 10:
        clock.refuse(
            0,
            "and the times after it repeat, as when a spreadsheet rounds them",
            "Use the original.",
        )


def as_text(name: str) -> str:
    """A spreadsheet must not take it for a formula."""
    return (
        f"'{name}"
        if name.lstrip().startswith(("=", "+", "-", "@")) or name[:1] in "\t\r"
        else name
    )


def _cells(values: np.ndarray) -> list:
    if values.dtype.kind == "M":
        units = (
            u
            for u in ("D", "s", "ms", "us")
            if (values.astype(f"M8[{u}]") == values).all()
        )
        return np.datetime_as_string(values, next(units, "ns")).tolist()  # type: ignore[arg-type]
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    return values.astype(str).tolist() if values.dtype == np.float32 else values.tolist()


def write_csv(file: Path, columns: Sequence[tuple[str, np.ndarray]]) -> None:
    """To a new file. Only its byte-order mark tells a spreadsheet that text is UTF-8."""
    names = [as_text(name) for name, _ in columns]
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    with file.open("x", newline="", encoding=encoding) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(names)
        writer.writerows(zip(*(_cells(x) for _, x in columns), strict=True))
