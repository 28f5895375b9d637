"""`Tracks`."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from .._checks.arguments import check_type
from .._checks.tracing import concrete
from .._model.priors import AbstractPrior
from .arrays import NumbersLike, as_numbers
from .frames import table_of
from .labels import aligned
from .table import TrackTable, listed
from .times import TimesLike, as_instants
from .whole import Log, as_log, is_whole

if TYPE_CHECKING:
    import pandas

_T = TypeVar("_T")
PerTrack: TypeAlias = Sequence[_T] | Mapping[Hashable, _T]
Priors: TypeAlias = (
    PerTrack[AbstractPrior] | Callable[[TimesLike, np.ndarray], AbstractPrior]
)


class Tracks:
    """Many recordings of any lengths, which one filter takes each by itself.

    Pass it in place of `ts, ys`. `run`, `smooth` and `forecast` then return `Estimates`,
    and `sample` a dictionary. `fit` and `log_likelihood` pool the tracks. The work follows
    the rows that there are, and not the longest track. It holds a copy of the data, and
    `tracks[id]` is one track, with `ts` and `ys`, which any verb takes too.

    Args:
        ts: Each track's times (T,), in a list, or in a dictionary by id. The ids of a list
            are 0, 1, 2 and so on. In place of `ts`, `ys` and `inputs`, pass what `merge` or
            `read_csv` gives for each track.
        ys: Each track's readings, (T, m) or (T,).
        inputs: Each track's known inputs, (T, ...).
        priors: Each track's state at its own first time, in place of the model's prior.
            Or a function `(ts, ys) -> prior` of one track, with ys (T, m).
    """

    def __init__(
        self,
        ts: PerTrack[TimesLike],
        ys: PerTrack[NumbersLike] | None = None,
        inputs: PerTrack[NumbersLike] | None = None,
        *,
        priors: Priors | None = None,
    ):
        if is_whole(ts) or not hasattr(ts, "__len__") or not len(ts):
            raise ValueError("Tracks needs a list with the times of each track.")
        ids = list(ts) if isinstance(ts, Mapping) else list(range(len(ts)))
        given = {"ts": ts, "ys": ys, "inputs": inputs}
        parts = zip(
            ids, *(for_each(ids, x, name) for name, x in given.items()), strict=True
        )
        self._hold(TrackTable.of({id: checked(id, *own) for id, *own in parts}), priors)

    @classmethod
    def from_frame(
        cls,
        frame: "pandas.DataFrame",
        by: Hashable | list[Hashable],
        time: Hashable,
        readings: Hashable | Sequence[Hashable],
        inputs: Hashable | Sequence[Hashable] | None = None,
        *,
        priors: Priors | None = None,
    ) -> "Tracks":
        """From a pandas frame with N rows, in any order. Its index must be unique.

        Args:
            frame: It is left as it is. A level of its index serves as a column.
            by: The column of ids, or several, whose ids are then tuples.
            time: The column of times: numbers, dates or durations.
            readings: The m columns of readings, in the sensor's order.
            inputs: The p columns of known inputs, for a u of shape (p,). One name that is
                in no list gives a u of shape ().
            priors: As for `Tracks`. A list is in the order in which the ids first appear.
        """
        tracks = object.__new__(cls)
        tracks._hold(table_of(frame, by, time, readings, inputs), priors)
        return tracks

    def _hold(self, table: TrackTable, priors: Priors | None) -> None:
        self._table = table
        self._priors = None
        if callable(priors):
            priors = [priors(*table.log(k)[:2]) for k in table.numbers.values()]
        if priors is not None:
            self._priors = tuple(for_each(self.ids, priors, "priors"))
            for id, prior in zip(self.ids, self._priors, strict=True):
                check_type(
                    prior,
                    AbstractPrior,
                    f"The prior of track {id!r}",
                    "an fx.Gaussian or the like",
                )

    @property
    def ids(self) -> list[Hashable]:
        """Of the B tracks, in order."""
        return list(self._table.numbers)

    def __len__(self) -> int:
        return len(self._table.numbers)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._table.numbers)

    def __getitem__(self, id: Hashable) -> Log:
        return self._table.log(self._table.number_of(id))

    def __repr__(self) -> str:
        lengths = self._table.lengths
        return (
            f"Tracks({len(self):,} of {lengths.min():,} to {lengths.max():,} rows, "
            f"{lengths.sum():,} in all, with {self._table.ys.shape[1]} readings)"
        )


def opened(
    tracks: Tracks, ys: NumbersLike = None, inputs: NumbersLike = None
) -> tuple[TrackTable, tuple[AbstractPrior, ...] | None]:
    """Its rows and its priors, for a verb that was also given these arguments."""
    if ys is not None or inputs is not None:
        raise TypeError("Tracks hold their own readings and inputs. Drop ys and inputs=.")
    return tracks._table, tracks._priors  # noqa: SLF001


def for_each(ids: Sequence[Hashable], given: PerTrack[_T] | None, name: str) -> list[_T]:
    """One entry for each track, in their order."""
    if given is None:
        return [None] * len(ids)  # type: ignore[list-item]
    if isinstance(given, Mapping) or (
        hasattr(given, "iloc") and not hasattr(given, "columns")
    ):
        if absent := [id for id in ids if id not in given]:
            raise ValueError(f"{name} has no entry for the track {listed(absent)}.")
        return [given[id] for id in ids]  # type: ignore[index]
    if not hasattr(given, "__len__") or len(given) != len(ids):
        raise ValueError(
            f"{name} must be a list with an entry for each of the {len(ids)} tracks, or a "
            "dictionary by id."
        )
    return list(given)


def checked(id: Hashable, ts: TimesLike, ys: NumbersLike, inputs: NumbersLike) -> Log:
    """One track, with readings (T, m) and inputs that are NumPy's."""
    log = as_log(ts, ys, inputs)
    if log.forecasts is not None:
        raise ValueError(f"Track {id!r} has rows of at=. Merge it without them.")
    shape = as_instants(log.ts).shape
    if len(shape) != 1 or not shape[0]:
        raise ValueError(
            f"The times of track {id!r} must have shape (T,) with T >= 1; got {shape}. Give "
            "a list with the times of each track."
        )
    arrays = {}
    both = aligned(log.ts, ys=log.ys, inputs=log.inputs)
    for name, table in zip(("ys", "inputs"), both, strict=True):
        if table is None:
            continue
        array = concrete(as_numbers(table, f"{name} of track {id!r}"))
        if array is None:
            raise TypeError("Tracks holds numbers. Make it outside jit, vmap and grad.")
        if array.shape[:1] != shape or (name == "ys" and array.ndim > 2):
            raise ValueError(
                f"Track {id!r} has {shape[0]} times, but its {name} have shape {array.shape}. "
                "Give one row for each time."
            )
        arrays[name] = array.reshape(len(array), -1) if name == "ys" else array
    return log._replace(**arrays)
