"""A filter's three methods, called with the checks that any filter must pass.

A user's filter may return the wrong shapes, leave its space, or mix precisions. Each
function here calls one method, mends or refuses what comes back, and takes its notes off.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import check_type
from .._checks.tracing import concrete
from .._engine import leave_to_xla
from .._filters.base import AbstractFilter, Notes, State
from .._model.times import Step, Times
from .._numerics.factor import Factor

Pattern = tuple[bool, ...]  # Which of a row's readings are seen.
_Noted = tuple[State, Notes]
_LARGEST_IN_KERNEL = 6000


def initial(filter: AbstractFilter, times: Times, key: PRNGKeyArray | None) -> State:
    state, _ = _checked(filter, filter.init(times, key), None, "init")
    if (entries := sum(x.size for x in jax.tree.leaves(state.cov))) > _LARGEST_IN_KERNEL:
        leave_to_xla(
            f"{type(filter).__name__} carries a covariance of {entries:,} numbers"
        )
    return state


def predict(filter: AbstractFilter, state: State, step: Step) -> _Noted:
    """Where time stands still, nothing moves."""

    def move(state: State) -> _Noted:
        state, notes = _checked(filter, filter.predict(state, step), state, "predict")
        return state, notes.then(Notes(cautions=filter.model.motion.cautions(step)))

    return _only_if(step.dt != 0, move, state)


def update(
    filter: AbstractFilter,
    state: State,
    y: Float[Array, " m"],
    step: Step,
    patterns: Sequence[Pattern] = (),
) -> _Noted:
    """Take in the sample y. An increment over no time says nothing, and is passed over.

    Each of the `patterns` gets an update of its own, which does no work for the readings
    that are silent in it.
    """
    sensor = filter.model.sensor

    def read(state: State, step: Step) -> _Noted:
        state, notes = _checked(filter, filter.update(state, y, step), state, "update")
        of_sensor = Notes(cautions=sensor.cautions(state.mean, y, step))
        return state, of_sensor.then(_per_row(filter, notes, step))

    def by_pattern(state: State) -> _Noted:
        if not patterns:
            return read(state, step)
        steps = [dataclasses.replace(step, seen=jnp.array(seen)) for seen in patterns]
        fits = jnp.all(np.array(patterns) == step.seen[None], axis=1)
        branches = [functools.partial(read, state, own) for own in (*steps, step)]
        return jax.lax.switch(jnp.argmax(jnp.append(fits, True)), branches)

    if sensor.reads_increments:
        return _only_if(step.dt != 0, by_pattern, state)
    return by_pattern(state)


def _only_if(happens: Array, work: Callable[[State], _Noted], state: State) -> _Noted:
    """Otherwise it is not even evaluated, as a kink or a zero step would spoil gradients."""
    if (known := concrete(happens)) is not None:
        # A filter that is stepped by hand must see numbers, and never a tracer.
        return work(state) if known else (state, Notes())
    work = jax.jit(work)  # Traced once, although its shapes are asked for first.
    _, notes = jax.eval_shape(work, state)
    silence = jax.tree.map(jnp.zeros_like, notes)
    return jax.lax.cond(happens, work, lambda state: (state, silence), state)


def _checked(
    filter: AbstractFilter, state: State, like: State | None, method: str
) -> _Noted:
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
        used = step.seen if notes.rejected is None else step.seen & ~notes.rejected
        stretch = jnp.sum(jnp.where(used, jnp.log(exposure), 0))
        changes["log_likelihood"] = notes.log_likelihood - stretch
    return dataclasses.replace(notes, **changes)
