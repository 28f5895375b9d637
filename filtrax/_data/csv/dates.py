"""Dates and times of day as people write them. pandas loads on the first use."""

import re
import unicodedata
import warnings
import zoneinfo
from typing import Any

import numpy as np

from .sheets import Column

_TIME_OF_DAY = re.compile(
    r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?", re.IGNORECASE
)
_NUMERIC = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"^(\d{4})[/.:](\d{1,2})[/.:](\d{1,2})")
_ZONE = re.compile(r"(\d:\d\d|T\d{4}).*?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)( \d{4})?$")
# Hours east, by the names that mean one thing. CST, IST and BST mean several.
_OFFSETS = {
    "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EDT": -4, "EST": -5,
    "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8,
}  # fmt: skip
_NAMED_ZONE = re.compile(rf" ({'|'.join(_OFFSETS)})\b")
_WORD = re.compile(r"[^\W\d_]+")
_KNOWN_WORD = re.compile(
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun).*"
    r"|[ap]m?|[mtzq]|utc|gmt|st|nd|rd|th|of|at",
    re.IGNORECASE,
)
_WIDTHS = {"Y": 4, "j": 3, "y": 2, "m": 2, "d": 2, "H": 2, "M": 2, "S": 2}
_MINUTES = re.compile(r"(\d+):(\d\d[.,]\d+)")  # As a spreadsheet shortens a time of day.
_GMT = re.compile(r" ?(?:GMT|UTC) ?([+-])(\d{1,2}):?(\d\d)?( \(.*\))?$")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00([.,]0+)?)?(?![\d:.,]))")
ORDERS = ("day-first", "month-first", "year-first", "next-day", "same-day", "numbers")
_FORMAT = "Correct or delete the row, or pass its form, as in --dates '%d/%m/%Y %H:%M'."


def as_dates(column: Column, order: str | None) -> tuple[np.ndarray, bool]:
    """NumPy's dates, or durations for bare times of day, and whether they are in UTC.

    `order` is one of `ORDERS`, a format for `strptime`, or `None`.
    """
    import pandas

    cells = [x if x.isascii() else unicodedata.normalize("NFKC", x) for x in column.cells]
    is_late = np.zeros(len(cells), bool)
    if order not in (None, *ORDERS):
        cells = [padded(cell, order) for cell in cells]
        is_late = np.array([_ends_day(cell, order) for cell in cells])
        cells = [
            re.sub("24(?=00(00)?$)", "00", x) if late else x
            for x, late in zip(cells, is_late, strict=True)
        ]
        forms = [order]
    elif _TIME_OF_DAY.fullmatch(cells[0]) or _MINUTES.fullmatch(cells[0]):
        return _durations(column, cells), False
    else:
        cells = _year_first(column, cells, order if order in ORDERS[:3] else None)
        # The parser would take GMT+1 for an hour west, as POSIX does.
        cells = [_GMT.sub(lambda m: f" {m[1]}{m[2]:0>2}{m[3] or '00'}", x) for x in cells]
        cells = [_NAMED_ZONE.sub(lambda m: f" {_OFFSETS[m[1]]:+03}00", x) for x in cells]
        _check_words(column, cells)
        is_late = np.array([_END_OF_DAY.search(cell) is not None for cell in cells])
        cells = [_END_OF_DAY.sub("00", cell) for cell in cells]
        forms = ["ISO8601", _guess(pandas, cells[0]), "mixed"]
    has_zone = "%z" in forms[0].lower()
    zoned = [has_zone or _ZONE.search(cell) is not None for cell in cells]
    if any(zoned) != all(zoned):
        column.refuse(
            zoned.index(not zoned[0]),
            "differs from the first row in having a time zone or not",
            "Give all the times one.",
        )
    text = np.array(cells, object)
    dates = np.full(len(cells), "NaT", "datetime64[us]")
    for form in filter(None, forms):
        # Left to itself, the parser would take "May" or "today" for a whole date.
        left = np.flatnonzero(np.isnat(dates))
        left = [
            i
            for i in left
            if len(re.findall(r"\d", cells[i])) >= (4 if form == "mixed" else 1)
        ]
        with warnings.catch_warnings(action="ignore"):
            found = pandas.to_datetime(text[left], format=form, errors="coerce", utc=True)
        found = found.tz_localize(None).to_numpy()
        if len(left) and not np.isnat(found).all():
            dates = dates.astype(np.result_type(dates, found))
            dates[left] = found
        if form == "mixed":
            for i in left:
                if not np.isnat(dates[i]) and not _is_read_whole(pandas, cells[i]):
                    column.refuse(int(i), "cannot be read whole", _FORMAT)
    if np.isnat(dates).any():
        column.refuse(int(np.argmax(np.isnat(dates))), "is no time or date", _FORMAT)
    return dates + is_late * np.timedelta64(1, "D"), zoned[0]


def padded(cell: str, form: str) -> str:
    """With the zeros that a number has lost in front: 905 is 0905 under %H%M."""
    parts = cell.split()
    forms = form.split()
    if len(parts) != len(forms):
        return cell
    for k, own in enumerate(forms):
        packed = re.fullmatch(r"((?:%[YjymdHMS])+)(\.%f)?", own)
        whole, point, fraction = parts[k].partition(".")
        if packed and whole.isdigit():
            width = sum(_WIDTHS[letter] for letter in packed[1][1::2])
            parts[k] = whole.zfill(width) + point + fraction
    return " ".join(parts)


def _ends_day(cell: str, form: str) -> bool:
    ends = (("%H%M", "2400"), ("%H%M%S", "240000"))
    return any(form.endswith(own) and cell.endswith(end) for own, end in ends)


