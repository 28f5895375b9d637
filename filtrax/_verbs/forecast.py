"""`forecast`."""

import dataclasses
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._checks.errors import warn
from .._checks.host import numpy_if_known
from .._data.arrays import NumbersLike, as_numbers
from .._data.table import TrackTable
from .._data.times import TimesLike, as_instants, in_seconds, is_hidden
from .._data.tracks import Tracks, checked, for_each, opened
from .._data.whole import Log, as_log, is_whole
from .._driver.estimate import Estimate, over_time
from .._driver.estimates import Estimates, last_rows
from .._driver.setup import as_data, check_filter
from .._engine import one_call
from .._filters.base import AbstractFilter
from .._model.discretisation import moves_by_rows
from .._model.priors import AbstractPrior
from .run import drive, labels
from .tracks import drive_tracks

_T = TypeVar("_T")


@one_call
def forecast(
    filter: AbstractFilter,
    ts: TimesLike,
    ys: NumbersLike = None,
    future: TimesLike = None,
    *,
    inputs: NumbersLike = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Estimate:
    """Filter the readings, then predict the state and the readings at later times.

    The other arguments are those of `run`, but `inputs` covers all T + F rows, and so
    does the count in `failed_at`. A discrete signal without a period moves once per
    row. With data in one piece, call `forecast(filter, rows, future)`. The last of their
    inputs is then held, unless `inputs` gives the F to come.

    Args:
        future: One time, or several (F,), or (B, F) for paths with times of their own.
            `Tracks` take these too, or a list or a dictionary with each track's. Their
            `inputs` come likewise, for each track.

    Returns:
        An `Estimate` of the future rows, with `mean` (F, n), `cov` (F, d, d),
        `reading_mean` (F, m) and `reading_cov` (F, m, m). For `Tracks`, `Estimates`.
    """
    check_filter(filter)
    if (is_whole(ts) or isinstance(ts, Tracks)) and future is None:
        ys, future = None, ys
    if future is None:
        raise TypeError("forecast needs the future times, after the data.")
    if isinstance(ts, Tracks):
        return _of_tracks(filter, *opened(ts, ys), future, inputs, key, throw)  # type: ignore[return-value]
    log = as_log(ts, ys).without_forecasts()
    ts = log.ts
    ys = as_numbers(log.ys, "ys")
    hidden = is_hidden(ts) or is_hidden(future)
    future = future if is_hidden(future) or np.ndim(future) else [future]
    xp, read = (jnp, jnp.asarray) if hidden else (np, as_instants)
    past = read(ts)
    later = xp.atleast_1d(read(future))
    if (past.dtype.kind == "M") != (later.dtype.kind == "M"):
        raise TypeError(
            "ts and future must both be dates, or neither. Give the times themselves."
        )
    if (
        past.dtype == np.float32 and not hidden
    ):  # Widened, its rounding would look like jitter.
        later = later.astype(np.float32)
    count = past.shape[-1]
    ahead = later.shape[-1]
    every = xp.concatenate(
        [past, xp.broadcast_to(later, (*past.shape[:-1], ahead))], axis=-1
    )
    if not hidden:
        _check_future(filter, np.asarray(every), count)
    if log.inputs is not None:
        inputs = _continued(log.inputs, inputs, ahead)
    if (
        inputs is not None
        and count + ahead not in (shape := as_numbers(inputs, "inputs").shape)[:2]
    ):
        raise ValueError(
            f"inputs must cover the future too: {count} + {ahead} rows; got shape {shape}."
        )
    axis = int(ys.ndim == 3 or past.ndim == 2)
    padding = [(0, ahead if i == axis else 0) for i in range(ys.ndim)]
    gapped = _with_gaps(ys, tuple(padding))
    looked = log.looked
    if looked is None:
        columns = ys.shape[-1] if ys.ndim > axis + 1 else 1
        looked = np.ones((count, columns), bool)
    looked = np.pad(looked, [(0, 0)] * (looked.ndim - 2) + [(0, ahead), (0, 0)])
    data = as_data(
        filter, Log(every, gapped, inputs, looked, None, log.streams, log.labels)
    )
    whole = drive(data, key, throw, readings=True)
    axis = whole.mean.ndim - 2
    cut = _from_row(over_time(whole), count, axis)
    later = _from_row(whole.ts, count, whole.ts.ndim - 1)
    return dataclasses.replace(whole, ts=labels(future, later), **cut)


def _of_tracks(
    filter: AbstractFilter,
    table: TrackTable,
    priors: Sequence[AbstractPrior] | None,
    future: TimesLike,
    inputs: NumbersLike,
    key: PRNGKeyArray | None,
    throw: bool,
) -> Estimates:
    ids = list(table.numbers)
    is_nested = isinstance(future, list | tuple | np.ndarray) and any(
        map(np.ndim, future)
    )
    is_own = is_nested or isinstance(future, Mapping)
    futures = for_each(ids, future, "future") if is_own else [future] * len(ids)  # type: ignore[arg-type]
    if inputs is not None and table.inputs is None:
        raise ValueError("These tracks have no inputs. Give them their past ones too.")
    wholes = {}
    aheads = {}
    for id, times, us in zip(ids, futures, for_each(ids, inputs, "inputs"), strict=True):
        past = table.log(table.numbers[id])
        times = times if np.ndim(times) else [times]  # type: ignore[arg-type]
        gaps = np.full((len(times), past.ys.shape[1]), np.nan, np.float32)
        aheads[id] = checked(id, times, gaps, None)
        both = [as_instants(past.ts), as_instants(times)]
        if len({(x.dtype.kind in "M", x.dtype.kind in "m") for x in both}) > 1:
            raise TypeError("future must be times of the same kind as the tracks' own.")
        every = np.concatenate(both)
        _check_future(filter, every, len(past.ys))
        looked = np.ones(past.ys.shape, bool) if past.looked is None else past.looked
        wholes[id] = Log(
            every,
            np.concatenate([past.ys, gaps]),
            None if past.inputs is None else _continued(past.inputs, us, len(gaps)),
            np.pad(looked, [(0, len(gaps)), (0, 0)]),
            streams=past.streams,
            labels=past.labels,
        )
    found = drive_tracks(filter, TrackTable.of(wholes), priors, key, throw, readings=True)
    return last_rows(found, TrackTable.of(aheads))


def _continued(past: NumbersLike, future: NumbersLike, ahead: int) -> NumbersLike:
    if future is None:
        return np.concatenate([past, np.repeat(past[-1:], ahead, axis=0)])
    future = as_numbers(future, "inputs")
    if future.shape != (ahead, *past.shape[1:]):
        raise ValueError(
            "The rows hold the past inputs, so inputs must be those to come, of shape "
            f"{(ahead, *past.shape[1:])}; got {future.shape}."
        )
    return (np if isinstance(future, np.ndarray) else jnp).concatenate([past, future])


@numpy_if_known
def _with_gaps(xp: ModuleType, ys: Array, padding: tuple) -> Array:
    return xp.pad(xp.asarray(ys) * 1.0, padding, constant_values=np.nan)


@numpy_if_known
def _from_row(xp: ModuleType, tree: _T, first: int, axis: int) -> _T:
    rows = (slice(None),) * axis + (slice(first, None),)
    return jax.tree.map(lambda x: x[rows], tree)


def _check_future(filter: AbstractFilter, every: np.ndarray, count: int) -> None:
    steps = np.diff(in_seconds(every).astype(float))
    before = steps[..., : count - 1]
    after = steps[..., count - 1 :]
    if (after[..., :1] < 0).any():
        raise ValueError(
            f"future must start at or after the last of ts, {every[..., count - 1]}; got "
            f"{every[..., count]}. Give the times themselves, not how far ahead they lie."
        )
    if moves_by_rows(filter.model) and before.any():
        if (longest := after.max(initial=0)) > 1.5 * before.max():
            warn(
                f"A Discrete signal moves once per row, but the forecast skips about "
                f"{longest / before.max():.0f} of the data's steps at once. Put every step "
                "in between into future, or give the signal its period=."
            )
