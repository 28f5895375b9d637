"""Score filters along one path. `monte_carlo` and `tune` both go through here.

A metric only says what one row is worth. This file does the rest for every metric: it
weighs the rows, leaves out what a recording does not know, keeps the gradient right where
chance decides on a miss, and averages over time.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._checks.precision import cast
from .._driver.contest import Scene, measure_path
from .._driver.feedback import Entrant, filter_of
from .._driver.sources import AbstractSource, Simulated
from .._model.model import Model
from .._model.times import Step, Times, count_rows, take
from .._model.worlds import model_on_path
from ..metrics import AbstractMetric, Snapshot
from ..metrics._difference import Difference
from .statistics import Powers

_FAR = 1e9  # A truth beyond any threshold that a metric is likely to have.


class Scoring(NamedTuple):
    """A metric, and what is wanted of it.

    Attributes:
        rows: How much each row counts in a path's average, if not all alike.
        by_part: Whether to keep each of its parts at each row,
        over_time: and their sum at each row, paired between the entrants.
        overall: Whether each path's average is wanted,
        per_path: and kept apart from the other paths'.
    """

    metric: AbstractMetric
    rows: Float[Array, " T"] | None = None
    by_part: bool = False
    over_time: bool = False
    overall: bool = True
    per_path: bool = False


class Experiment(NamedTuple):
    """All that is the same on every path. Each entrant has its own `Difference`."""

    source: AbstractSource
    entrants: tuple[Entrant, ...]
    differences: tuple[Difference, ...]
    scorings: dict[str, Scoring]
    times: Times
    key: PRNGKeyArray | None


class PathScore(NamedTuple):
    """One entrant's average over time. With no gaps, its parts are added up into one."""

    parts: Float[Array, " k"]  # 0 where it is not known.
    known: Float[Array, " k"] | None  # 1 or 0.


class PartSums(NamedTuple):
    """One entrant at each row, ready to be summed over paths."""

    first: Float[Array, "T k"]
    second: Float[Array, "T k"]
    known: Float[Array, "T k"] | None


class RowSums(NamedTuple):
    """One metric at each row, ready to be summed over paths."""

    parts: tuple[PartSums | None, ...] | None
    totals: Powers | None


class ScoredPath(NamedTuple):
    scores: dict[str, tuple[PathScore, ...]]
    rows: dict[str, RowSums]
    cautions: tuple[dict[str, Array], ...]


class _RowScore(NamedTuple):
    parts: Float[Array, " k"]
    known: Float[Array, " k"] | None


class _Weighted(NamedTuple):
    """What is added up over time. The weight is `None` if it is always 1."""

    total: Float[Array, " k"]
    weight: Float[Array, "*k"] | None


def score_path(
    experiment: Experiment, path: Array, window: Array | None = None
) -> ScoredPath:
    """With a `window`, gradients look back no more than that many rows."""
    source = experiment.source
    times = experiment.times
    scorings = cast(experiment.scorings, times.ts.dtype)
    last_row = source.last_row(path, times)
    if isinstance(source, Simulated) and source.model is not None:
        model = model_on_path(source.model, source.seed, path, times.ts.dtype)
        source = dataclasses.replace(source, model=model)

    def measure(step: Step, scenes: tuple[Scene, ...]) -> tuple[dict, dict]:
        t = step.t
        if not source.shares_times:
            t = take(source.times_of(path, times).ts, step.index)
        snapshots = [
            Snapshot(t, scene.truth, scene.u, scene.state, filter_of(entrant), difference)
            for scene, entrant, difference in zip(
                scenes, experiment.entrants, experiment.differences, strict=True
            )
        ]
        terms = {}
        kept = {}
        for name, scoring in scorings.items():
            scores = [
                _score_row(
                    scoring.metric, snapshot, scene, entrant.model, source.has_gaps
                )
                for snapshot, scene, entrant in zip(
                    snapshots, scenes, experiment.entrants, strict=True
                )
            ]
            kept[name] = _row_sums(scoring, scores, source.has_gaps)
            if scoring.overall:
                weight = scoring.metric.weight(t, step.index == last_row)
                if scoring.rows is not None:
                    weight = weight * take(scoring.rows, step.index)
                if not all(scores):
                    raise ValueError(
                        f"{type(scoring.metric).__name__} returned None. It must give a number "
                        "for every filter, also one that has no covariance."
                    )
                terms[name] = tuple(_weighted(x, weight) for x in scores if x)
        return terms, kept

    sources = [_source_for(source, entrant) for entrant in experiment.entrants]
    measured = measure_path(
        sources, experiment.entrants, times, path, experiment.key, measure, window
    )
    scores = {
        name: tuple(_averaged(x, count_rows(times), source.has_gaps) for x in totals)
        for name, totals in measured.total.items()
    }
    return ScoredPath(scores, measured.rows, measured.cautions)


