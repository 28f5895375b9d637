"""The filtering pass over one path, and over a block of paths."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._filters.base import AbstractFilter, State
from .._filters.stepping import Row, advance, start
from .._model.sensors import Continuous
from .._model.times import Times
from .._numerics.factor import Factor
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
    def step(state: State, row: tuple[Array, ...]) -> tuple[State, tuple[State, Row]]:
        index, y, seen = row
        state, report = advance(filter, state, y, times.step(index, seen), times)
        return state, (state, report)

    rows = (jnp.arange(len(times), dtype=jnp.int32), ys, seen)
    states, (predicted, notes) = jax.lax.scan(step, start(filter, times, key), rows)[1]
    codes = failures(states, notes.code, jnp.any(jnp.isinf(ys) & seen, axis=1))
    if options.smooth:
        states = smoothed(filter, times, states, seen)
        codes = jnp.where(jnp.any(codes != 0), codes, failures(states, None, False))
    first = jnp.argmax(codes != 0).astype(jnp.int32)
    result = codes[first]
    extras = dict(notes.extras) if options.extras else {}
    if options.extras and predicted.cov is not None:
        extras["predicted_cov"] = _matrices(predicted)
    total = notes.log_likelihood
    estimate = Estimate(
        ts=None,
        mean=jnp.where(
            ((result != 0) & (rows[0] >= first))[:, None], jnp.nan, states.mean
        ),
        cov=_matrices(states),
        log_likelihood=None if total is None else jnp.sum(total),
        predicted_mean=predicted.mean,
        seen=seen,
        innovation=notes.innovation,
        nis=notes.nis,
        result=result,
        failed_at=jnp.where(result == 0, -1, first),
        extras=extras,
    )
    return estimate, jax.tree.map(jnp.any, notes.cautions)


def _matrices(states: State) -> Float[Array, "T n n"] | None:
    return jax.vmap(lambda state: state._matrix)(State(states.mean, states.cov))


def failures(states: State, declared: Array | None, infinite: Array | bool) -> Array:
    """A `Result` for each row."""
    rows = len(states.mean)
    spread = states.cov.weights if isinstance(states.cov, Factor) else states.cov
    finite = jnp.all(jnp.isfinite(states.mean), axis=1)
    if spread is not None:
        finite &= jnp.all(jnp.isfinite(spread.reshape(rows, -1)), axis=1)
    codes = Result.NON_FINITE._if(~finite)
    if declared is not None:
        codes = jnp.where(declared != 0, declared, codes)
    return jnp.where(infinite, int(Result.INFINITE_READING), codes)


def many_paths(
    filter: AbstractFilter,
    times: Times,
    ys: Float[Array, "B T m"],
    inputs: Array | None,
    keys: PRNGKeyArray | None,
    options: Options,
) -> Outcome:
    seen = jax.vmap(lambda y: readings_seen(filter, times, y))(ys)

    def path(ys: Array, seen: Array, inputs: Array | None, key: Array | None) -> Outcome:
        own = times if inputs is None else dataclasses.replace(times, inputs=inputs)
        return one_path(filter, own, ys, seen, key, options)

    def apart() -> Outcome:
        return jax.vmap(path)(ys, seen, inputs, keys)

    def alike() -> Outcome:
        return jax.vmap(path, (0, None, 0, 0))(ys, seen[0], inputs, keys)

    if not filter.model._is_linear(times.input(0)):
        return apart()
    # With the same gaps on every path, a linear model's covariance is computed once.
    return jax.lax.cond(jnp.all(seen == seen[:1]), alike, apart)
