"""The filtering pass over one path, and the smoothing pass after it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._checks.errors import Result
from .._engine import for_kernel, scan_rows, select
from .._filters.base import AbstractFilter, Notes, State
from .._filters.stepping import advance, start
from .._model.model import prepare
from .._model.sensors import Continuous
from .._model.times import Step, Times, take
from .._numerics.factor import Factor
from .._numerics.loops import anywhere
from .._numerics.totals import Total
from .backward import smoothed
from .estimate import Estimate
from .setup import Data


class Job(NamedTuple):
    data: Data
    key: PRNGKeyArray | None
    smooth: bool = False
    extras: bool = False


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
    if isinstance(filter.model.sensor, Continuous):
        return dataclasses.replace(step, seen=present & (step.dt != 0))
    return step


def diagnose(state: State, declared: Array | None, infinite: Array | bool) -> Array:
    """The `Result` of one row."""
    spread = state.cov.weights if isinstance(state.cov, Factor) else state.cov
    finite = jnp.stack(
        [jnp.isfinite(x).all() for x in (state.mean, spread) if x is not None]
    )
    code = Result.NON_FINITE._if(~finite.all())
    if declared is not None:
        code = jnp.where(declared != 0, declared.astype(code.dtype), code)
    return jnp.where(infinite, int(Result.INFINITE_READING), code)


def one_path(job: Job, path: Array) -> tuple[Estimate, dict[str, Bool[Array, ""]]]:
    """The estimate, and each caution's flag."""
    data = job.data
    times, ys = data.times_of(path), take(data.ys, path)
    if not data.is_batch:
        return _filtered(job, times, ys, ys, job.key)
    key = None if job.key is None else jax.random.fold_in(job.key, path)
    if for_kernel() or not data.filter.model._is_linear(data.times.input(0)):
        return _filtered(job, times, ys, ys, key)
    # With the same gaps on every path, XLA works a linear model's covariance out once.
    return jax.lax.cond(
        anywhere(jnp.any(jnp.isnan(ys) != jnp.isnan(data.ys[0]))),
        lambda: _filtered(job, times, ys, ys, key),
        lambda: _filtered(job, times, ys, data.ys[0], key),
    )


def _filtered(
    job: Job, times: Times, ys: Array, gaps: Array, key: PRNGKeyArray | None
) -> tuple[Estimate, dict[str, Array]]:
    filter = prepare(job.data.filter, job.data.times)

    @jax.jit  # Traced once, although its cautions are asked for first.
    def row(state: State, verdict: Verdict, index: Array) -> tuple:
        y = take(ys, index)
        step = step_to(
            filter, times, index, ~jnp.isnan(take(gaps, index)) & (index < len(times))
        )
        state, (predicted, notes) = advance(filter, state, y, step, times)
        code = diagnose(state, notes.code, jnp.any(jnp.isinf(y) & step.seen))
        verdict = verdict.after(code, index)
        fields = {
            "predicted_mean": predicted.mean,
            "seen": step.seen,
            "innovation": notes.innovation,
            "nis": notes.nis,
            "extras": _extras(predicted, notes) if job.extras else {},
        }
        kept = state if job.smooth else _shown(state, verdict.result != 0)
        return state, verdict, notes, (kept, fields)

    def step(carry: tuple, index: Array) -> tuple[tuple, tuple]:
        state, verdict, notes, kept = row(*carry[:2], index)
        total = None if carry[2] is None else carry[2].plus(notes.log_likelihood)
        return (
            state,
            verdict,
            total,
            jax.tree.map(jnp.logical_or, carry[3], notes.cautions),
        ), kept

    first = (start(filter, times, key), Verdict.none())
    notes = jax.eval_shape(row, *first, jnp.zeros((), jnp.int32))[2]
    total = None if notes.log_likelihood is None else Total.zero(ys.dtype)
    calm = jax.tree.map(jnp.zeros_like, notes.cautions)
    (_, verdict, total, cautions), (kept, fields) = scan_rows(
        step, (*first, total, calm), len(times), stores=True
    )
    if job.smooth:
        verdict, kept = _judged(smoothed(filter, times, kept, fields["seen"]), verdict)
    likelihood = None if total is None else total.value
    return Estimate(None, *kept, likelihood, **fields, **verdict._asdict()), cautions


def _extras(predicted: State, notes: Notes) -> dict[str, Array]:
    before = predicted._matrix
    return notes.extras | ({} if before is None else {"predicted_cov": before})


def _shown(state: State, failed: Array) -> tuple[Array, Array | None]:
    return jnp.where(failed, jnp.nan, state.mean), state._matrix


def _judged(states: State, forward: Verdict) -> tuple[Verdict, tuple]:
    """A failure on the way forward is the one to report."""

    def row(verdict: Verdict, both: tuple[State, Array]) -> tuple[Verdict, tuple]:
        verdict = verdict.after(diagnose(both[0], None, False), both[1])
        return verdict, _shown(
            both[0], (verdict.result != 0) & (both[1] >= verdict.failed_at)
        )

    return jax.lax.scan(
        row, forward, (states, jnp.arange(len(states.mean), dtype=jnp.int32))
    )
