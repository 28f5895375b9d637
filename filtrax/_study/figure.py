"""A study's figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import style
from .statistics import Z95
from .tables import optimum_beside, rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKS = 12  # An optimum at more times than this is drawn as a band.
_DASHES = ("--", ":", "-.")


@np.errstate(invalid="ignore")  # A filter that diverged has an infinite error.
def draw_study(study: Any, ax: "Axes | None", excess: bool) -> "Axes":
    best = study.optimum
    weighted = best is not None and not (best.weights == 1).all()
    label = (
        f"excess over {study.reference} (%)"
        if excess
        else "weighted " * weighted + "mean-square error"
    )
    ax = style.axes(ax, "time", label)
    for name in study:
        own = study[name]
        label = _label(study, name)
        if excess and best is not None and study.reference == "optimum":
            low, high = (
                100 * np.asarray(x) for x in study.gap(name, over_time=True).excess
            )
            style.band(ax, best.ts, (low + high) / 2, (high - low) / 2, label)
        elif excess:
            gap = study.compare(name, over_time=True)
            style.band(
                ax, study.ts, 100 * gap.excess, Z95 * 100 * gap.excess_stderr, label
            )
        elif best is not None and weighted:
            style.band(
                ax,
                study.ts,
                own.mse @ best.weights,
                Z95 * own.stderr @ best.weights,
                label,
            )
        else:
            style.band(ax, study.ts, own.total, Z95 * own.total_stderr, label)
    if excess:
        return style.legend(ax)
    for i, (name, curve) in enumerate({} if weighted else study.bounds.items()):
        ax.plot(
            study.ts,
            curve,
            _DASHES[i % 3],
            color="black",
            lw=1,
            label=style.literal(name),
        )
    curves = [np.asarray(line.get_ydata(), float) for line in ax.lines]
    if best is not None:
        order = np.argsort(best.ts)
        ts, lower, upper = (
            np.asarray(x)[order]
            for x in (best.ts, *optimum_beside(study, over_time=True))
        )
        if len(ts) > _MOST_MARKS:
            ax.fill_between(
                ts, lower, upper, color="black", alpha=0.3, lw=0.8, label="optimum"
            )
        else:
            ax.errorbar(
                ts,
                lower,
                [0 * lower, upper - lower],
                fmt="none",
                color="black",
                capsize=4,
                label="optimum",
            )
        curves += [lower]
    style.frame(ax, curves, logarithmic=True)
    return style.legend(ax)


def _label(study: Any, name: str) -> str:
    if study.optimum is not None:
        best = study.optimum
        where = rows_of(best) if len(best.ts) == 1 else "on average"
        if 1 < len(best.ts) <= _MOST_MARKS:
            where = f"over the {len(best.ts)} bracketed times"
        return f"{name}: {str(study.gap(name)).split(' [')[0]} {where}"
    if study.reference in (None, name):
        return name
    gap = study.compare(name)
    near = f"{gap.excess:+.1%} ± {Z95 * gap.excess_stderr:.1%}"
    return f"{name}: {near if gap.excess < 9 else gap}"
