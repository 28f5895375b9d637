"""Figures of one run of a filter."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._data.arrays import NumbersLike, as_numbers
from .._data.labels import aligned
from .._diagnosis.residuals import residuals_of
from .._display import style
from .._driver.estimate import Estimate
from .._model.names import of_errors
from .._verbs.simulate import Trajectory
from ._paths import SIGMAS, Run, Truth, run_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = f"± {SIGMAS} standard deviations"


def _index(component: int | str, names: Sequence[str]) -> int:
    if component in names:
        return names.index(component)
    if isinstance(component, str) or not 0 <= component < len(names):
        raise ValueError(
            f"A component must be below {len(names)}, or one of {list(names)}; got {component!r}."
        )
    return component


def _indices(components: Sequence[int | str] | None, names: Sequence[str]) -> list[int]:
    chosen = range(len(names)) if components is None else components
    if isinstance(chosen, int | str):
        chosen = [chosen]
    return [_index(x, names) for x in chosen]


def _draw_state(
    ax: "Axes", run: Run, band: tuple, i: int, label: str, readings: NumbersLike = None
) -> None:
    run.show_zone(ax)
    turns = run.turns(i)
    mean = run.mean[:, i]
    low, high = (x[:, i] for x in band)
    curves = [low, high, mean]
    if readings is not None:
        (readings,) = aligned(run.estimate.ts, readings=readings)
        readings = np.asarray(as_numbers(readings, "readings"), float).squeeze()
        if readings.shape != mean.shape:
            raise ValueError(
                f"readings must be one column, of shape {mean.shape}; got {readings.shape}."
            )
        style.dots(ax, run.ts, readings, color="0.6", label="readings")
        if np.isfinite(readings).any():  # A few wild ones must not squeeze the rest.
            curves.append(np.clip(readings, *np.nanpercentile(readings, [1, 99])))
    if run.truth is not None and (known := ~np.isnan(run.truth[:, i])).any():
        curves.append(run.truth[:, i])
        truth = style.unbroken(run.truth[known, i], turns)
        style.line(
            ax, run.ts[known], truth, color="black", lw=0.8, label="truth", zorder=3
        )
    # A filter that was drawn before must stay in view.
    earlier = [np.array(ax.get_ylim())] if ax.collections else []
    style.between(ax, run.ts, style.unbroken(mean, turns), low, high, label)
    style.frame(ax, curves + earlier)


def estimate(
    estimate: Estimate,
    *,
    component: int | str = 0,
    truth: Truth = None,
    readings: NumbersLike = None,
    label: str = "estimate",
    path: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One component of the mean (T, n) over time, in a band of two standard deviations.

    Args:
        estimate: From `run`, `smooth` or `forecast`.
        component: Which state, by number or name.
        truth: The true states (T, n), or this component's (T,).
        readings: Readings (T,) of this component, to draw as dots.
        label: For the legend.
        path: Which run, if the estimate is a batch.
        ax: The axes to draw on.
    """
    if truth is not None and isinstance(estimate, Estimate):
        (truth,) = aligned(estimate.ts, truth=truth)
        truth = np.asarray(truth.xs if isinstance(truth, Trajectory) else truth, float)
        n = estimate.mean.shape[-1]
        # One column is repeated, so that it is found whichever component is drawn.
        truth = np.tile(truth[:, None], n) if truth.ndim == 1 else truth[..., :n]
    run = run_of(estimate, truth, path)
    i = _index(component, run.names)
    ax = style.axes(ax, "time", style.literal(run.names[i]))
    _draw_state(ax, run, run.band(), i, label, readings)
    return style.legend(ax)


