"""One row of a run: predict, update, and collect what the filter had to say."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._model.sensors import Continuous
from .._model.times import Step, Times
from .._numerics.angles import wrap
from .._numerics.loops import select
from .._runtime.checks import check_type
from .base import AbstractFilter, Notes, State


class Row(NamedTuple):
    predicted: State
    notes: Notes


def start(filter: AbstractFilter, times: Times, key: PRNGKeyArray | None) -> State:
    state, _ = _settle(filter, filter.init(times, key), None, "init")
    return state


def advance(
    filter: AbstractFilter,
    state: State,
    y: Float[Array, " m"],
    step: Step,
    times: Times,
) -> tuple[State, Row]:
    """Where time stands still nothing moves, and a continuous sensor says nothing."""
    moves = step.dt != 0
    continuous = isinstance(filter.model.sensor, Continuous)
    if continuous:  # The row is discarded, but dividing by 0 would poison gradients.
        dt = jnp.where(moves, step.dt, times.period)
        step = dataclasses.replace(step, dt=dt)
        y = jnp.where(step.seen, jnp.where(step.seen, y, 0) / dt, jnp.nan)

    predicted, before = _settle(filter, filter.predict(state, step), state, "predict")
    reported = select(moves, predicted, state)
    basis = predicted if continuous else reported
    updated, after = _settle(filter, filter.update(basis, y, step), state, "update")
    if continuous:
        updated = select(moves, updated, state)
        after = _when(moves, _per_increment(after, step))
    notes = _merge(_when(moves, before), after)
    if notes.code is not None:
        mean = jnp.where(notes.code == 0, updated.mean, jnp.nan)
        updated = State(mean, updated.cov, updated.memory)
    return updated, Row(reported, notes)


def _settle(
    filter: AbstractFilter, state: State, like: State | None, method: str
) -> tuple[State, Notes]:
    """Check what a method returned, wrap its angles and take its notes off."""
    name = f"{type(filter).__name__}.{method}"
    check_type(state, State, f"What {name} returns", "an fx.State")
    prior = filter.model.prior.mean
    if jnp.shape(state.mean) != prior.shape:
        raise ValueError(
            f"{name} must return a mean of shape {prior.shape}; got "
            f"{jnp.shape(state.mean)}."
        )
    bare = State(wrap(state.mean, filter.model.angles), state.cov, state.memory)
    if like is not None and _shapes(bare) != _shapes(like):
        raise ValueError(
            f"{name} must keep the shapes that init gave to cov and memory. Expected "
            f"{_shapes(like)[1]}; got {_shapes(bare)[1]}."
        )
    return jax.tree.map(lambda x: _in_precision(x, prior), bare), state.notes or Notes()


def _shapes(state: State) -> tuple[object, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(state)
    return structure, [jnp.shape(leaf) for leaf in leaves]


def _in_precision(x: Array, like: Array) -> Array:
    x = x if isinstance(x, jax.Array) else jnp.asarray(x)
    widen = jnp.issubdtype(x.dtype, jnp.floating) and x.dtype != like.dtype
    return x.astype(like.dtype) if widen else x


def _per_increment(notes: Notes, step: Step) -> Notes:
    """Restate notes about a sample as notes about the increment that the user gave."""
    changes = {}
    if notes.innovation is not None:
        changes["innovation"] = notes.innovation * step.dt
    if notes.log_likelihood is not None:
        stretch = jnp.sum(jnp.where(step.seen, jnp.log(step.dt), 0))
        changes["log_likelihood"] = notes.log_likelihood - stretch
    return dataclasses.replace(notes, **changes)


def _when(happened: Array, notes: Notes) -> Notes:
    return jax.tree.map(lambda x: jnp.where(happened, x, jnp.zeros_like(x)), notes)


def _merge(before: Notes, after: Notes) -> Notes:
    code = after.code
    if before.code is not None:
        failed = before.code != 0
        code = before.code if code is None else jnp.where(failed, before.code, code)
    cautions = dict(before.cautions)
    for message, flag in after.cautions.items():
        cautions[message] = flag | cautions.get(message, False)
    extras = before.extras | after.extras
    return Notes(
        after.innovation, after.nis, after.log_likelihood, code, extras, cautions
    )
