"""The filtering pass over one path, and the smoothing pass after it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from .._engine import leave_to_xla, scan_rows, select
from .._filters.base import AbstractFilter, AbstractSmoother, Rows, State, belief_of
from .._filters.fitting import Linearising
from .._filters.gaussian.updates.kalman import never_exact
from .._model.sensors.additive import AbstractAdditive
from .._model.times import Step, Times, count_rows, take
from .._numerics.angles import wrap
from .._numerics.factor import AbstractFactor, Diagonal
from .._numerics.totals import Total
from ..laws import Local
from .estimate import Estimate
from .setup import Data
from .shortcut import Outcome, by_shortcut
from .step import Pattern, Row, advance, diagnose, start


class Job(NamedTuple):
    data: Data
    key: PRNGKeyArray | None
    smooth: bool = False
    extras: bool = False
    readings: bool = False  # Whether to predict each reading.
    gaps: Array | None = None  # One path's readings, if all paths have the same gaps.
    draws: int | None = None  # With `smooth`, how many paths to draw in its place.
    patterns: tuple[Pattern, ...] = ()  # Of the readings that are usually seen together.


class Verdict(NamedTuple):
    """The first failure so far."""

    result: Int[Array, ""]
    failed_at: Int[Array, ""]

    @classmethod
    def none(cls) -> "Verdict":
        return cls(jnp.zeros((), jnp.int32), jnp.full((), -1, jnp.int32))

    def after(self, code: Array, row: Array) -> "Verdict":
        return select((self.result == 0) & (code != 0), Verdict(code, row), self)


def step_to(filter: AbstractFilter, times: Times, row: Array, present: Array) -> Step:
    step = times.step(row, present)
    if filter.model.sensor.reads_increments:
        return dataclasses.replace(step, seen=present & (step.dt != 0))
    return step


def tables(job: Job, own: tuple) -> tuple:
    """The parts of a job whose arrays have an entry for each row."""
    return job.data.times, job.gaps, own


def one_path(job: Job, path: Array, own: tuple) -> Outcome:
    """`job.data` and `own` are the two parts that `Data.apart` gives."""
    data = job.data.of_path(own)
    key = (
        jax.random.fold_in(job.key, path)
        if data.is_batch and job.key is not None
        else job.key
    )
    filter = data.prepared(job.data.times)
    gaps = data.ys if job.gaps is None else job.gaps

    def run(filter: AbstractFilter) -> Outcome:
        return _filtered(job, filter, data.times, data.ys, gaps, key)

    with never_exact(job.gaps is not None):
        if data.is_batch or job.smooth or job.extras or job.readings:
            return run(filter)
        return by_shortcut(run, filter, data.times)


def _filtered(
    job: Job,
    filter: AbstractFilter,
    times: Times,
    ys: Array,
    gaps: Array,
    key: PRNGKeyArray | None,
) -> Outcome:
    smoother = filter if job.smooth and isinstance(filter, AbstractSmoother) else None
    entering = (lambda state: state) if smoother is None else smoother.recording

    @jax.jit  # Traced once, although its notes are asked for first.
    def row(state: State, verdict: Verdict, index: Array) -> tuple:
        y = take(ys, index)
        present = ~jnp.isnan(take(gaps, index)) & (index < count_rows(times))
        step = step_to(filter, times, index, present)
        state, report = advance(filter, entering(state), y, step, job.patterns)
        code = diagnose(state, report.notes.code, jnp.any(jnp.isinf(y) & step.seen))
        verdict = verdict.after(code, index)
        kept = (
            (dataclasses.replace(state, ledger=None), report.sample)
            if smoother
            else _shown(state, verdict.result != 0)
        )
        return state, verdict, report.notes, (kept, _fields(job, filter, report, step))

    def step(carry: tuple, index: Array) -> tuple[tuple, tuple]:
        state, verdict, notes, kept = row(*carry[:2], index)
        total = None if carry[2] is None else carry[2].plus(notes.log_likelihood)
        return (
            state,
            verdict,
            total,
            jax.tree.map(jnp.logical_or, carry[3], notes.cautions),
        ), kept

    first = (entering(start(filter, times, key)), Verdict.none())
    notes = jax.eval_shape(row, *first, jnp.zeros((), jnp.int32))[2]
    total = None if notes.log_likelihood is None else Total.zero(ys.dtype)
    calm = jax.tree.map(jnp.zeros_like, notes.cautions)
    ends, (kept, fields) = scan_rows(
        step, (*first, total, calm), count_rows(times), stores=True
    )
    _, verdict, total, cautions = ends
    if smoother is not None:
        rows = Rows(times, kept[1], fields["seen"])
        if job.draws is None:
            states = smoother.retrace(kept[0], rows)
        else:
            leave_to_xla("it draws paths from a smoother")
            drawn = smoother.draw_paths(kept[0], rows, key, job.draws)  # type: ignore[arg-type]
            fields["extras"] = {"draws": drawn.mean}
            states = State(kept[0].mean, notes=drawn.notes)
        cautions = cautions | ({} if states.notes is None else states.notes.cautions)
        verdict, kept = _judged(State(states.mean, states.cov), verdict)
    likelihood = None if total is None else total.value
    return Estimate(
        ts=None, log_likelihood=likelihood, **kept, **fields, **verdict._asdict()
    ), cautions


def _fields(job: Job, filter: AbstractFilter, report: Row, step: Step) -> dict[str, Any]:
    predicted, _, notes = report
    fields = {
        "predicted_mean": predicted.mean,
        "seen": step.seen,
        "innovation": notes.innovation,
        "nis": notes.nis,
        "extras": dict(notes.extras) if job.extras else {},
    }
    if job.extras and predicted.cov is not None:
        fields["extras"]["predicted_cov"] = predicted.cov_matrix
    if job.readings and isinstance(filter.model.sensor, AbstractAdditive):
        fields["reading_mean"], fields["reading_cov"] = _reading(filter, predicted, step)
    return fields


def _reading(
    filter: AbstractFilter, predicted: State, step: Step
) -> tuple[Array, Array | None]:
    """The mean and covariance of the row that the sensor would give."""
    sensor = filter.model.sensor
    step = dataclasses.replace(step, seen=jnp.ones_like(step.seen))
    exposure = 1.0 if sensor.exposure(step) is None else sensor.exposure(step)
    step = dataclasses.replace(step, dt=jnp.where(step.dt == 0, 1, step.dt))
    mean, cov = filter.expected_function(predicted, step)
    mean = wrap((mean + sensor.bias(predicted.mean, step)) * exposure, sensor.angles)
    if cov is None:
        return mean, None

    def noise(x: Array) -> AbstractFactor:
        return sensor.noise_factor(x, step)

    added = Linearising(filter.model, Local(), step.u).noise(
        noise, predicted.mean, belief_of(predicted).factor
    )
    # Infinite variances times the zeros beside them would give NaN.
    added = jnp.diag(added.variances) if isinstance(added, Diagonal) else added.matrix
    return mean, jnp.where(exposure == 0, 0, (cov + added) * exposure**2)


def _shown(state: State, failed: Array) -> dict[str, Array | None]:
    mean = jnp.where(failed, jnp.nan, state.mean)
    cov = state.cov_matrix
    diagonal = cov is not None and cov.ndim == 1
    return {
        "mean": mean,
        "cov": None if diagonal else cov,
        "variances": cov if diagonal else None,
    }


def _judged(states: State, forward: Verdict) -> tuple[Verdict, dict]:
    """A failure on the way forward is the one to report."""

    def row(verdict: Verdict, both: tuple[State, Array]) -> tuple[Verdict, dict]:
        verdict = verdict.after(diagnose(both[0], None, False), both[1])
        return verdict, _shown(
            both[0], (verdict.result != 0) & (both[1] >= verdict.failed_at)
        )

    return jax.lax.scan(
        row, forward, (states, jax.lax.iota(jnp.int32, states.mean.shape[0]))
    )
