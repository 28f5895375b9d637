"""The one function that takes a filter over one row. Every verb calls it.

It alone decides what a failure is, and what a policy sees and when its input acts. So a
run, a study, a live filter and the exported C cannot disagree about either.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks.errors import Result
from .._filters.base import State
from .._model.discretisation import first_history, memory_of
from .._model.past import is_lost
from .._model.times import History, Step, Times, at_start
from .._numerics.factor import Factor
from .._numerics.linalg import is_small
from . import stages
from .feedback import Entrant, Feedback, filter_of, has_failed, with_input
from .monitors import MONITORS
from .monitors.base import AbstractMonitor, Stepped
from .remainder import no_remainder, restored
from .stages import Pattern


class Verdict(NamedTuple):
    """The first failure so far."""

    result: Int[Array, ""]
    failed_at: Int[Array, ""]

    @classmethod
    def success(cls) -> "Verdict":
        return cls(jnp.zeros((), jnp.int32), jnp.full((), -1, jnp.int32))

    def after(self, code: Int[Array, ""], row: Int[Array, ""]) -> "Verdict":
        is_first = (self.result == 0) & (code != 0)
        return Verdict(
            jnp.where(is_first, code, self.result),
            jnp.where(is_first, row, self.failed_at),
        )


class FilterCarry(NamedTuple):
    """All that goes from one row to the next, for one filter."""

    state: State
    verdict: Verdict
    u: Array | None  # What the policy chose, if there is one.
    remainder: Float[Array, " n"] | None  # Of the mean, which float32 cannot hold.
    monitors: tuple[PyTree, ...]  # The memory of each.
    history: History | None  # Of the readings, if the model depends on them.

    @property
    def estimate(self) -> State:
        """The state as anyone may see it: from a failure on, its mean is NaN."""
        return without_mean(self.state, self.verdict.result != 0)


def start(
    entrant: Entrant,
    times: Times,
    key: PRNGKeyArray | None,
    monitors: Sequence[AbstractMonitor] = MONITORS,
) -> FilterCarry:
    """The carry before the first row. The `times` are `as_seen_by` the entrant."""
    filter = filter_of(entrant)
    history = first_history(filter, times)
    state = stages.initial(filter, at_start(times, history), key)
    return FilterCarry(
        state=state,
        verdict=Verdict.success(),
        u=times.input(0) if isinstance(entrant, Feedback) else None,
        remainder=no_remainder(state.mean),
        monitors=tuple(monitor.init(filter, state) for monitor in monitors),
        history=history,
    )


def step_row(
    entrant: Entrant,
    carry: FilterCarry,
    row: Float[Array, " m"],
    step: Step,
    patterns: Sequence[Pattern] = (),
    monitors: Sequence[AbstractMonitor] = MONITORS,
) -> tuple[FilterCarry, Stepped]:
    """Predict, take in the recorded row, judge the result, and choose the next input."""
    filter = filter_of(entrant)
    sensor = filter.model.sensor
    step = with_input(step, carry.u).given(carry.history)
    y = sensor.sample_of(row, step)

    predicted, of_prediction = stages.predict(filter, carry.state, step)
    remainder = carry.remainder
    if remainder is not None and (dropped := of_prediction.dropped) is not None:
        mean, remainder = restored(filter.model.space, predicted.mean, remainder, dropped)
        predicted = dataclasses.replace(predicted, mean=mean)
    updated, of_update = stages.update(filter, predicted, y, step, patterns)
    notes = of_prediction.then(of_update)
    if sensor.reads_increments:
        # The update was passed over where no time went by, so nothing was seen there.
        step = dataclasses.replace(step, seen=step.seen & (step.dt != 0))
        y = jnp.where(step.dt != 0, y, jnp.nan)
    if notes.rejected is not None:
        step = dataclasses.replace(step, seen=step.seen & ~notes.rejected)
        y = jnp.where(notes.rejected, jnp.nan, y)
    stepped = Stepped(filter, step, y, carry.state, predicted, updated, notes)

    memories = []
    for monitor, memory in zip(monitors, carry.monitors, strict=True):
        memory, cautions = monitor.check(memory, stepped)
        memories.append(memory)
        notes = notes.with_cautions(cautions)

    code = _failure(stepped, row)
    if notes.code is not None:
        # What a filter itself calls a failure may be finite, and must not be built on.
        updated = without_mean(updated, notes.code != 0)
    u = None
    if isinstance(entrant, Feedback):
        assert carry.u is not None
        has_ended = (carry.verdict.result != 0) | (code != 0)
        shown = without_mean(updated, has_ended)
        u = entrant.control(step.t, shown)
        # The first input was chosen before any row, so it is judged here too.
        is_to_blame = has_failed(u, shown) | has_failed(carry.u, carry.state)
        code = jnp.where(is_to_blame, int(Result.POLICY_FAILED), code)

    verdict = carry.verdict.after(code, step.index)
    history = memory_of(filter).after(row, step)
    following = FilterCarry(updated, verdict, u, remainder, tuple(memories), history)
    return following, stepped._replace(notes=notes)


def without_mean(state: State, has_failed: Bool[Array, ""]) -> State:
    return dataclasses.replace(state, mean=jnp.where(has_failed, jnp.nan, state.mean))


def is_finite(state: State) -> Bool[Array, ""]:
    spread = state.cov.weights if isinstance(state.cov, Factor) else state.cov
    if spread is None:
        return jnp.isfinite(state.mean).all()
    if spread.ndim == 2 and not is_small(len(spread)):
        # A row's mean is finite only if all of the row is, and a product finds it soonest.
        spread = spread @ jnp.full(len(spread), 0.5 / len(spread), spread.dtype)
    return jnp.isfinite(state.mean).all() & jnp.isfinite(spread).all()


def _failure(stepped: Stepped, row: Float[Array, " m"]) -> Int[Array, ""]:
    """The `Result` of one row. A cause takes the place of what follows from it."""
    step = stepped.step
    notes = stepped.notes
    code = Result.NON_FINITE.when(~is_finite(stepped.updated))
    if notes.code is not None:
        code = jnp.where(notes.code != 0, notes.code.astype(code.dtype), code)
    if step.history is not None:
        code = jnp.where(is_lost(step.history), int(Result.PAST_FAILED), code)
    is_infinite = jnp.any(jnp.isinf(row) & step.seen)
    code = jnp.where(is_infinite, int(Result.INFINITE_READING), code)
    # A step back in time arrives as NaN, which a discrete signal would never notice.
    return jnp.where(jnp.isnan(step.dt), int(Result.NON_FINITE), code)
