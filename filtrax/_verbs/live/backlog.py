"""The recent readings of a live filter, kept so that a late one can be put in its place."""

import bisect
import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from ..._data.times import as_instants, in_seconds
from .arguments import PartialRow

_SLIP = 1e-9  # Of the lag. Rounding must not refuse a reading that is just on time.


class Reading(NamedTuple):
    t: Any
    y: np.ndarray | PartialRow | None  # None if no sensor was asked.
    u: np.ndarray | None


class Entry(NamedTuple):
    seconds: float  # Since the anchor.
    reading: Reading
    before: Any  # The live filter that took it.
    holds: bool = False  # Whether its input is just the one that was held before it.


class Backlog(NamedTuple):
    """The entries are in the order of their times. None is older than the lag."""

    lag: float
    anchor: Any = None  # The first time that was given.
    newest: float = -math.inf
    entries: tuple[Entry, ...] = ()

    @classmethod
    def of(cls, lag: Any) -> "Backlog":
        if isinstance(lag, datetime.timedelta | np.timedelta64):
            lag = in_seconds([lag])[0]
        is_number = not np.ndim(lag) and np.asarray(lag).dtype.kind in "fiu"
        if not is_number or not 0 <= lag < math.inf:
            raise ValueError(
                f"lag must be a duration, finite and not negative; got {lag!r}."
            )
        return cls(float(lag))

    def seconds(self, t: Any) -> float:
        if type(t) is float and type(self.anchor) is float:
            return t - self.anchor
        both = in_seconds(np.concatenate([as_instants([x]) for x in (self.anchor, t)]))
        first, now = both.tolist()  # Python's integers cannot wrap round.
        return now - first

    def place(self, t: Any, seconds: float) -> int:
        """How many entries come before a reading at this time. One too late is refused."""
        late = self.newest - seconds
        if late > self._reach(t):
            raise ValueError(
                f"The reading at t = {t} is {late:g} older than the newest, and lag is "
                f"{self.lag:g}. The filter is unchanged. Drop the reading, or raise lag."
            )
        return bisect.bisect_right(self.entries, seconds, key=lambda entry: entry.seconds)

    def row_at(self, t: Any) -> int:
        """The last entry at this time."""
        seconds = self.seconds(t)
        rounding = self._reach(t) - self.lag
        found = bisect.bisect_right(
            self.entries, seconds + rounding, key=lambda entry: entry.seconds
        )
        if not found or self.entries[found - 1].seconds < seconds - rounding:
            first, last = (self.entries[k].reading.t for k in (0, -1))
            raise ValueError(
                f"No row at t = {t} is kept. With lag={self.lag:g}, those from t = {first} "
                f"to {last} are, and none from before a reset. Raise lag, or add the row "
                "with step(t)."
            )
        return found - 1

    def _reach(self, t: Any) -> float:
        rounding = math.ulp(t) if isinstance(t, float) and math.isfinite(t) else 0
        return self.lag * (1 + _SLIP) + 2 * rounding

    def holding(self, entries: list[Entry]) -> "Backlog":
        """With these entries, but for those that no reading can come before any more."""
        newest = entries[-1].seconds
        oldest = newest - self._reach(entries[-1].reading.t)
        first = bisect.bisect_left(entries, oldest, key=lambda entry: entry.seconds)
        return self._replace(newest=newest, entries=tuple(entries[first:]))