def _check_words(column: Column, cells: list[str]) -> None:
    """The parser would pass over a word that it does not know, such as a zone's name."""
    for word in dict.fromkeys(_WORD.findall(" ".join(cells))):
        if not _KNOWN_WORD.fullmatch(word):
            row = next(i for i, cell in enumerate(cells) if word in _WORD.findall(cell))
            column.refuse(
                row,
                f"is no time or date, as {word!r} is not known",
                f"{_FORMAT} For a time zone, write its name in that form, and pass --zone.",
            )


def _is_read_whole(pandas: Any, cell: str) -> bool:
    """Whether each of its numbers has a place in what the lenient parser made of it."""
    with warnings.catch_warnings(action="ignore"):
        t = pandas.Timestamp(cell)
    if zone := _ZONE.search(cell):
        cell = cell[: zone.start(2)] + cell[zone.end(2) :]
    numbers = re.findall(r"\d+", re.sub(r"(:\d\d:\d\d)\.\d+", r"\1", cell))
    fields = [
        {t.year, t.year % 100}, {t.month}, {t.day}, {t.hour, t.hour % 12 or 12},
        {t.minute}, {t.second},
    ]  # fmt: skip
    # Longer numbers are several fields run together, which leave nothing out.
    numbers = [int(x) for x in numbers if len(x) <= 4]
    return len(numbers) <= len(fields) and all(
        numbers.count(x) <= sum(x in field for field in fields) for x in numbers
    )


def in_utc(column: Column, dates: np.ndarray, zone: str) -> np.ndarray:
    """From local dates. An hour that occurs twice is told apart by the rows' order."""
    import pandas

    try:
        local = zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"There is no zone {zone!r}. Try UTC or Europe/Oslo.") from None
    first, second = (
        pandas.DatetimeIndex(dates)
        .tz_localize(local, np.full(len(dates), is_summer), "NaT")
        .tz_convert(None)
        .to_numpy(copy=True)
        for is_summer in (True, False)
    )
    if np.isnat(first).any():
        column.refuse(
            int(np.argmax(np.isnat(first))),
            f"was skipped by the clocks of {zone}",
            "If the logger ignores summer time, pass a fixed zone such as Etc/GMT-1.",
        )
    twice = np.flatnonzero(first != second)
    for rows in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1):
        steps = np.diff(dates[rows]).astype(np.int64)
        back = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if len(rows) and len(back) != 1:
            column.refuse(int(rows[0]), f"occurred twice in {zone}", "Write its offset.")
        later = rows[back[0] + 1 :] if len(rows) else rows
        first[later] = second[later]
    return first


def _guess(pandas: Any, cell: str) -> str | None:
    """One format for all is many times as quick as reading each date afresh."""
    with warnings.catch_warnings(action="ignore"):
        return pandas.tseries.api.guess_datetime_format(cell)


def _may_begin_with_years(dates: list[re.Match]) -> bool:
    """As in 24/01/30 and 24/01/31, where it is the last number that counts up."""
    first, last = ({int(m[k]) for m in dates} for k in (1, 4))
    return min(first) > 12 and 0 < min(last) <= max(last) < 32 and len(last) > len(first)


def _year_first(column: Column, cells: list[str], order: str | None) -> list[str]:
    """With every date that is all numbers in the order of ISO 8601."""
    matches = [_NUMERIC.search(cell) for cell in cells]
    matches = [
        m if m and not m.string[: m.start()][-1:].isdigit() else None for m in matches
    ]
    dated = [(i, int(m[1]), int(m[3])) for i, m in enumerate(matches) if m]
    if order is None and dated and _may_begin_with_years([m for m in matches if m]):
        column.refuse(
            dated[0][0],
            "may have its day or its year first",
            "Pass --dates day-first or --dates year-first.",
        )
    if order is None and dated:
        telling = next(((a, b) for _, a, b in dated if max(a, b) > 12), None)
        doubtful = next((i for i, a, b in dated if a != b), None)
        if telling is None and doubtful is not None:
            column.refuse(
                doubtful,
                "may have its day or its month first",
                "Pass --dates day-first or --dates month-first.",
            )
        order = "day-first" if telling and telling[0] > 12 else "month-first"

    def rewritten(i: int, cell: str, m: re.Match | None) -> str:
        if m is None:
            return _YEAR_FIRST.sub(r"\1-\2-\3", cell)
        places = {"day-first": (4, 3, 1), "year-first": (1, 3, 4)}.get(
            order or "", (4, 1, 3)
        )
        year, month, day = m.group(*places)
        if int(month) > 12 or len(day) > 2:
            column.refuse(i, f"is not {order}", "Correct it, or pass --dates.")
        year = year if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
        return f"{year}-{month:0>2}-{day:0>2} {cell[: m.start()]}{cell[m.end() :].lstrip(' ,T')}"

    return [
        re.sub(r"(?<=:\d\d),(?=\d)", ".", rewritten(i, *pair)).strip()
        for i, pair in enumerate(zip(cells, matches, strict=True))
    ]


def _durations(column: Column, cells: list[str]) -> np.ndarray:
    def nanoseconds(i: int, cell: str) -> int:
        if m := _MINUTES.fullmatch(cell):
            return int(m[1]) * 60 * 10**9 + round(float(m[2].replace(",", ".")) * 1e9)
        if not (m := _TIME_OF_DAY.fullmatch(cell)):
            column.refuse(i, "is no time of day", _FORMAT)
        hours = int(m[1]) % 12 + 12 * (m[4].upper() == "PM") if m[4] else int(m[1])
        seconds = float((m[3] or "0").replace(",", "."))
        return (60 * hours + int(m[2])) * 60 * 10**9 + round(seconds * 1e9)

    return np.array([nanoseconds(*x) for x in enumerate(cells)], "timedelta64[ns]")
