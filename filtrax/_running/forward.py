"""The filtering pass over one path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._filters.base import AbstractFilter, State
from .._filters.stepping import Row, advance, start
from .._model.sensors import Continuous
from .._model.times import Times
from .._numerics.factor import Factor
from .._numerics.linalg import add_up
from .._numerics.loops import select
from .._runtime.errors import Result
from .backward import smoothed
from .estimate import Estimate


class Options(NamedTuple):
    smooth: bool = False
    extras: bool = False


Outcome = tuple[Estimate, dict[str, Bool[Array, "*B"]]]  # With each caution's flag.


def readings_seen(filter: AbstractFilter, times: Times, ys: Array) -> Bool[Array, "T m"]:
    if isinstance(filter.model.sensor, Continuous):
        return ~jnp.isnan(ys) & (times.dts != 0)[:, None]
    return ~jnp.isnan(ys)


def one_path(
    filter: AbstractFilter,
    times: Times,
    ys: Float[Array, "T m"],
    seen: Bool[Array, "T m"],
    key: PRNGKeyArray | None,
    options: Options,
) -> Outcome:
    rows = jnp.arange(len(times), dtype=jnp.int32)

    def step(state: State, row: tuple[Array, ...]) -> tuple[State, tuple[State, Row]]:
        index, y, seen = row
        state, report = advance(filter, state, y, times.step(index, seen), times)
        return state, (state, report)

    first = start(filter, times, key)
    states, (predicted, notes) = jax.lax.scan(step, first, (rows, ys, seen))[1]
    result, failed_at = diagnose(states, notes.code, ys, seen)
    if options.smooth:
        states = smoothed(filter, times, states, seen)
        backward = diagnose(states, None, ys, seen)
        result, failed_at = select(result != 0, (result, failed_at), backward)
    extras = dict(notes.extras) if options.extras else {}
    if options.extras and (before := _matrices(predicted)) is not None:
        extras["predicted_cov"] = before
    total = notes.log_likelihood
    estimate = Estimate(
        ts=None,
        mean=jnp.where(
            ((result != 0) & (rows >= failed_at))[:, None], jnp.nan, states.mean
        ),
        cov=_matrices(states),
        log_likelihood=None if total is None else jnp.sum(total),
        predicted_mean=predicted.mean,
        seen=seen,
        innovation=notes.innovation,
        nis=notes.nis,
        result=result,
        failed_at=failed_at,
        extras=extras,
    )
    return estimate, jax.tree.map(jnp.any, notes.cautions)


def _matrices(states: State) -> Float[Array, "T n n"] | None:
    return jax.vmap(lambda state: state._matrix)(State(states.mean, states.cov))


def diagnose(
    states: State, declared: Array | None, ys: Array, seen: Array
) -> tuple[Array, Array]:
    """The run's `Result`, and the first row that failed or else -1."""
    count = len(states.mean)
    spread = states.cov.weights if isinstance(states.cov, Factor) else states.cov

    def spoilt(x: Array) -> Array:
        return add_up(jnp.where(jnp.isfinite(x), 0, 1).reshape(count, -1).T) > 0

    infinite = spoilt(jnp.where(seen, ys, 0))
    failed = infinite | spoilt(states.mean)  # A declared failure makes the mean NaN.
    if spread is not None:
        failed |= spoilt(spread)
    row = jnp.min(jnp.where(failed, jnp.arange(count, dtype=jnp.int32), count))
    at = jnp.minimum(row, count - 1)
    code = Result.NON_FINITE._if(row < count)
    if declared is not None:
        code = jnp.where(declared[at] != 0, declared[at], code)
    code = jnp.where(
        jnp.any(jnp.isinf(ys[at]) & seen[at]), int(Result.INFINITE_READING), code
    )
    return code, jnp.where(row < count, row, -1)