def _source_for(source: AbstractSource, entrant: Entrant) -> AbstractSource:
    if isinstance(source, Simulated) and source.model is None:
        return dataclasses.replace(source, model=entrant.model)
    return source


def _score_row(
    metric: AbstractMetric, snapshot: Snapshot, scene: Scene, model: Model, has_gaps: bool
) -> _RowScore | None:
    truth = snapshot.truth
    missing = jnp.isnan(truth)

    def parts_at(truth: Array) -> Array | None:
        value = metric(dataclasses.replace(snapshot, truth=truth))
        if value is None:
            return None
        parts = jnp.atleast_1d(jnp.asarray(value, truth.dtype))
        if parts.ndim != 1:
            raise ValueError(
                f"{type(metric).__name__} must return a number or a vector; got shape "
                f"{parts.shape}. Ravel it."
            )
        return parts

    parts = parts_at(truth)
    if parts is None:
        return None
    if not has_gaps:
        return _RowScore(parts if scene.odds is None else parts * scene.odds, None)
    # A part needs the missing truth if NaN gets through to it. A comparison swallows NaN,
    # so it also does if it changes when that truth lies far off to either side.
    needs: Bool[Array, " k"] = jnp.isnan(parts)
    if not metric._passes_nan:  # noqa: SLF001
        for far in (_FAR, -_FAR):
            needs |= parts != parts_at(jnp.where(missing, far, truth))
    unknown = (needs & missing.any()) | missing.all()
    # It is scored again with numbers in the gaps, as NaN would spoil every gradient.
    stand_in = snapshot._difference.stand_in(truth, model)  # noqa: SLF001
    parts = jnp.where(unknown, 0, parts_at(jnp.where(missing, stand_in, truth)))  # type: ignore[arg-type]
    has_failed = ~jnp.isfinite(snapshot.mean).all()  # Which must never pass for a gap.
    return _RowScore(
        jnp.where(has_failed, jnp.nan, parts), (~unknown).astype(truth.dtype)
    )


def _row_sums(
    scoring: Scoring, scores: list[_RowScore | None], has_gaps: bool
) -> RowSums:
    parts = None
    if scoring.by_part or (scoring.over_time and has_gaps):
        parts = tuple(x and PartSums(x.parts, x.parts**2, x.known) for x in scores)
    if not scoring.over_time:
        return RowSums(parts, None)
    return RowSums(parts, Powers.of([jnp.sum(x.parts) for x in scores if x]))


def _weighted(score: _RowScore, weight: jax.typing.ArrayLike) -> _Weighted:
    if score.known is None and isinstance(weight, float):
        return _Weighted(jnp.sum(score.parts, keepdims=True), None)
    weight = jnp.asarray(weight, score.parts.dtype)
    if score.known is not None:
        return _Weighted(weight * score.parts, weight * score.known)
    total = jnp.sum(score.parts, keepdims=True)
    return _Weighted(jnp.where(weight > 0, weight * total, 0), weight)


def _averaged(sums: _Weighted, rows: int, has_gaps: bool) -> PathScore:
    total, weight = sums
    if weight is None or not has_gaps:
        return PathScore(total / (rows if weight is None else weight), None)
    known = (weight > 0) | jnp.isnan(total)
    return PathScore(total / jnp.where(weight > 0, weight, 1), known.astype(total.dtype))