def states(
    estimate: Estimate,
    truth: Truth = None,
    *,
    components: Sequence[int | str] | None = None,
    label: str = "estimate",
    path: int | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> np.ndarray:
    """Each state over time in a panel of its own, in a band of two standard deviations.

    Args:
        estimate: From `run`, `smooth` or `forecast`.
        truth: A `Trajectory`, or the true states (T, n) or their first columns.
        components: Which states, by number or name. By default all.
        label: For the legend.
        path: Which run, if the estimate is a batch.
        ax: Axes to draw on, one for each panel. Pass an earlier result to add a filter.

    Returns:
        The panels' axes.
    """
    run = run_of(estimate, truth, path)
    chosen = _indices(components, run.names)
    band = run.band()
    axes = style.panels(ax, [run.names[i] for i in chosen])
    for own, i in zip(axes, chosen, strict=True):
        _draw_state(own, run, band, i, label)
    return style.shared_legend(axes)


def errors(
    estimate: Estimate,
    truth: Truth,
    *,
    components: Sequence[int | str] | None = None,
    label: str = "error",
    path: int | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> np.ndarray:
    """The truth minus the estimate (T, d), inside the band that the filter claims.

    An honest filter's error stays inside about 95% of the time. Angles wrap, and a
    rotation's error is its turn about each of the body's axes. The arguments are those of
    `states`. By default, components whose truth is never known are left out.
    """
    run = run_of(estimate, truth, path)
    if run.truth is None:
        raise ValueError("plot.errors needs the truth. Without it, use plot.residuals.")
    found = run.errors()
    names = of_errors(run.estimate.space, run.names)
    known = np.flatnonzero(np.isfinite(found).any(axis=0)).tolist()
    chosen = _indices((known or None) if components is None else components, names)
    axes = style.panels(ax, [names[i] for i in chosen])
    run.show_zone(*axes)
    std = run.estimate.std
    for own, i in zip(axes, chosen, strict=True):
        reach = np.zeros(len(found))
        if std is not None:
            reach = SIGMAS * np.asarray(std[:, i], float)
        rows = np.isfinite(found[:, i])
        earlier = [np.array(own.get_ylim())] if own.has_data() else []
        line = style.line(
            own, run.ts[rows], found[rows, i], lw=1, label=style.literal(label)
        )
        if std is not None:
            style.fill(own, run.ts, -reach, reach, color=line.get_color(), label=_BAND)
        style.frame(own, [found[:, i], -reach, reach, *earlier])
    return style.shared_legend(axes)


def residuals(
    estimate: Estimate,
    *,
    names: Sequence[str] | None = None,
    components: Sequence[int | str] | None = None,
    path: int | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> np.ndarray:
    """Each reading minus its prediction (T, m), in the filter's standard deviations.

    A right filter's residuals look like noise, with about 95% of them inside the band.

    Args:
        estimate: From `run` or `smooth`.
        names: Of the m readings.
        components: Which readings, by number or name. By default all.
        path: Which run, if the estimate is a batch.
        ax: Axes to draw on, one for each reading.

    Returns:
        The panels' axes.
    """
    run = run_of(estimate, None, path)
    found = residuals_of(run.estimate, names)
    chosen = _indices(components, found.names)
    axes = style.panels(ax, [found.names[j] for j in chosen])
    run.show_zone(*axes)
    for j, own in zip(chosen, axes, strict=True):
        values = np.where(found.counts[:, j], found.standard[:, j], np.nan)
        style.dots(own, run.ts, values, label="residual, in standard deviations")
        own.axhspan(-SIGMAS, SIGMAS, color="0.5", alpha=0.15, lw=0, label=_BAND)
        # Outliers must not flatten the rest.
        if np.nanmax(abs(values), initial=0) > 10 * SIGMAS:
            own.set_yscale("symlog", linthresh=2 * SIGMAS)
    return style.shared_legend(axes)


def track(
    estimate: Estimate,
    truth: Truth = None,
    *,
    components: Sequence[int | str] = (0, 1),
    ellipses: int = 15,
    label: str = "estimate",
    path: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Two states (T, 2) in a plane, with 95% ellipses, and a dot at the start.

    Args:
        estimate: From `run`, `smooth` or `forecast`.
        truth: A `Trajectory`, or the true states (T, n) or their first columns.
        components: The two states, by number or name.
        ellipses: How many to draw, evenly over the rows.
        label: For the legend.
        path: Which run, if the estimate is a batch.
        ax: The axes to draw on. Pass an earlier result to add a filter.
    """
    run = run_of(estimate, truth, path)
    if len(run.names) < 2 or len(pair := _indices(components, run.names)) != 2:
        raise ValueError(
            "A track needs two components of the state. For one, use plot.states."
        )
    ax = style.axes(ax, *(style.literal(run.names[i]) for i in pair))

    def curve(points: np.ndarray) -> list[np.ndarray]:
        points = points[:: max(len(points) // style.MOST_POINTS, 1)]
        return [style.unbroken(points[:, i], run.turns(i)) for i in pair]

    if run.truth is not None:
        known = run.truth[~np.isnan(run.truth[:, pair]).any(axis=1)]
        ax.plot(*curve(known), color="black", lw=0.8, label="truth", zorder=3)
    (line,) = ax.plot(*curve(run.mean), lw=1.4, label=style.literal(label))
    ax.plot(*run.mean[0, pair], "o", color=line.get_color(), ms=5)
    rows = np.unique(np.linspace(0, len(run.mean) - 1, ellipses).round().astype(int))
    centres = run.mean[rows][:, pair]
    for centre, cov in zip(centres, run.covariances(rows, pair), strict=False):
        style.ellipse(ax, centre, cov, line.get_color())
    # Two positions need one scale. A position and a speed may differ by any factor.
    spans = np.ptp(np.array(ax.dataLim), axis=0)
    if 1e-3 < spans[0] / (spans[1] or 1) < 1e3:
        ax.set_aspect("equal", adjustable="datalim")
    return style.legend(ax)
