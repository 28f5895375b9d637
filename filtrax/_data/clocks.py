"""The times of several streams, brought to one clock.

Two loggers rarely count time alike. What can be seen to differ (the kind of the times, a
time zone, the origin, the unit) is refused or warned of, since the merged rows would look
sound. What differs only by rounding is made equal, since a discrete signal would
otherwise take a step between the two.
"""

import datetime
import itertools
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from .._checks.errors import warn
from .times import TimesLike, as_instants, zone_of

Delay: TypeAlias = float | datetime.timedelta | np.timedelta64
_KINDS = {"M": "dates", "m": "durations"}
_SECOND = np.timedelta64(1, "s")
MOST_SECONDS = 1e11  # A larger timestamp counts something shorter than seconds.
_DATE_ROUNDING = 5e-7  # Seconds. Dates are often made from Unix times in float64.
_SUMMED_ROUNDING = 1e-7  # Of a step, for times that were added up step by step.


class Clock(NamedTuple):
    """When the samples of one stream were taken."""

    ts: np.ndarray
    rounding: float  # How far off they may be, in seconds beside dates and durations.

    @property
    def span(self) -> float:
        return float(_as_amount(self.ts.max() - self.ts.min()))

    @property
    def step(self) -> float:
        """The usual one, or infinity if time never moves."""
        steps = _as_amount(np.diff(np.unique(self.ts)))
        return float(np.median(steps)) if len(steps) else np.inf


def on_one_clock(
    given: Mapping[str, TimesLike],
    delays: Mapping[str, Delay],
    at: TimesLike | None,
    is_zoned: Mapping[str, bool],
) -> dict[str, np.ndarray]:
    """When each sample was taken, in one type, by the name of its stream or "at".

    `is_zoned` speaks for the files, whose dates cannot show whether they had a zone.
    """
    if unknown := [name for name in delays if name not in given]:
        raise ValueError(
            f"delays names {unknown[0]!r}, but the streams are {list(given)}."
        )
    every = dict(given) | ({} if at is None else {"at": at})
    stamps = {name: _stamps(name, ts) for name, ts in every.items()}
    filled = {name: ts for name, ts in stamps.items() if len(ts)}
    _check_kinds(filled, every, is_zoned, given)
    clocks = {
        name: _earlier(name, ts, delays.get(name, 0)) for name, ts in filled.items()
    }
    streams = {name: clock for name, clock in clocks.items() if name in given}
    _warn_of_other_clocks(streams)
    # The densest stream keeps its own times, so that even steps stay even. Asking for an
    # estimate moves no sample.
    order = sorted(streams, key=lambda k: (stamps[k].dtype == "f4", -len(stamps[k])))
    order += [name for name in clocks if name not in given]
    snapped = dict(zip(order, _snapped([clocks[name] for name in order]), strict=True))
    return {name: snapped.get(name, snapped[order[0]][:0]) for name in every}


def _as_amount(difference: np.ndarray) -> np.ndarray:
    return difference / _SECOND if difference.dtype.kind == "m" else difference


def _stamps(name: str, ts: TimesLike) -> np.ndarray:
    stamps = np.atleast_1d(as_instants(ts))
    if stamps.ndim != 1:
        raise ValueError(f"The times of {name!r} must have one axis; got {stamps.shape}.")
    if not np.isfinite(stamps).all():
        place = np.argmin(np.isfinite(stamps))
        raise ValueError(f"Sample {place} of {name!r} has no time. Drop it.")
    return stamps


def _check_kinds(
    stamps: Mapping[str, np.ndarray],
    given: Mapping[str, TimesLike],
    is_zoned: Mapping[str, bool],
    streams: Mapping[str, TimesLike],
) -> None:
    kinds = {}
    bare = []
    for name, ts in stamps.items():
        kind = _KINDS.get(ts.dtype.kind, "numbers")
        if is_zoned.get(name) or zone_of(given[name]) is not None:
            kind += " with a time zone"
        elif kind == "dates" and name not in is_zoned and any(is_zoned.values()):
            # A zoned file's own times are NumPy's, in UTC, and these may be some of them.
            if isinstance(given[name], np.ndarray | np.datetime64):
                bare += [name] if name in streams else []
                continue
        kinds[kind] = name
    if len(kinds) != 1:
        found = " and ".join(f"{name!r} has {kind}" for kind, name in kinds.items())
        raise ValueError(
            f"The streams need times of one kind, but {found or 'all are empty'}. Convert "
            "them. For local dates, name their zone: zone= in read_csv, --zone in filtrax "
            "run, or tz_localize in pandas."
        )
    if bare:
        warn(
            f"The dates of {bare[0]!r} have no time zone, and are taken to be in UTC, as "
            "those of a file with zones are. Pass the whole of what read_csv returns, or "
            "a pandas index with a zone."
        )


