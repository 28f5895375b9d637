"""`forecast`."""

import dataclasses
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._checks.errors import warn
from .._checks.host import numpy_if_known
from .._data.arrays import NumbersLike, as_numbers
from .._data.times import TimesLike, as_instants, in_seconds, is_hidden
from .._driver.estimate import Estimate
from .._driver.setup import as_data, check_filter
from .._engine import one_call
from .._filters.base import AbstractFilter
from .._model.signals.gaussian import Discrete
from .run import drive, labels

_T = TypeVar("_T")
_OVER_TIME = (
    "mean",
    "cov",
    "variances",
    "predicted_mean",
    "seen",
    "innovation",
    "nis",
    "_rejected",
    "reading_mean",
    "reading_cov",
)


@one_call
def forecast(
    filter: AbstractFilter,
    ts: TimesLike,
    ys: NumbersLike,
    future: TimesLike,
    *,
    inputs: NumbersLike = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Estimate:
    """Filter the readings, then predict the state and the readings at later times.

    The other arguments are those of `run`, but `inputs` covers all T + F rows, and so
    does the count in `failed_at`. A discrete signal moves once per row.

    Args:
        future: One time, or several (F,), or (B, F) for paths with times of their own.

    Returns:
        An `Estimate` of the future rows, with `mean` (F, n), `cov` (F, d, d),
        `reading_mean` (F, m) and `reading_cov` (F, m, m).
    """
    check_filter(filter)
    ys = as_numbers(ys, "ys")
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
    data = as_data(filter, every, gapped, inputs)
    times = dataclasses.replace(data.times, past=np.asarray(count, np.int32))
    whole = drive(data._replace(times=times), key, throw, readings=True)
    axis = whole.mean.ndim - 2
    cut = _from_row({name: getattr(whole, name) for name in _OVER_TIME}, count, axis)
    later = _from_row(whole.ts, count, whole.ts.ndim - 1)
    return dataclasses.replace(whole, ts=labels(future, later), **cut)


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
    if isinstance(filter.model.signal, Discrete) and before.any():
        if (longest := after.max(initial=0)) > 1.5 * before.max():
            warn(
                f"A Discrete signal moves once per row, but the forecast skips about "
                f"{longest / before.max():.0f} of the data's steps at once. Put every step "
                "in between into future."
            )
