"""`run`, `smooth` and `forecast`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks.arguments import as_key
from .._checks.errors import warn
from .._checks.memory import check_fits
from .._checks.tracing import concrete, is_tracing
from .._engine import each_path
from .._filters.base import AbstractFilter
from .._filters.covariance import AbstractCovarianceFilter
from .._model.timestamps import as_numbers, in_seconds
from .estimate import Estimate
from .forward import Job, one_path
from .reporting import raise_on_failure, warn_of
from .setup import as_data, check_filter, state_bytes


def run(
    filter: AbstractFilter,
    ts: Any,
    ys: Any,
    *,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    extras: bool = False,
) -> Estimate:
    """Filter the readings.

    Args:
        filter: Any filter.
        ts: The times (T,), never decreasing: numbers, dates or durations. The model sees
            dates as seconds since the first.
        ys: The readings: (T, m), (T,) if m = 1, or (B, T, m) for a batch. NaN or a mask
            marks a missing component.
        inputs: Known inputs (T, ...), or (B, T, p) with a batch.
        key: For a filter that draws random numbers.
        throw: Whether a failure raises. If not, it shows in `result` and `failed_at`.
        extras: Also return `predicted_cov` and whatever else the filter offers.

    Returns:
        An `Estimate`, with `mean` (T, n), `cov` (T, n, n) and `log_likelihood` ().
    """
    return _drive(filter, ts, ys, inputs, key, throw, False, extras)


def smooth(
    filter: AbstractFilter,
    ts: Any,
    ys: Any,
    *,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    extras: bool = False,
) -> Estimate:
    """As `run`, but `mean` (T, n) and `cov` (T, n, n) use all the readings at every row.

    The smoother is that of Rauch, Tung and Striebel, with the filter's own law. The
    other fields are those of the forward pass.
    """
    check_filter(filter)
    if not isinstance(filter, AbstractCovarianceFilter):
        raise TypeError(
            f"smooth cannot go back through a {type(filter).__name__}. Use Kalman, "
            "ExtendedKalman, UnscentedKalman or TwoStep."
        )
    return _drive(filter, ts, ys, inputs, key, throw, True, extras)


def forecast(
    filter: AbstractFilter,
    ts: Any,
    ys: Any,
    future: Any,
    *,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Estimate:
    """Filter the readings, then predict the state at the times `future` (F,).

    The other arguments are those of `run`, but `inputs` covers all T + F rows, and so
    does the count in `failed_at`. A discrete signal moves once per row.

    Returns:
        An `Estimate` of the future rows, with `mean` (F, n) and `cov` (F, n, n).
    """
    ys = as_numbers(ys, "ys")
    if concrete(ts) is None or concrete(future) is None or isinstance(ts, jax.Array):
        every = jnp.concatenate([jnp.asarray(ts), jnp.asarray(future)])
    else:
        every = np.concatenate([np.asarray(ts), np.asarray(future)])
    ahead = len(every) - len(ts)
    if concrete(every) is not None and ahead:
        last, following = in_seconds(every)[len(ts) - 1 : len(ts) + 1]
        if following < last:
            raise ValueError(
                f"future must start at or after the last of ts, {every[len(ts) - 1]}; got "
                f"{every[len(ts)]}. Give the times themselves, not how far ahead they lie."
            )
    if inputs is not None and len(every) not in np.shape(inputs)[:2]:
        raise ValueError(
            f"inputs must cover the future too: {len(ts)} + {ahead} rows; got shape "
            f"{np.shape(inputs)}."
        )
    padding = [(0, ahead if i == ys.ndim // 3 else 0) for i in range(ys.ndim)]
    gapped = jnp.pad(jnp.asarray(ys) * 1.0, padding, constant_values=jnp.nan)
    whole = run(filter, every, gapped, inputs=inputs, key=key, throw=throw)
    rows = (slice(None),) * (whole.mean.ndim - 2) + (slice(len(ts), None),)
    over_time = ("mean", "cov", "predicted_mean", "seen", "innovation", "nis")
    cut = {k: jax.tree.map(lambda x: x[rows], getattr(whole, k)) for k in over_time}
    return dataclasses.replace(whole, ts=_labels(future, whole.ts[len(ts) :]), **cut)


def _labels(ts: Any, otherwise: Any) -> Any:
    """The times as the user gave them, unless a transformation needs an array."""
    if is_tracing():
        return otherwise
    return ts if isinstance(ts, jax.Array) or hasattr(ts, "asi8") else np.asarray(ts)


def _drive(
    filter: AbstractFilter,
    ts: Any,
    ys: Any,
    inputs: Any,
    key: PRNGKeyArray | None,
    throw: bool,
    smooth: bool,
    extras: bool,
) -> Estimate:
    data = as_data(filter, ts, ys, inputs)
    parts = [*filter.model.signal._maps.values(), filter.model.sensor.function]
    deaf = not any(map(callable, (*parts, filter.model.sensor.scale)))
    if inputs is not None and deaf and isinstance(filter, AbstractCovarianceFilter):
        warn("inputs are ignored, as the model is all matrices. Use fx.Linear(A, B).")
    rows, name = math.prod(data.ys.shape[:-1]), type(filter).__name__
    n, per_row = filter.model._size, state_bytes(data.filter, data.times)
    if not extras:
        per_row = min(per_row, (n + 1) * n * data.ys.itemsize)
    check_fits(
        rows * (2 * per_row + data.ys.shape[-1] * data.ys.itemsize),
        f"Storing {rows:,} estimates",
        "Run fewer paths at a time, or use monte_carlo or Online, which store none.",
    )
    job = Job(data, None if key is None else as_key(key), smooth, extras)
    estimate, cautions = each_path(one_path, job, data.paths)
    if throw:
        estimate = raise_on_failure(estimate, name, estimate.result, estimate.failed_at)
    warn_of(name, cautions, estimate.result.size)
    return dataclasses.replace(estimate, ts=_labels(ts, data.times.ts))
