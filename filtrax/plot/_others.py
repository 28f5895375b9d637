"""Figures of studies, limiters, tuning runs, densities and regions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from .._display import style
from .._driver.estimate import Estimate
from .._filters.grid import Grid
from .._learning.tune.tune import Tuned
from .._study.study import Study
from ..limiters import AbstractLimiter
from ..noise import AbstractNoise
from ..noise._measured import Measured
from ..sdre import Region
from ._paths import run_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mse(study: Study, *, excess: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Each filter's MSE (S,) over time, with 95% bands and the study's bounds.

    With `excess`, each filter's excess over the reference, with paired bands.
    """
    return study.plot(ax, excess=excess)


def tails(study: Study, *, ax: "Axes | None" = None) -> "Axes":
    """For each filter, the share of paths whose own MSE (paths,) is at least a given size.

    The study needs `per_path=True`. Lost tracks show as a shelf that runs far to the right.
    """
    ax = style.axes(ax, "a path's mean-square error", "share of paths that are worse")
    for name in study:
        if (kept := study[name].path_mse) is None:
            raise ValueError(
                "This study kept no paths. Pass per_path=True to monte_carlo."
            )
        errors = np.sort(np.asarray(kept, float))[::-1]
        # Every one of the worst paths is drawn, and ever fewer of the ordinary ones.
        ranks = np.unique(np.geomspace(1, len(errors), 2000).round().astype(int))
        failed = np.count_nonzero(np.isinf(errors))
        label = style.literal(name) + (f" ({failed:,} diverged)" if failed else "")
        ax.plot(
            errors[ranks - 1], ranks / len(errors), drawstyle="steps-post", label=label
        )
    low, high = ax.dataLim.intervalx
    # Over a short range, the labels of a logarithmic axis run into each other.
    ax.set(xscale="log" if high > 30 * low else "linear", yscale="log")
    return style.legend(ax)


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
    ax = style.axes(ax, "innovation", "limiter")
    noise = Measured(noise)
    z = jnp.linspace(-widths, widths, 801)[:, None] * jnp.atleast_1d(noise.width)[None]
    for name, limiter in limiters.items():
        centre, gain, _ = limiter.calibrate(noise)
        values = gain * (limiter(z, noise) - centre)
        ax.plot(z[:, component], values[:, component], label=style.literal(name))
    return style.legend(ax)


def learning(tuned: Tuned, *, ax: "Axes | None" = None) -> "Axes":
    """The training loss (steps,) and the validation loss (checks,) of a tuning run."""
    ax = style.axes(ax, "step", "loss")
    ax.plot(tuned.history, lw=0.8, alpha=0.6, label="training paths")
    ax.plot(
        tuned.validation_steps, tuned.validation, "o-", ms=3, label="validation paths"
    )
    style.frame(ax, [tuned.history, tuned.validation], logarithmic=True)
    return style.legend(ax)


def density(
    grid: Grid, estimate: Estimate, *, row: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The conditional density (T, *points) from `run(grid, ..., extras=True)`.

    With one state it is drawn over time, or as a curve at `row`. With two it is drawn
    at `row`, by default the last.
    """
    run = run_of(estimate)
    names = [style.literal(name) for name in run.names]
    if "density" not in estimate.extras:
        raise ValueError("This estimate holds no density. Run a Grid with extras=True.")
    values = np.asarray(estimate.extras["density"])
    axes = grid.axes
    if len(axes) == 1 and row is not None:
        ax = style.axes(ax, names[0], "density")
        ax.plot(axes[0], values[row])
        return ax
    if len(axes) == 1:
        ax = style.axes(ax, "time", names[0])
        axes = (run.ts, *axes)
        run.show_zone(ax)
    else:
        ax = style.axes(ax, *names)
        values = values[-1 if row is None else row]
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
