"""`run` and `smooth`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks.arguments import as_key
from .._checks.capabilities import Feature, filters_for
from .._checks.tracing import is_tracing
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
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
from .._driver.forward import RunJob, one_path, tables
from .._driver.reporting import raise_on_failure, warn_of
from .._driver.setup import Data, as_data, check_inputs_are_used
from .._driver.sharing import sharing_covariances, usual_patterns
from .._driver.step import FilterCarry
from .._engine import each_path, one_call
from .._filters.base import AbstractSmoother
from ..noise import Normal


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
            `inputs`, pass what `merge` or `read_csv` gives.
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
    """
    log = as_log(ts, ys, inputs)
    data = as_data(filter, log)
    if log.forecasts is None:
        estimate = drive(data, key, throw, extras=extras, readings=extras)
    else:
        rows = Interleaving.of(log, data)
        data = branched(data, rows)
        estimate = drive(data, key, throw, extras=extras, readings=extras)
        warn_of_failed_forecasts(estimate, rows)
    return _with(estimate, ts=labels(log.ts, estimate.ts))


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
    log = as_log(ts, ys, inputs)
    data = as_data(filter, log)
    options = {"smooth": True, "extras": extras, "readings": extras}
    estimate = drive(data, key, throw, **options)
    if log.forecasts is not None:
        rows = Interleaving.of(log, data)
        every = drive(cut(data, rows), key, False, **options)
        estimate = interleaved(estimate, every, rows)
        warn_of_failed_forecasts(estimate, rows)
    return _with(estimate, ts=labels(log.ts, estimate.ts))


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
    """Have the engine run `one_path` on each path, then raise or warn of what it found."""
    filter = data.filter
    name = type(data.filter).__name__
    shared, own = data.apart()
    job = RunJob(shared, None if key is None else as_key(key))._replace(
        **options, patterns=usual_patterns(data)
    )
    check_inputs_are_used(filter, data.times)
    filter.validate_run(data.times)

    def filtered(gaps: Any) -> tuple[Estimate, Any]:
        return each_path(
            one_path,
            job._replace(gaps=gaps),
            data.paths,
            own,
            by_row=tables,
            losses=_likelihood,
            what="Storing the estimates",
        )

    estimate, cautions = sharing_covariances(filtered, data)
    if throw:
        estimate = raise_on_failure(estimate, name, estimate.result, estimate.failed_at)
    warn_of(name, cautions, estimate.result.size)
    model = filter.model
    return _with(
        estimate,
        ts=data.own.get("ts", data.times.ts),
        space=None if model.space.angles == () else model.space,
        names=model.names,
        assumes_normal=isinstance(getattr(model.sensor, "noise", None), Normal),
    )


def _likelihood(outcome: tuple[Estimate, Any]) -> Any:
    return outcome[0].log_likelihood


def _with(estimate: Estimate, **fields: Any) -> Estimate:
    """`dataclasses.replace`, without the checks that would be a fifth of a short run."""
    new = object.__new__(Estimate)
    vars(new).update(vars(estimate), **fields)
    return new
