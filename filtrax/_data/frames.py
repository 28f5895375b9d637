"""The tracks in a long data frame."""

from collections.abc import Hashable, Sequence, Sized
from typing import TYPE_CHECKING

import numpy as np

from .._checks.arguments import check_type
from .arrays import as_numbers
from .table import TrackTable, listed
from .times import as_instants, zone_of

if TYPE_CHECKING:
    import pandas


def table_of(
    frame: "pandas.DataFrame",
    by: Hashable | list[Hashable],
    time: Hashable,
    readings: Hashable | Sequence[Hashable],
    inputs: Hashable | Sequence[Hashable] | None,
) -> TrackTable:
    """The arguments are those of `Tracks.from_frame`."""
    import pandas

    check_type(frame, pandas.DataFrame, "frame", "a pandas DataFrame")
    if not len(frame):
        raise ValueError("The frame has no rows.")
    if not frame.index.is_unique:
        twice = frame.index[frame.index.duplicated()].tolist()[0]
        raise ValueError(
            f"The frame's index has {twice!r} more than once, so results could not be "
            "joined to its rows. Call frame.reset_index() first."
        )
    keys = [_complete(frame, name, "id") for name in _as_list(frame, by)]
    key = keys[0] if len(keys) == 1 else pandas.MultiIndex.from_arrays(keys)
    codes, ids = key.factorize()
    times = _complete(frame, time, "time")
    instants = as_instants(times)
    order = _sorted(codes.astype(np.min_scalar_type(len(ids))), instants)

    def numbers(names: Hashable | Sequence[Hashable]) -> np.ndarray:
        columns = [
            np.asarray(as_numbers(_column(frame, name), f"The column {name!r}"))[order]
            for name in _as_list(frame, names)
        ]
        return np.column_stack(columns)

    us = None if inputs is None else numbers(inputs)
    if us is not None and _is_one(frame, inputs):
        us = us[:, 0]
    is_plain = zone_of(times) is None and isinstance(times.dtype, np.dtype)
    return TrackTable(
        numbers={id: k for k, id in enumerate(ids.tolist())},
        edges=np.append(0, np.cumsum(np.bincount(codes))),
        labels=instants[order] if is_plain else times[order],
        ys=numbers(readings),
        inputs=us,
        looked=None,
        readings=tuple(_as_list(frame, readings)),
        index=frame.index.copy(),
        places=order,
    )


def _sorted(codes: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """The rows by track and then by time. Those at one time keep their order."""

    def steps(order: np.ndarray) -> np.ndarray:
        return np.diff(ticks[order])[np.diff(codes[order]) == 0]

    # Both of the quick sorts together take a fraction of the time of the sure one.
    ticks = instants if instants.dtype.kind == "f" else instants.astype(np.int64)
    order = np.argsort(codes, kind="stable")
    if (steps(order) >= 0).all():
        return order
    order = np.argsort(ticks)
    order = order[np.argsort(codes[order], kind="stable")]
    return order if steps(order).all() else np.lexsort((ticks, codes))


def _is_one(frame: "pandas.DataFrame", names: Hashable | Sequence[Hashable]) -> bool:
    """A tuple is one name only where the columns have several levels."""
    if isinstance(names, tuple):
        return names in frame.columns
    return isinstance(names, str) or not isinstance(names, Sized)


def _as_list(
    frame: "pandas.DataFrame", names: Hashable | Sequence[Hashable]
) -> list[Hashable]:
    found = [names] if _is_one(frame, names) else list(names)  # type: ignore[arg-type]
    if not found or len(set(found)) < len(found):
        raise ValueError(f"Name at least one column, and each only once; got {found}.")
    return found  # type: ignore[return-value]


def _column(frame: "pandas.DataFrame", name: Hashable) -> "pandas.Index":
    import pandas

    if name in frame.columns:
        if (column := frame[name]).ndim > 1:
            raise ValueError(f"The frame has several columns named {name!r}. Rename one.")
        return pandas.Index(column)
    if name in frame.index.names:
        return frame.index.get_level_values(frame.index.names.index(name))
    known = [*filter(None, frame.index.names), *frame.columns]
    raise ValueError(f"The frame has no column {name!r}. It has {listed(known, 30)}.")


def _complete(frame: "pandas.DataFrame", name: Hashable, what: str) -> "pandas.Index":
    column = _column(frame, name)
    if column.hasnans:
        absent = frame.index[column.isna()].tolist()
        raise ValueError(
            f"The {what} in the column {name!r} is missing at the index {listed(absent)}. "
            "Fill it in, or drop those rows."
        )
    return column
