"""One row of a run: predict, update, and collect what the filter had to say."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import check_type
from .._checks.errors import Result
from .._engine import leave_to_xla
from .._filters.base import AbstractFilter, Notes, State
from .._model.signals.motion import Vector, entry_variances
from .._model.signals.rounding import LOST_STEPS, Correction, Ledger
from .._model.times import Step, Times
from .._numerics.factor import Factor
from .._numerics.linalg import is_small

_T = TypeVar("_T")
Pattern = tuple[bool, ...]  # Which of a row's readings are seen.
_LARGEST_IN_KERNEL = 6000


class Row(NamedTuple):
    predicted: State
    sample: Float[Array, " m"]
    notes: Notes


def start(filter: AbstractFilter, times: Times, key: PRNGKeyArray | None) -> State:
    state, _ = _settle(filter, filter.init(times, key), None, "init")
    if (entries := sum(x.size for x in jax.tree.leaves(state.cov))) > _LARGEST_IN_KERNEL:
        leave_to_xla(
            f"{type(filter).__name__} carries a covariance of {entries:,} numbers"
        )
    return dataclasses.replace(state, ledger=Ledger.opened(state.mean))


def advance(
    filter: AbstractFilter,
    state: State,
    row: Float[Array, " m"],
    step: Step,
    patterns: Sequence[Pattern] = (),
) -> tuple[State, Row]:
    """Where time stands still nothing moves, and an increment says nothing.

    Each of the `patterns` gets an update of its own, which does no work for the readings
    that are silent in it.
    """
    sensor = filter.model.sensor
    moves = step.dt != 0
    y = sensor.sample_of(row, step)
    # A filter never sees the ledger, so one that wraps another need not pass it on.
    state, ledger = dataclasses.replace(state, ledger=None), state.ledger

    def predict(state: State) -> tuple[State, Notes]:
        state, notes = _settle(filter, filter.predict(state, step), state, "predict")
        return state, notes.then(Notes(cautions=filter.model.motion.cautions(step)))

    def update(state: State) -> tuple[State, Notes]:
        return _by_pattern(functools.partial(read, state), step, patterns)

    def read(state: State, step: Step) -> tuple[State, Notes]:
        state, notes = _settle(filter, filter.update(state, y, step), state, "update")
        return state, Notes(cautions=sensor.cautions(state.mean, y, step)).then(
            _per_row(filter, notes, step)
        )

    predicted, before = _only_if(moves, predict, state)
    updated, after = (
        _only_if(moves, update, predicted)
        if sensor.reads_increments
        else update(predicted)
    )
    notes = before.then(after)
    if ledger is not None:
        variances = correction = None
        if state.cov is None:
            correction = Correction(
                lambda x: update(dataclasses.replace(predicted, mean=x))[0].mean,
                updated.mean,
            )
        else:
            variances = _variances(filter, predicted), _variances(filter, updated)
        ledger, matters = ledger.after(
            filter.model.motion, step, (state.mean, predicted.mean), variances, correction
        )
        updated = dataclasses.replace(updated, ledger=ledger)
        notes = dataclasses.replace(
            notes, cautions=notes.cautions | {LOST_STEPS: matters}
        )
    if notes.code is not None:
        updated = dataclasses.replace(
            updated, mean=jnp.where(notes.code == 0, updated.mean, jnp.nan)
        )
    return updated, Row(predicted, y, notes)


def diagnose(state: State, declared: Array | None, infinite: Array | bool) -> Array:
    """The `Result` of one row."""
    spread = state.cov.weights if isinstance(state.cov, Factor) else state.cov
    if spread is not None and spread.ndim == 2 and not is_small(len(spread)):
        # A row's mean is finite only if all of the row is, and a product finds it soonest.
        spread = spread @ jnp.full(len(spread), 0.5 / len(spread), spread.dtype)
    finite = jnp.stack(
        [jnp.isfinite(x).all() for x in (state.mean, spread) if x is not None]
    )
    code = Result.NON_FINITE.when(~finite.all())
    if declared is not None:
        code = jnp.where(declared != 0, declared.astype(code.dtype), code)
    return jnp.where(infinite, int(Result.INFINITE_READING), code)


def _variances(filter: AbstractFilter, state: State) -> Vector:
    cov = state.cov
    assert cov is not None
    if isinstance(cov, Factor):
        variances = cov.variances
    else:
        variances = cov if cov.ndim == 1 else jnp.diagonal(cov)
    return entry_variances(filter.model.space, state.mean, variances)


def _by_pattern(
    update: Callable[[Step], _T], step: Step, patterns: Sequence[Pattern]
) -> _T:
    if not patterns:
        return update(step)
    steps = [dataclasses.replace(step, seen=np.array(seen)) for seen in patterns]
    fits = jnp.all(np.array(patterns) == step.seen[None], axis=1)
    branches = [functools.partial(update, own) for own in (*steps, step)]
    return jax.lax.switch(jnp.argmax(jnp.append(fits, True)), branches)


def _only_if(happens: Array, work: Callable, state: State) -> tuple[State, Notes]:
    """Otherwise it is not even evaluated, as a kink or a zero step would spoil gradients."""
    work = jax.jit(work)  # Traced once, although its shapes are asked for first.
    silence = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, state)[1])
    return jax.lax.cond(happens, work, lambda state: (state, silence), state)


def _settle(
    filter: AbstractFilter, state: State, like: State | None, method: str
) -> tuple[State, Notes]:
    """Check what a method returned, bring its mean into the space, and take its notes off."""
    name = f"{type(filter).__name__}.{method}"
    check_type(state, State, f"What {name} returns", "an fx.State")
    prior = filter.model.prior.mean
    if jnp.shape(state.mean) != prior.shape:
        raise ValueError(
            f"{name} must return a mean of shape {prior.shape}; got "
            f"{jnp.shape(state.mean)}."
        )
    cov = state.cov
    if like is not None and cov is not None and like.cov is not None:
        # A filter that wraps another may hand back either form of a covariance.
        cov = state.cov_factor if isinstance(like.cov, Factor) else state.cov_matrix
    bare = State(filter.model.space.canonical(state.mean), cov, state.memory)  # type: ignore[arg-type]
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


def _per_row(filter: AbstractFilter, notes: Notes, step: Step) -> Notes:
    """Restate notes about a sample as notes about the row that the user gave."""
    exposure = filter.model.sensor.exposure(step)
    changes = {}
    if exposure is not None and notes.innovation is not None:
        changes["innovation"] = notes.innovation * exposure
    if exposure is not None and notes.log_likelihood is not None:
        stretch = jnp.sum(jnp.where(step.seen, jnp.log(exposure), 0))
        changes["log_likelihood"] = notes.log_likelihood - stretch
    return dataclasses.replace(notes, **changes)
