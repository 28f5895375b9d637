"""Figures in one style. Each function takes matplotlib axes, or makes them, and returns them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from ._display import style
from ._ensemble.study import Study
from ._filters.grid import Grid
from ._learning.tune import Tuned
from ._running.estimate import Estimate
from .limiters import AbstractLimiter
from .noise import AbstractNoise
from .noise._measured import Measured
from .sdre import Region

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["density", "estimate", "learning", "limiters", "mse", "region"]


def estimate(
    estimate: Estimate,
    *,
    component: int = 0,
    truth: Any = None,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """One component of the mean (T, n) over time, in a band of two standard deviations.

    Args:
        estimate: Of one path.
        component: Which state.
        truth: The true states, (T, n) or (T,), to draw behind it.
        label: For the legend.
        ax: The axes to draw on.
    """
    _check_single(estimate)
    if not 0 <= component < estimate.mean.shape[1]:
        raise ValueError(
            f"component must be below {estimate.mean.shape[1]}; got {component}."
        )
    ax, std = style.axes(ax, "time", f"state {component}"), estimate.std
    ts = (
        estimate.ts.to_timestamp()
        if hasattr(estimate.ts, "to_timestamp")
        else estimate.ts
    )
    if truth is not None:
        truth = np.asarray(truth)
        truth = truth[:, component] if truth.ndim == 2 else truth
        ax.plot(ts, truth, color="black", lw=0.8, label="truth")
    half_width = 0 if std is None else 2 * std[:, component]
    style.band(ax, ts, estimate.mean[:, component], half_width, label)
    return style.legend(ax)


def mse(study: Study, *, excess: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Each filter's MSE (S,) over time, with 95% bands and the study's bounds.

    With `excess`, each filter's excess over the reference, with paired bands.
    """
    return study.plot(ax, excess=excess)


def limiters(
    limiters: Mapping[str, AbstractLimiter],
    noise: AbstractNoise,
    *,
    widths: float = 10.0,
    component: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Limiters by name, scaled as a covariance filter uses them, so that they compare.

    Args:
        limiters: By name.
        noise: The noise that they work on, of shape () or (m,).
        widths: How far to draw on each side, in widths of the noise.
        component: Which reading.
        ax: The axes to draw on.
    """
    ax, noise = style.axes(ax, "innovation", "limiter"), Measured(noise)
    z = jnp.linspace(-widths, widths, 801)[:, None] * jnp.atleast_1d(noise.width)[None]
    for name, limiter in limiters.items():
        centre, gain, _ = limiter.calibrate(noise)
        values = gain * (limiter(z, noise) - centre)
        ax.plot(z[:, component], values[:, component], label=name)
    return style.legend(ax)


def learning(tuned: Tuned, *, ax: "Axes | None" = None) -> "Axes":
    """The training loss (steps,) and the validation loss (checks,) of a tuning run."""
    ax = style.axes(ax, "step", "loss")
    ax.plot(tuned.history, lw=0.8, alpha=0.6, label="training paths")
    ax.plot(
        tuned.validation_steps, tuned.validation, "o-", ms=3, label="validation paths"
    )
    return style.legend(ax)


def density(
    grid: Grid, estimate: Estimate, *, row: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The conditional density (T, *points) from `run(grid, ..., extras=True)`.

    With one state it is drawn over time, or as a curve at `row`. With two it is drawn
    at `row`, by default the last.
    """
    _check_single(estimate)
    if "density" not in estimate.extras:
        raise ValueError("This estimate holds no density. Run a Grid with extras=True.")
    values, axes = np.asarray(estimate.extras["density"]), grid.axes
    if len(axes) == 1 and row is not None:
        ax = style.axes(ax, "state", "density")
        ax.plot(axes[0], values[row])
        return ax
    if len(axes) == 1:
        ax, axes = style.axes(ax, "time", "state"), (estimate.ts, *axes)
    else:
        ax, values = (
            style.axes(ax, "state 0", "state 1"),
            values[-1 if row is None else row],
        )
    ax.pcolormesh(*axes, values.T, cmap="Blues", shading="nearest", rasterized=True)
    return ax


def region(region: Region, *, ax: "Axes | None" = None) -> "Axes":
    """A region of stability in two dimensions, from its boundary (rays, 2)."""
    if region.boundary.shape[1] != 2:
        raise ValueError(
            "Only a region in two dimensions can be drawn. Use its boundary."
        )
    ax = style.axes(ax, "state 0", "state 1")
    label = "region of stability" + ("" if region.bounded else ", as far as searched")
    ax.fill(*region.boundary.T, alpha=0.25, label=label)
    return style.legend(ax)


def _check_single(estimate: Estimate) -> None:
    if estimate.mean.ndim != 2:
        raise ValueError(
            "This estimate is a batch. Run the one path that you want to draw."
        )
