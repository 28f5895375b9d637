"""What a study adds up over paths, and what it makes of the sums."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._checks.host import numpy_if_known
from .scoring import Experiment, PartSums, PathScore, RowSums, score_path
from .statistics import Averages, Powers, mean_and_stderr, mix, pool


class MetricSums(NamedTuple):
    """Of one metric, over paths. The tuples have an entry for each entrant."""

    rows: RowSums
    failures: tuple[Int[Array, ""], ...]
    averages: Powers | None  # Of simulated paths. Recorded ones are pooled from `each`.
    each: tuple[PathScore, ...] | None  # Not summed, but kept for every path.


class Tally(NamedTuple):
    metrics: dict[str, MetricSums]
    cautions: tuple[dict[str, Array], ...]


def tally(experiment: Experiment, path: Array) -> Tally:
    """One path's part of the sums."""
    scored = score_path(experiment, path)
    has_gaps = experiment.source.has_gaps
    metrics = {}
    for name, scoring in experiment.scorings.items():
        scores = scored.scores.get(name, ())
        failures = tuple((~jnp.isfinite(x.parts)).any().astype(jnp.int32) for x in scores)
        worst = scoring.metric._score_of_failure  # noqa: SLF001
        scores = tuple(
            x._replace(parts=jnp.where(jnp.isfinite(x.parts), x.parts, worst))
            for x in scores
        )
        metrics[name] = MetricSums(
            scored.rows[name],
            failures,
            Powers.of([x.parts[0] for x in scores]) if scores and not has_gaps else None,
            scores if scores and (has_gaps or scoring.per_path) else None,
        )
    return Tally(metrics, jax.tree.map(lambda x: x.astype(jnp.int32), scored.cautions))


def tables(experiment: Experiment) -> tuple:
    """The parts of an experiment whose arrays have an entry for each row."""
    return experiment.times, [x.rows for x in experiment.scorings.values()]


def kept_apart(sums: Tally) -> list:
    return [x.each for x in sums.metrics.values()]


def leading(names: Sequence[str]) -> str:
    """The metric that a study is chiefly about."""
    return next(name for name in ("loss", "cost", "mse") if name in names)


def likely_losses(sums: Tally) -> tuple[Array, ...]:
    averages = sums.metrics[leading(list(sums.metrics))].averages
    return () if averages is None else averages.first


class PartMeans(NamedTuple):
    """One entrant at each row. The means are NaN where no run knows the truth."""

    mean: Float[Array, "T k"]
    stderr: Float[Array, "T k"]
    paths: Float[Array, "T k"]


class MetricSummary(NamedTuple):
    """Of one metric. What its `Scoring` did not ask for is `None`."""

    parts: tuple[PartMeans | None, ...] | None
    curve: Averages | None
    overall: Averages | None
    each: tuple[Float[Array, " paths"], ...] | None
    paths: Float[Array, " F"] | None  # How many are behind each overall mean.
    failures: tuple[Int[Array, ""], ...]


@numpy_if_known
def summarise(xp: ModuleType, sums: MetricSums, paths: Array) -> MetricSummary:
    parts = None
    if sums.rows.parts is not None:
        parts = tuple(x and _part_means(x, paths, xp) for x in sums.rows.parts)
    curve = None
    if sums.rows.totals is not None and sums.averages is not None:
        curve = sums.rows.totals.summary(paths, xp)
    elif sums.rows.totals is not None:
        curve = _curve_with_gaps(sums.rows.totals, parts, xp)  # type: ignore[arg-type]
    overall = None
    each = None
    counts = None
    if sums.averages is not None:
        overall = sums.averages.summary(paths, xp)
        each = tuple(x.parts[:, 0] for x in sums.each) if sums.each else None
        counts = paths * xp.ones_like(overall.mean)
    elif sums.each is not None:
        overall, each, counts = pooled(sums.each, xp)
    return MetricSummary(parts, curve, overall, each, counts, sums.failures)


