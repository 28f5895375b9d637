"""Timestamps that are spread over several columns, or that count some unit."""

import decimal
import re
from collections.abc import Sequence

import numpy as np

from ..._checks.errors import warn
from .sheets import Column

NANOSECONDS = {
    "ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9,
    "day": 86_400 * 10**9,
}  # fmt: skip
_UNIX = 10**17  # Nanoseconds, or three years. No logger has been switched on for longer.
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}|\d{4}-\d\d?-\d")
_CALENDAR = re.compile(r"date|day|doy|datum", re.IGNORECASE)
_TIME = re.compile(r"\d\d?:\d\d\S*( ?[AP]M)?", re.IGNORECASE)
_FRACTIONS = {r"nsec|nanosec": 9, r"usec|microsec": 6, r"msec|millisec|\bms\b": 3}


def joined(parts: Sequence[Column], has_format: bool) -> Column:
    """One column, from a date and a time, the calendar's numbers, or seconds and a rest."""
    for part in parts:
        if "" in part.cells:
            part.refuse(
                part.cells.index(""), "is no time", "Fill it in, or delete the row."
            )
    if len(parts) == 1:
        return parts[0]
    rows = list(zip(*(part.cells for part in parts), strict=True))
    name = "+".join(part.name for part in parts)
    whole = parts[0]._replace(name=name, cells=[" ".join(row) for row in rows])
    if has_format:
        return whole
    digits = [n for x, n in _FRACTIONS.items() if re.search(x, parts[-1].name.lower())]
    if len(parts) == 2 and digits and all(map(str.isdigit, parts[1].cells)):
        if max(map(len, parts[1].cells)) <= digits[0]:
            return whole._replace(cells=[f"{a}.{b:0>{digits[0]}}" for a, b in rows])
    if not any(re.fullmatch(r"[\d.,]+", x) and not _DATE.match(x) for x in rows[0]):
        return whole
    if 3 <= len(parts) <= 6 and len(rows[0][0]) == 4:
        if all(x.isdigit() and int(x) <= 12 for x in parts[1].cells):
            form = "{}-{:0>2}-{:0>2} {:0>2}:{:0>2}:{:0>2}"
            is_timed = ":" in rows[0][-1]
            form = "{}-{:0>2}-{:0>2} {}" if is_timed and len(parts) == 4 else form
            return whole._replace(cells=[form.format(*x, 0, 0, 0) for x in rows])
    whole.refuse(
        0, "can be read in several ways", "Pass its form, as in --dates '%Y %j %H%M'."
    )


def warn_of_other_half(clock: Column, ts: np.ndarray, others: Sequence[Column]) -> None:
    """Times of day without the dates beside them lose days, and the reverse loses hours."""
    is_daily = ts.dtype.kind == "M" and (ts == ts.astype("datetime64[D]")).all()
    for other in others:
        first, last = other.cells
        is_date = _DATE.fullmatch(last) or _CALENDAR.fullmatch(other.name)
        if ts.dtype.kind == "m" and is_date and first != last:
            both = f"{other.name}+{clock.name}"
        elif is_daily and _TIME.fullmatch(last) and len(np.unique(ts)) < len(ts):
            both = f"{clock.name}+{other.name}"
        else:
            continue
        return warn(
            f"{clock.file}, column {other.name!r} seems to hold the rest of the times in "
            f"{clock.name!r}. Name both: --time '{both}', or time={both.split('+')}."
        )


def counted(clock: Column, ts: np.ndarray, unit: str) -> np.ndarray:
    """Durations from numbers of a unit, or dates if they are as large as Unix times."""
    scale = NANOSECONDS[unit]
    if np.abs(ts.astype(float)).max() * scale >= 2**63:
        clock.refuse(
            int(np.abs(ts).argmax()), f"is too large for {unit}", "Check --unit."
        )
    if ts.dtype.kind == "f":
        # The text has digits that the float has lost, unless it groups them.
        plain = (x.replace(",", ".") for x in clock.cells)
        exact = (
            x if re.fullmatch(r"\d+\.\d{4,}", x) else repr(t)
            for x, t in zip(plain, ts.tolist(), strict=True)
        )
        ticks = np.array([round(decimal.Decimal(x) * scale) for x in exact], np.int64)
    else:
        ticks = ts * scale
    return ticks.astype("datetime64[ns]" if ticks.min() > _UNIX else "timedelta64[ns]")
