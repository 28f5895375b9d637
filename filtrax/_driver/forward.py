"""One path of `run` or `smooth`: the filtering pass, and the smoothing pass after it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.errors import Cautions, Result, merged
from .._engine import leave_to_xla
from .._filters.base import AbstractSmoother, Notes, Rows, State
from .._filters.gaussian.updates.kalman import never_exact
from .._model.sensors.several import Sensors, sizes_of
from .._model.times import ForecastTimes, History, take
from .estimate import Estimate
from .expectation import can_expect, expected_reading
from .feedback import Entrant, Feedback, LoopTimes, as_seen_by, filter_of
from .loop import Keep, World, WorldRow, over_rows
from .setup import Data
from .shortcut import Outcome, by_shortcut
from .sources import Logged
from .stages import Pattern
from .step import FilterCarry, Verdict, is_finite, without_mean


class RunJob(NamedTuple):
    data: Data
    key: PRNGKeyArray | None
    smooth: bool = False
    extras: bool = False
    readings: bool = False  # Whether to predict each reading.
    gaps: Array | None = None  # One path's readings, if all paths have the same gaps.
    draws: int | None = None  # With `smooth`, how many paths to draw in its place.
    patterns: tuple[Pattern, ...] = ()  # Of the readings that are usually seen together.
    first: FilterCarry | None = None  # In place of the prior.


class _ForSmoother(NamedTuple):
    state: State
    y: Float[Array, " m"]
    u: Array | None  # As a policy applied it.
    history: History | None


def tables(job: RunJob, own: tuple) -> tuple:
    """The parts of a job whose arrays have an entry for each row."""
    ys, fields, _ = own
    return job.data.times, job.gaps, ys, fields


def one_path(job: RunJob, path: Array, own: tuple) -> Outcome:
    """`job.data` and `own` are the two parts that `Data.apart` gives."""
    data = job.data.of_path(own)
    path = path if data.start is None else jnp.asarray(data.start.number)
    key = job.key
    if data.is_batch and key is not None:
        key = jax.random.fold_in(key, path)
    entrant = data.prepared(job.data.times)
    times = as_seen_by(entrant, data.times)
    source = Logged(data.ys, data.ys if job.gaps is None else job.gaps)

    def run(entrant: Entrant) -> Outcome:
        world = World(
            source, [entrant], times, path, key, job.patterns, resumed=job.first
        )
        return _filtered(job, world)

    keeps_more = job.smooth or job.extras or job.readings
    keeps_more |= isinstance(times, ForecastTimes)
    with never_exact(job.gaps is not None):
        if data.is_batch or keeps_more or isinstance(entrant, Feedback):
            return run(entrant)
        return by_shortcut(run, entrant, times)


def _filtered(job: RunJob, world: World) -> Outcome:
    filter = filter_of(world.entrants[0])
    smoother = filter if job.smooth and isinstance(filter, AbstractSmoother) else None
    if smoother is not None:
        world = dataclasses.replace(world, entering=smoother.recording)

    def keep(row: WorldRow) -> Keep:
        (carry,) = row.carry.filters
        (stepped,) = row.stepped
        total = stepped.notes.log_likelihood, row.cautions(0)
        if smoother is None:
            return Keep(total, (_shown(carry.estimate), _fields(job, row)))
        applied = None if carry.u is None else row.step.u
        kept = _ForSmoother(carry.state, stepped.y, applied, stepped.step.history)
        return Keep(total, (kept, _fields(job, row)))

    (end,), kept = over_rows([world], keep, stores=True)
    likelihood, cautions = kept.total
    shown, fields = kept.rows
    verdict = end.filters[0].verdict
    if isinstance(world.times, ForecastTimes):
        row = take(world.times.real, jnp.maximum(verdict.failed_at, 0))
        verdict = verdict._replace(failed_at=jnp.where(verdict.result == 0, -1, row))
    if smoother is not None:
        states, fields, later = _smoothed(smoother, world, shown, fields, job.draws)
        cautions = merged(cautions, later)
        verdict, shown = _judged(states, verdict)
    estimate = Estimate(
        ts=None,
        log_likelihood=likelihood,
        _sensors=sizes_of(filter.model.sensor),
        **shown,
        **fields,
        **verdict._asdict(),
    )
    return estimate, cautions


def _smoothed(
    smoother: AbstractSmoother,
    world: World,
    kept: _ForSmoother,
    fields: dict,
    draws: int | None,
) -> tuple[State, dict, Cautions]:
    """The states given all the readings. Drawn paths go among the extras instead."""
    times = world.times if kept.u is None else LoopTimes.of(world.times, kept.u)
    times = dataclasses.replace(times, histories=kept.history)
    rows = Rows(times, kept.y, fields["seen"])
    if draws is None:
        found = smoother.retrace(kept.state, rows)
        codes = None if found.notes is None else found.notes.code
        states = State(found.mean, found.cov, notes=Notes(code=codes))
        if fields["extras"] and found.notes is not None:
            # Such as a bank's probabilities.
            fields = fields | {"extras": fields["extras"] | found.notes.extras}
    else:
        leave_to_xla("it draws paths from a smoother")
        assert world.key is not None
        found = smoother.draw_paths(kept.state, rows, world.key, draws)
        fields = fields | {"extras": {"draws": found.mean}}
        states = State(kept.state.mean)
    return states, fields, {} if found.notes is None else found.notes.cautions


def _fields(job: RunJob, row: WorldRow) -> dict:
    """Those of the `Estimate` that smoothing leaves as they are."""
    (stepped,) = row.stepped
    (carry,) = row.carry.filters
    predicted = stepped.predicted
    notes = stepped.notes
    extras = dict(notes.extras) if job.extras else {}
    if job.extras and predicted.cov is not None:
        extras["predicted_cov"] = predicted.cov_matrix  # type: ignore[assignment]
    if job.extras and carry.u is not None:
        extras["u"] = carry.u
    fields = {
        "predicted_mean": predicted.mean,
        "seen": stepped.step.seen,
        "innovation": notes.innovation,
        "nis": notes.nis,
        "_rejected": notes.rejected,
        "_standardised": notes.standardised,
        "extras": extras,
    }
    sensor = stepped.filter.model.sensor
    if isinstance(sensor, Sensors) and (shares := notes.nis_by_sensor) is not None:
        none = jnp.zeros_like(stepped.step.t)
        fields["_nis_by_sensor"] = jnp.stack([shares.get(k, none) for k in sensor.names])
    if job.readings and can_expect(sensor):
        mean, cov = expected_reading(stepped.filter, predicted, stepped.step)
        fields |= {"reading_mean": mean, "reading_cov": cov}
    return fields


def _shown(state: State) -> dict[str, Array | None]:
    cov = state.cov_matrix
    diagonal = cov is not None and cov.ndim == 1
    return {
        "mean": state.mean,
        "cov": None if diagonal else cov,
        "variances": cov if diagonal else None,
    }


def _judged(states: State, forward: Verdict) -> tuple[Verdict, dict]:
    """A failure on the way forward is the one to report."""

    def row(verdict: Verdict, numbered: tuple[State, Array]) -> tuple[Verdict, dict]:
        state, index = numbered
        if state.notes is not None and state.notes.code is not None:
            verdict = verdict.after(state.notes.code, index)
        verdict = verdict.after(Result.NON_FINITE.when(~is_finite(state)), index)
        has_failed = (verdict.result != 0) & (index >= verdict.failed_at)
        return verdict, _shown(without_mean(state, has_failed))

    numbers = jax.lax.iota(jnp.int32, states.mean.shape[0])
    return jax.lax.scan(row, forward, (states, numbers))
