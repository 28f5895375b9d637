"""One row of a run: predict, update, and collect what the filter had to say."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import check_type
from .._engine import needs_xla, select
from .._model.motion import Exact
from .._model.sensors import Continuous
from .._model.times import Step, Times
from .._numerics.angles import wrap
from .base import AbstractFilter, Notes, State

_LARGEST_IN_KERNEL = 6000


class Row(NamedTuple):
    predicted: State
    notes: Notes


def start(filter: AbstractFilter, times: Times, key: PRNGKeyArray | None) -> State:
    state, _ = _settle(filter, filter.init(times, key), None, "init")
    if (entries := sum(x.size for x in jax.tree.leaves(state))) > _LARGEST_IN_KERNEL:
        needs_xla(
            f"{type(filter).__name__} carries {entries:,} numbers from step to step"
        )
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

    if step.u is not None and jnp.issubdtype(step.u.dtype, jnp.floating):
        y, step = _without_unused_gaps(filter, y, step)

    def predict(state: State) -> tuple[State, Notes]:
        return _settle(filter, filter.predict(state, step), state, "predict")

    if continuous or isinstance(filter.model._motion, Exact):
        predicted, before = predict(state)
        reported, before = select(moves, predicted, state), _when(moves, before)
    else:  # Not even evaluated: a kink at the prior's mean would poison gradients.
        predicted, before = _only_if(moves, predict, state)
        reported = predicted
    basis = predicted if continuous else reported
    updated, after = _settle(filter, filter.update(basis, y, step), state, "update")
    if continuous:
        updated = select(moves, updated, state)
        after = _when(moves, _per_increment(after, step))
    notes = _merge(before, after)
    if notes.code is not None:
        mean = jnp.where(notes.code == 0, updated.mean, jnp.nan)
        updated = State(mean, updated.cov, updated.memory)
    return updated, Row(reported, notes)


def _only_if(moves: Array, predict: Callable, state: State) -> tuple[State, Notes]:
    predict = jax.jit(predict)  # Traced once, although its shapes are asked for first.
    silence = jax.tree.map(jnp.zeros_like, jax.eval_shape(predict, state)[1])
    return jax.lax.cond(moves, predict, lambda state: (state, silence), state)


def _without_unused_gaps(
    filter: AbstractFilter, y: Array, step: Step
) -> tuple[Array, Step]:
    """A silent sensor's input may be NaN. One that a reading needs still fails the run."""
    assert step.u is not None
    model = filter.model
    filled = dataclasses.replace(step, u=jnp.where(jnp.isnan(step.u), 0.618, step.u))
    raw, safe = (
        jnp.isnan(model.read(model.prior.mean, s) + model.sensor._spread(s))
        for s in (step, filled)
    )
    return jnp.where(raw & ~safe, jnp.nan, y), filled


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
