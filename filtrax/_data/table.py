"""Many recordings of any lengths, held end to end."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from .times import TimesLike, as_instants, zone_of
from .whole import Log

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True)
class TrackTable:
    """The N rows of B tracks: each track's together, and in the order of their times."""

    numbers: dict[Hashable, int]  # Of the tracks, by id.
    edges: Int[np.ndarray, " B+1"]  # Track k has the rows from edges[k] to edges[k + 1].
    labels: TimesLike  # The times (N,), as they are to be shown.
    ys: Float[np.ndarray, "N m"]
    inputs: np.ndarray | None
    looked: Bool[np.ndarray, "N m"] | None
    streams: dict[str, slice] | None = None  # The columns of each, if they were merged.
    readings: tuple[Hashable, ...] = ()  # The labels of the columns of a data frame.
    index: "pandas.Index | None" = None  # Of the frame that they came from, if any.
    places: Int[np.ndarray, " N"] | None = None  # Of each row in that frame.

    @classmethod
    def of(cls, logs: Mapping[Hashable, Log]) -> "TrackTable":
        """From checked parts, whose arrays are NumPy's."""
        (first_id, first), *_ = logs.items()
        for id, log in logs.items():
            if (found := _form(log)) != (expected := _form(first)):
                raise ValueError(
                    f"Track {id!r} has {found}, but track {first_id!r} has {expected}. "
                    "Give them all the same, with NaN for what is missing."
                )
        parts = logs.values()
        labels = np.concatenate([as_instants(log.ts) for log in parts])
        if (zone := zone_of(first.ts)) is not None:
            import pandas

            labels = pandas.DatetimeIndex(labels, tz="UTC").tz_convert(zone)
        looked = [
            np.ones(x.ys.shape, bool) if x.looked is None else x.looked for x in parts
        ]
        return cls(
            numbers={id: k for k, id in enumerate(logs)},
            edges=np.cumsum([0, *(len(log.ys) for log in parts)]),
            labels=labels,
            ys=np.concatenate([log.ys for log in parts]),
            inputs=None
            if first.inputs is None
            else np.concatenate([x.inputs for x in parts]),
            looked=np.concatenate(looked),
            streams=first.streams,
            readings=first.labels,
        )

    def __post_init__(self) -> None:
        for array in vars(self).values():
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @property
    def lengths(self) -> Int[np.ndarray, " B"]:
        return np.diff(self.edges)

    def number_of(self, id: Hashable) -> int:
        if id not in self.numbers:
            raise KeyError(
                f"There is no track {id!r}. The ids are {listed(self.numbers)}."
            )
        return self.numbers[id]

    def log(self, number: int) -> Log:
        rows = slice(*self.edges[number : number + 2])
        parts = (self.labels, self.ys, self.inputs, self.looked)
        own = (None if x is None else x[rows] for x in parts)
        return Log(*own, streams=self.streams, labels=self.readings)

    def origin(self, number: int, row: int) -> str:
        """Where one row of a track is, in the user's terms."""
        where = f"row {row} of track {list(self.numbers)[number]!r}"
        if self.index is None or self.places is None:
            return where
        place = self.places[self.edges[number] + row]
        return f"{where}, which has the index {self.index[place : place + 1].item()!r}"


def listed(ids: Mapping[Hashable, object] | Sequence[Hashable], most: int = 5) -> str:
    return ", ".join([*map(repr, list(ids)[:most]), *["..."] * (len(ids) > most)])


def _form(log: Log) -> str:
    """What all tracks must have in common."""
    kind = {"M": "dates", "m": "durations"}.get(as_instants(log.ts).dtype.kind, "numbers")
    zone = "" if zone_of(log.ts) is None else " with a time zone"
    inputs = (
        "no inputs" if log.inputs is None else f"inputs of shape {log.inputs.shape[1:]}"
    )
    streams = "" if log.streams is None else f" of {list(log.streams)}"
    return (
        f"times that are {kind}{zone}, {log.ys.shape[1]} readings{streams} and {inputs}"
    )