def pooled(
    scores: Sequence[PathScore], xp: ModuleType
) -> tuple[Averages, tuple[Float[Array, " P"], ...], Float[Array, " F"]]:
    """From P paths' scores: their averages, one number for each, and how many counted."""
    known = [xp.ones_like(x.parts) if x.known is None else x.known for x in scores]
    counted = xp.stack([x.any(axis=1) for x in known])
    # Filters are paired on the runs that count for any of them.
    used = counted.any(axis=0)
    each = []
    influences = []
    for score, own in zip(scores, known, strict=True):
        filled, influence = pool(score.parts, own, xp.sum(used).astype(own.dtype), xp)
        each.append(filled)
        influences.append(xp.where(used, influence, 0))
    sums = jax.tree.map(xp.sum, Powers.of(influences))
    averages = sums.summary(xp.maximum(xp.sum(used), 1), xp)
    counts = counted.sum(axis=1).astype(averages.mean.dtype)
    averages = averages._replace(mean=xp.where(counts > 0, averages.mean, xp.nan))
    return averages, tuple(each), counts


def _part_means(sums: PartSums, paths: Array, xp: ModuleType) -> PartMeans:
    counts = paths * xp.ones_like(sums.first) if sums.known is None else sums.known
    both = mean_and_stderr(sums.first, sums.second, xp.maximum(counts, 1), xp)
    mean, stderr = (xp.where(counts > 0, x, xp.nan) for x in both)
    return PartMeans(mean, stderr, counts)


def _curve_with_gaps(
    totals: Powers, parts: Sequence[PartMeans], xp: ModuleType
) -> Averages:
    """The sum of the parts' means at each row.

    The totals hold 0 for an unknown part. Their spread is right only at a row where the
    same runs know every part. At any other, the parts' standard errors are added up, which
    is the most that their sum can have.
    """
    most = xp.concatenate([x.paths for x in parts], axis=1).max(axis=1, keepdims=True)
    plain = totals.summary(xp.maximum(most[:, 0], 1), xp)
    is_known = xp.stack([x.paths.any(axis=1) for x in parts], -1)
    is_even = xp.stack([((x.paths == most) | (x.paths == 0)).all(1) for x in parts], -1)
    mean = xp.stack([xp.nansum(x.mean, axis=1) for x in parts], -1)
    added = xp.stack([xp.nansum(x.stderr, axis=1) for x in parts], -1)
    stderr = xp.where(is_even, plain.stderr, added)
    are_even = (is_even[:, :, None] & is_even[:, None]) | xp.eye(len(parts), dtype=bool)[
        None
    ]
    return Averages(
        xp.where(is_known, mean, xp.nan),
        stderr,
        xp.where(are_even, plain.gap_stderr, stderr[:, :, None] + stderr[:, None]),
        plain.skew,
    )


@numpy_if_known
def combine_models(
    xp: ModuleType, each: Sequence[MetricSummary], shares: Float[Array, "M F"]
) -> MetricSummary:
    """The summaries on M models as one. Each filter has its own share of each model."""
    first = each[0]
    behind = 1 / xp.sum(shares**2, axis=0)  # How many models' paths are behind each mean.

    def parts_of(filter: int, own: PartMeans) -> PartMeans:
        estimates = [x.parts[filter][:2] for x in each]  # type: ignore[index]
        return PartMeans(
            *mix(estimates, shares[:, filter], xp), own.paths * behind[filter]
        )

    return MetricSummary(
        first.parts and tuple(x and parts_of(k, x) for k, x in enumerate(first.parts)),
        first.curve and Averages.mixed([x.curve for x in each], shares, xp),  # type: ignore[misc]
        first.overall and Averages.mixed([x.overall for x in each], shares, xp),  # type: ignore[misc]
        None,
        None if first.paths is None else first.paths * behind,
        jax.tree.map(lambda *counts: sum(counts), *(x.failures for x in each)),
    )
