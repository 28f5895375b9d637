"""What `run`, `smooth` and `forecast` return for `Tracks`."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks.host import numpy_if_known, to_host
from .._checks.tracing import concrete
from .._data.table import TrackTable
from .._model.maps import with_fields
from .._model.names import distinct
from .estimate import Estimate, columns_of, over_time

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False)
class Placement:
    """Where each track's rows are among the batches."""

    table: TrackTable
    numbers: tuple[Int[np.ndarray, " paths"], ...]  # Of each batch's tracks.
    firsts: Int[np.ndarray, " B"]  # How many rows of each track come before those shown.

    @functools.cached_property
    def places(self) -> dict[int, tuple[int, int]]:
        """Each track's batch, and its path there."""
        return {
            number: (batch, path)
            for batch, numbers in enumerate(self.numbers)
            for path, number in enumerate(numbers.tolist())
        }

    def rows(self, lengths: Sequence[int]) -> Int[np.ndarray, " N"]:
        """In the user's order, each row's place among those of batches of these lengths."""
        table = self.table
        firsts = self.firsts.copy()
        passed = 0
        for numbers, length in zip(self.numbers, lengths, strict=True):
            firsts[numbers] += passed + length * np.arange(len(numbers))
            passed += length * len(numbers)
        rows = np.repeat(firsts - table.edges[:-1], table.lengths)
        rows += np.arange(len(rows))
        if table.places is not None:
            rows[table.places] = rows.copy()
        return rows


@numpy_if_known
def added_up(xp: ModuleType, terms: list[Array]) -> Float[Array, ""]:
    """Of all their entries."""
    return xp.sum(xp.concatenate([xp.ravel(x) for x in terms]))


@numpy_if_known
def _cut(xp: ModuleType, array: Array, path: int, *rows: int, axis: int = 0) -> Array:
    """One path's array, or some rows of it."""
    return array[path, *[slice(None)] * axis, slice(*rows)] if rows else array[path, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates(Mapping[Hashable, Estimate]):
    """Each track's `Estimate`, with `mean` (T, n), as a read-only dictionary by id.

    `diagnose` takes it whole, and pools the tracks.
    """

    _batches: tuple[Estimate, ...]
    _placement: Placement = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self._placement.table.numbers)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._placement.table.numbers)

    def __getitem__(self, id: Hashable) -> Estimate:
        table = self._placement.table
        number = table.number_of(id)
        batch, path = self._placement.places[number]
        whole = self._batches[batch]
        ts = table.log(number).ts
        first = int(self._placement.firsts[number])
        rows = jax.tree.map(
            lambda x: _cut(x, path, first, first + len(ts)), over_time(whole)
        )
        once = {k: getattr(whole, k) for k in ("log_likelihood", "result", "failed_at")}
        once = jax.tree.map(lambda x: _cut(x, path), once)
        return with_fields(whole, ts=ts, **rows, **once)

    @property
    def log_likelihood(self) -> Float[Array, ""] | None:
        """Of all the tracks together, ()."""
        terms = [x.log_likelihood for x in self._batches if x.log_likelihood is not None]
        return added_up(terms) if terms else None

    @property
    def failed(self) -> list[Hashable]:
        """The ids of the tracks on which the filter failed, under `throw=False`."""
        codes = [np.asarray(batch.result) for batch in self._batches]
        numbers = np.concatenate(self._placement.numbers)[np.concatenate(codes) != 0]
        ids = list(self)
        return [ids[number] for number in np.sort(numbers)]

    def of_sensor(self, name: str) -> "Estimates":
        """With only the k readings of one member of `Sensors`, as `Estimate.of_sensor`."""
        return Estimates(tuple(x.of_sensor(name) for x in self._batches), self._placement)

    def to_dataframe(self, names: list[str] | None = None) -> "pandas.DataFrame":
        """The columns of `Estimate.to_dataframe`, for all N rows.

        For `Tracks.from_frame`, they have that frame's own index and order. Otherwise the
        index is the track and the time. `names` replaces those of the n states.
        """
        import pandas

        table = self._placement.table
        batches = [columns_of(to_host(batch), names) for batch in self._batches]
        rows = self._placement.rows([batch.mean.shape[1] for batch in self._batches])
        values = np.empty((len(batches[0]), len(rows)), self._batches[0].mean.dtype)
        for into, parts in zip(values, zip(*batches, strict=True), strict=True):
            whole = np.concatenate([x for _, x in parts], axis=None, dtype=values.dtype)
            whole.take(rows, out=into, mode="clip")  # Any other mode makes a copy.
        index = table.index
        if index is None:
            ids = pandas.Index(list(self), tupleize_cols=False).repeat(
                table.lengths.tolist()
            )
            index = pandas.MultiIndex.from_arrays(
                [ids, table.labels], names=["track", "t"]
            )
        labels = distinct(label for label, _ in batches[0])
        return pandas.DataFrame(values.T, index.copy(), labels, copy=False)

    def __repr__(self) -> str:
        rows = self._placement.table.edges[-1]
        parts = [f"{len(self):,} tracks", f"{rows:,} rows"]
        if concrete(self._batches[0].result) is not None:
            if (likelihood := self.log_likelihood) is not None:
                parts.append(f"log_likelihood={float(likelihood):.6g}")
            parts.append(f"failed={len(self.failed)}")
        return f"Estimates({', '.join(parts)})"


def padded_batches(estimates: Estimates) -> tuple[Estimate, ...]:
    """Each with a first axis for some of the tracks. Nothing is `seen` in their padding."""
    return estimates._batches  # noqa: SLF001


def last_rows(estimates: Estimates, table: TrackTable) -> Estimates:
    """Of each track, only as many as it has in this table."""
    whole = estimates._placement  # noqa: SLF001
    placement = Placement(table, whole.numbers, whole.table.lengths - table.lengths)
    return Estimates(padded_batches(estimates), placement)


def draws_by_id(estimates: Estimates) -> dict[Hashable, Float[Array, "draws T n"]]:
    placement = estimates._placement  # noqa: SLF001
    batches = padded_batches(estimates)
    lengths = placement.table.lengths.tolist()
    return {
        id: _cut(batches[batch].extras["draws"], path, 0, lengths[number], axis=1)
        for id, number in placement.table.numbers.items()
        for batch, path in [placement.places[number]]
    }
