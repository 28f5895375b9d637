"""Whether the rows of pandas objects belong together.

Rows are paired by position. But a pandas user expects them to be paired by label, and is
never told otherwise by the shapes. So rows that are labelled by their times are put in the
order of `ts`, and other labels that disagree are refused or warned of.
"""

from typing import TYPE_CHECKING

import numpy as np

from .._checks.errors import warn
from .arrays import NumbersLike
from .times import TimesLike, as_instants, is_hidden, zone_of

if TYPE_CHECKING:
    import pandas

_BY_POSITION = "To pair the rows by position, pass {}.to_numpy()."


def index_of(value: object) -> "pandas.Index | None":
    """That of a pandas series or frame."""
    return getattr(value, "index", None) if hasattr(value, "iloc") else None


def aligned(ts: TimesLike, **tables: NumbersLike) -> list[NumbersLike]:
    """The tables, each with its rows in the order of `ts`."""
    if is_hidden(ts) or all(index_of(x) is None for x in tables.values()):
        return list(tables.values())
    labels = {} if (own := index_of(ts)) is None else {"ts": own}
    found = []
    for name, table in tables.items():
        index = index_of(table)
        if index is not None and np.ndim(ts) == 1:
            if own is not None and index.equals(own):
                pass
            elif _holds_times(index, ts):
                table = _at_times(name, table, ts)
            else:
                for other, known in labels.items():
                    _check_same_labels(name, index, other, known)
                labels = labels or {name: index}
        found.append(table)
    return found


def _kind(ts: TimesLike) -> str:
    is_period = str(getattr(ts, "dtype", "")).startswith("period")
    return "M" if is_period else getattr(getattr(ts, "dtype", None), "kind", "O")


def _holds_times(index: "pandas.Index", ts: TimesLike) -> bool:
    """Whole numbers are more often the rows' numbers, unless `ts` is an index too."""
    if _kind(index) in "iu":
        return hasattr(ts, "get_indexer") and _kind(ts) in "iu" and not _counts(index)
    return _kind(index) in "Mmf" and _kind(index) == as_instants(ts).dtype.kind


def _counts(index: "pandas.Index") -> bool:
    """Whether it is pandas' default, which says nothing."""
    return _kind(index) in "iu" and np.array_equal(index, np.arange(len(index)))


def _at_times(name: str, table: NumbersLike, ts: TimesLike) -> NumbersLike:
    wanted = as_instants(ts)
    own = as_instants(table.index)
    if wanted.dtype.kind == "f":
        own = own.astype(wanted.dtype)
    if len(own) != len(wanted) or np.array_equal(own, wanted):
        return table
    order = np.argsort(own, kind="stable")
    rows = order[np.searchsorted(own[order], wanted).clip(max=len(own) - 1)]
    is_comparable = (zone_of(ts) is None) == (zone_of(table.index) is None)
    if is_comparable and np.array_equal(own[rows], wanted):
        if len(np.unique(own)) < len(own):
            raise ValueError(
                f"The index of {name} is not in the order of ts, and repeats a time, so "
                f"their rows cannot be paired. Sort both alike. {_BY_POSITION.format(name)}"
            )
        return table.iloc[rows]
    if np.isfinite(wanted).all():
        # In another unit or from another origin, they are still the same rows.
        if wanted.dtype.kind == "f" and np.array_equal(order, np.argsort(wanted)):
            return table
        row = int(np.argmax(own != wanted))
        warn(
            f"The index of {name} is not ts: row {row} is at {table.index[row]}, and not "
            f"at {np.asarray(ts, object)[row]}. To pair them by time, use fx.merge. "
            + _BY_POSITION.format(name)
        )
    return table


def _check_same_labels(
    name: str, index: "pandas.Index", other: str, known: "pandas.Index"
) -> None:
    if len(index) != len(known) or index.equals(known):
        return
    if index.isin(known).all() and known.isin(index).all():
        raise ValueError(
            f"{name} and {other} have the same index in different orders. Sort both "
            f"alike. {_BY_POSITION.format(name)}"
        )
    if not _counts(index) and not _counts(known):
        warn(f"{name} and {other} have different indexes. {_BY_POSITION.format(name)}")