def _earlier(name: str, ts: np.ndarray, delay: Delay) -> Clock:
    is_duration = isinstance(delay, datetime.timedelta | np.timedelta64)
    amount = as_instants([delay])[0] if is_duration else np.asarray(delay)[()]
    if np.ndim(amount) or amount.dtype.kind not in "fium" or not np.isfinite(amount):
        raise ValueError(
            f"The delay of {name!r} must be one number or duration; got {delay!r}."
        )
    if ts.dtype.kind in _KINDS:
        if not is_duration:
            amount = np.timedelta64(round(1e9 * float(amount)), "ns")
        rounding = _DATE_ROUNDING if ts.dtype.kind == "M" else 2e-9
        return Clock(ts - amount if amount else ts, rounding)
    if is_duration:
        amount = amount / _SECOND
        _check_are_seconds(name, ts, float(amount))
    # Whole numbers stay whole, since a float cannot hold a timestamp in nanoseconds.
    if ts.dtype.kind != "f" and amount % 1 == 0:
        return Clock(ts.astype(np.int64) - np.int64(amount), 0.0)
    parts = [np.abs(x if x.dtype.kind == "f" else x.astype(float)) for x in (ts, amount)]
    rounding = 4 * max(float(np.spacing(x.max())) for x in parts)
    return Clock(ts.astype(np.float64) - np.float64(amount), rounding)


def _check_are_seconds(name: str, ts: np.ndarray, delay: float) -> None:
    """A duration can only be taken from numbers that count seconds."""
    if not delay:
        return
    problem = f"The delay of {name!r} is a duration, but its times are plain numbers"
    remedy = "Give the delay as a number, in their unit."
    if np.abs(ts.astype(float)).max() > MOST_SECONDS:
        raise ValueError(f"{problem}, too large to be seconds. {remedy}")
    is_too_fine = delay % 1 != 0 and (ts % 1 == 0).all()
    if is_too_fine or 100 * abs(delay) < Clock(ts.astype(float), 0.0).step < np.inf:
        warn(f"{problem}, which are taken to be seconds. {remedy}")


def _warn_of_other_clocks(clocks: Mapping[str, Clock]) -> None:
    longest = max((clock.span for clock in clocks.values()), default=0)
    steps = [clock.step for clock in clocks.values() if clock.span]
    if not steps:
        return
    first, *others = sorted(clocks, key=lambda name: clocks[name].ts.min())
    for name in others:
        gap = float(_as_amount(clocks[name].ts.min() - clocks[first].ts.max()))
        if gap > max(longest / 2, 20 * max(steps)):
            unit = " s" if clocks[name].ts.dtype.kind in _KINDS else ""
            return warn(
                f"{first!r} ends {gap:.3g}{unit} before {name!r} begins, though no stream "
                f"lasts over {longest:.3g}{unit}. Their clocks may differ in origin, unit, "
                "day or time zone. If so, convert the times, or shift them with delays=."
            )
        first = max(first, name, key=lambda name: clocks[name].ts.max())
    counted = [k for k, x in clocks.items() if len(x.ts) > 9 and x.ts.dtype.kind in "fi"]
    for short, long in itertools.permutations(counted, 2):
        for factor in (1e3, 1e6, 1e9):
            if (
                0.8 * clocks[long].span
                < factor * clocks[short].span
                < 1.25 * clocks[long].span
            ):
                return warn(
                    f"{long!r} lasts about {factor:,.0f} times as long as {short!r}. If "
                    "their times are in different units, convert them."
                )


def _snapped(clocks: list[Clock]) -> list[np.ndarray]:
    """Each time is replaced by one of an earlier clock that differs only by rounding."""
    dtype = np.result_type(*(clock.ts for clock in clocks))
    known = np.empty(0, dtype)
    rounding = 0.0
    step = np.inf
    found = []
    for clock in clocks:
        ts = clock.ts.astype(dtype)
        rounding = max(rounding, clock.rounding)
        step = min(step, clock.step)
        reach = rounding
        if dtype.kind == "f" and step < np.inf:
            reach = max(reach, _SUMMED_ROUNDING * step)
        if len(known):
            after = np.searchsorted(known, ts)
            sides = known[np.clip([after - 1, after], 0, len(known) - 1)]
            distances = _as_amount(np.abs(sides - ts))
            nearest = np.where(distances[0] <= distances[1], *sides)
            ts = np.where(distances.min(axis=0) <= min(reach, step / 8), nearest, ts)
        known = np.union1d(known, ts)
        found.append(ts)
    return found
