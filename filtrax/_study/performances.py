"""Each filter's `Performance`, from the summaries of a study's metrics, and its warnings."""

import dataclasses
from types import ModuleType

import numpy as np
from jaxtyping import Array, Float

from .._checks.errors import warn
from .._checks.host import numpy_if_known, to_host
from .._checks.tracing import concrete
from .scores import Performance, Score
from .statistics import scaled, share_interval
from .tally import MetricSummary, PartMeans

BUILT_IN = ("mse", "nees", "cost", "lost", "optimum")
_ABSURD = 50  # Times an honest NEES.
_FEW_PATHS = 20  # To carry a mean.
_FEW_EVENTS = 4  # To carry its spread,
_ROUGH = 0.05  # where the standard error is at least this share of the mean.


def performance_of(
    summaries: dict[str, MetricSummary],
    filter: int,
    counted: Float[Array, " T"] | None,
    every: int,
    per_path: bool,
) -> Performance:
    found = _performance(summaries, filter, counted, every, per_path)
    nees = None if found.mean_nees is None else concrete(found.mean_nees)
    if nees is None or not np.isnan(nees):
        return found
    # A NEES needs the whole error, which some recordings never know.
    return dataclasses.replace(found, nees=None, mean_nees=None)


@numpy_if_known
def _performance(
    xp: ModuleType,
    summaries: dict[str, MetricSummary],
    filter: int,
    counted: Array | None,
    every: int,
    per_path: bool,
) -> Performance:
    def overall(name: str) -> tuple:
        averages = summaries[name].overall if name in summaries else None
        if averages is None:
            return None, None
        return averages.mean[filter], averages.stderr[filter]

    def score(name: str) -> Score:
        curve = summaries[name].curve
        assert curve is not None
        mean, stderr = overall(name)
        return Score(
            mean, stderr, curve.mean[::every, filter], curve.stderr[::every, filter]
        )

    mse = summaries["mse"]
    squares: PartMeans = mse.parts[filter]  # type: ignore[index]
    nees: PartMeans | None = summaries["nees"].parts[filter]  # type: ignore[index]
    total = score("mse")
    mean_cost, cost_stderr = overall("cost")
    lost, _ = overall("lost")
    return Performance(
        mse=squares.mean[::every],
        stderr=squares.stderr[::every],
        mean_mse=total.mean,
        mean_stderr=total.stderr,
        diverged=mse.failures[filter],
        nees=nees and nees.mean[::every, 0],
        mean_nees=nees and _over_rows(nees, counted, xp),
        total_stderr=total.curve_stderr,
        path_mse=mse.each[filter] if per_path and mse.each else None,
        lost=lost,
        lost_interval=None
        if lost is None
        else share_interval(lost, summaries["lost"].paths[filter], xp),  # type: ignore[index]
        mean_cost=mean_cost,
        cost_stderr=cost_stderr,
        metrics={name: score(name) for name in summaries if name not in BUILT_IN} or None,
    )


def _over_rows(means: PartMeans, counted: Array | None, xp: ModuleType) -> Array:
    weights = means.paths[:, 0] if counted is None else means.paths[:, 0] * counted
    return xp.sum(scaled(weights / xp.sum(weights), means.mean[:, 0], xp))


def warn_of_scores(
    name: str,
    filter: int,
    own: Performance,
    summaries: dict[str, MetricSummary],
    paths: int,
) -> None:
    """Say where a score is not to be trusted. Under a transformation, nothing is known."""
    if concrete(own.mean_mse) is None:
        return
    if diverged := int(own.diverged):
        warn(
            f"{name} diverged or failed on {diverged:,} of {paths:,} paths, so "
            "its MSE is infinite. To see why, find them with per_path=True and use fx.replay."
        )
        return
    size = own.mse.shape[-1]
    nees = None if own.mean_nees is None else concrete(own.mean_nees)
    if nees is not None and nees > _ABSURD * size:
        warn(
            f"{name} has a NEES of {nees:.3g}, where an honest covariance gives "
            f"{size}. It loses tracks or its model is wrong, so do not trust its covariance."
        )
    for metric, summary in summaries.items():
        if summary.overall is not None and concrete(summary.overall.mean) is not None:
            _warn_of_metric(name, filter, metric, to_host(summary), paths)


def _warn_of_metric(
    name: str, filter: int, metric: str, summary: MetricSummary, paths: int
) -> None:
    assert summary.overall is not None
    labels = {"mse": "MSE", "optimum": "MSE at the bracket's rows", "lost": "lost share"}
    label = labels.get(metric, metric)
    mean = float(summary.overall.mean[filter])
    stderr = float(summary.overall.stderr[filter])
    if np.isnan(mean):
        warn(
            f"No row of these runs has all of the truth that the {label} of {name} needs, so "
            "it is NaN. Score only what was recorded, with error= or a metric of several parts."
        )
    elif np.isinf(mean):
        warn(
            f"The {label} of {name} is not finite on {int(summary.failures[filter]):,} of "
            f"{paths:,} paths, so its mean counts as infinite. Look for a logarithm, a root "
            "or a division in it."
        )
    elif metric != "lost" and stderr > _ROUGH * abs(mean):
        # (Σ x)² / Σ x² counts the paths that make up a mean of squares.
        is_square = metric in ("mse", "optimum") and mean > 0
        of_mean = 1 / (1 / paths + (stderr / mean) ** 2) if is_square else np.inf
        of_spread = 1 / max(float(summary.overall.skew[filter, filter]) ** 2, 1e-9)
        if of_mean < min(_FEW_PATHS, paths / 20) or of_spread < min(
            _FEW_EVENTS, paths / 100
        ):
            warn(
                f"About {min(of_mean, of_spread):.0f} of {paths:,} paths carry the {label} of "
                f"{name}, so its standard error and intervals may be too small. Draw more "
                "paths, or look at the lost tracks."
            )
