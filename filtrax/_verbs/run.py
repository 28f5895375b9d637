"""`run` and `smooth`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks.capabilities import Feature, filters_for
from .._checks.tracing import is_tracing
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._data.tracks import Tracks, opened
from .._data.whole import as_log
from .._driver.estimate import Estimate
from .._driver.feedback import Entrant, check_entrant, filter_of
from .._driver.forecasts import (
    Interleaving,
    branched,
    cut,
    interleaved,
    warn_of_failed_forecasts,
)
from .._driver.outcome import outcome_of
from .._driver.reporting import raise_on_failure, warn_of
from .._driver.setup import Data, as_data
from .._driver.step import FilterCarry
from .._engine import one_call
from .._filters.base import AbstractSmoother
from .._model.maps import with_fields
from .tracks import drive_tracks


@one_call
def run(
    filter: Entrant,
    ts: TimesLike,
    ys: NumbersLike = None,
    *,
    inputs: NumbersLike = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    extras: bool = False,
) -> Estimate:
    """Filter the readings.

    Args:
        filter: Any filter, or a `Feedback`, to filter the log of its loop again.
        ts: The times (T,), never decreasing: numbers, dates or durations. The model sees
            dates as seconds since the first.
            A batch may have its own for each path, (B, T). In place of `ts`, `ys` and
            `inputs`, pass `Tracks`, or what `merge` or `read_csv` gives.
        ys: The readings: (T, m), (T,) if m = 1, or (B, T, m) for a batch. NaN or a mask
            marks a missing component.
        inputs: Known inputs (T, ...), or (B, T, p) with a batch. For a `Feedback`, the
            `us` that were applied after each row. By default its policy chooses them again.
        key: For a filter that draws random numbers.
        throw: Whether a failure raises. If not, it shows in `result` and `failed_at`.
        extras: Also return the predicted readings, `predicted_cov`, and whatever else
            the filter offers.

    Returns:
        An `Estimate`, with `mean` (T, n), `cov` (T, n, n) and `log_likelihood` ().
        For `Tracks`, it is `Estimates`, which holds one for each id.
    """
    if isinstance(ts, Tracks):
        table, priors = opened(ts, ys, inputs)
        return drive_tracks(
            filter, table, priors, key, throw, extras=extras, readings=extras
        )  # type: ignore[return-value]
    log = as_log(ts, ys, inputs)
    data = as_data(filter, log)
    if log.forecasts is None:
        estimate = drive(data, key, throw, extras=extras, readings=extras)
    else:
        rows = Interleaving.of(log, data)
        data = branched(data, rows)
        estimate = drive(data, key, throw, extras=extras, readings=extras)
        warn_of_failed_forecasts(estimate, rows)
    return with_fields(estimate, ts=labels(log.ts, estimate.ts))


@one_call
def smooth(
    filter: Entrant,
    ts: TimesLike,
    ys: NumbersLike = None,
    *,
    inputs: NumbersLike = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    extras: bool = False,
) -> Estimate:
    """As `run`, but `mean` (T, n) and `cov` (T, n, n) use all the readings at every row.

    A covariance filter goes back as Rauch, Tung and Striebel do, under its own law. The
    other fields are those of the forward pass.
    """
    check_entrant(filter)
    if not isinstance(own := filter_of(filter), AbstractSmoother):
        raise TypeError(
            f"smooth cannot go back through a {type(own).__name__}. Use "
            f"{filters_for(Feature.SMOOTH)}."
        )
    options = {"smooth": True, "extras": extras, "readings": extras}
    if isinstance(ts, Tracks):
        table, priors = opened(ts, ys, inputs)
        return drive_tracks(filter, table, priors, key, throw, **options)  # type: ignore[return-value]
    log = as_log(ts, ys, inputs)
    data = as_data(filter, log)
    estimate = drive(data, key, throw, **options)
    if log.forecasts is not None:
        rows = Interleaving.of(log, data)
        every = drive(cut(data, rows), key, False, **options)
        estimate = interleaved(estimate, every, rows)
        warn_of_failed_forecasts(estimate, rows)
    return with_fields(estimate, ts=labels(log.ts, estimate.ts))


def labels(ts: TimesLike, otherwise: Any) -> Any:
    """The times as the user gave them, unless a transformation needs an array."""
    if is_tracing():
        return jnp.asarray(otherwise)
    if isinstance(ts, jax.Array) or hasattr(ts, "asi8"):  # Neither can be changed.
        return ts
    own = np.array(ts)
    own.flags.writeable = False
    return own


def drive(
    data: Data, key: PRNGKeyArray | None, throw: bool, **options: int | FilterCarry
) -> Estimate:
    """Run the filter, then raise or warn of what it found."""
    name = type(data.filter).__name__
    estimate, cautions = outcome_of(data, key, **options)
    if throw:
        estimate = raise_on_failure(estimate, name, estimate.result, estimate.failed_at)
    warn_of(name, cautions, estimate.result.size)
    return estimate
