"""The one look of every figure. Matplotlib loads on the first plot."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")


_MOST_CORNERS = 4000


def axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """The given axes, or new ones, labelled and in the house style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    if not ax.has_data():
        ax.set_prop_cycle(color=_COLOURS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def figure(rows: int, columns: int, height: float = 4) -> tuple["Figure", list["Axes"]]:
    """A figure that belongs to no window, for a file."""
    from matplotlib.figure import Figure

    size = (7.5 if columns == 1 else 6 * columns, height * rows)
    whole = Figure(figsize=size, layout="constrained")
    return whole, list(whole.subplots(rows, columns, squeeze=False).flat)


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics or as hidden."""
    text = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def legend(ax: "Axes") -> "Axes":
    """Below the axes, where it can cover no curve and no title."""
    from matplotlib.transforms import ScaledTranslation

    labels = ax.get_legend_handles_labels()[1]
    if labels:
        letters = 16 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=ax.transAxes
            + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans),
            ncols=int(np.clip(letters // (max(map(len, labels)) + 6), 1, len(labels))),
            fontsize="small",
            frameon=False,
        )
    return ax


def unbroken(y: Any, turns: bool) -> np.ndarray:
    """With a gap wherever an angle wraps, so that no line crosses the figure."""
    y = np.array(y, float)
    if turns:
        y[1:][np.abs(np.diff(y)) > np.pi] = np.nan
    return y


def band(
    ax: "Axes", x: Any, y: Any, half_width: Any, label: str | None, turns: bool = False
) -> None:
    """A line inside a band of its own colour."""
    y, half_width = unbroken(y, turns), np.asarray(half_width, float)
    (line,) = ax.plot(
        x, y, label=label and literal(label), lw=1.4, marker="o" if len(y) == 1 else None
    )
    # An infinite band must still fill the figure.
    most = 1e3 * np.abs(y[np.isfinite(y)]).max(initial=1)
    half_width = np.where(np.isinf(half_width), most, half_width)
    # More corners than the figure has pixels would only take time.
    starts = np.arange(0, len(y), max(len(y) // _MOST_CORNERS, 1))
    low, high = (
        np.fmin.reduceat(y - half_width, starts),
        np.fmax.reduceat(y + half_width, starts),
    )
    ax.fill_between(
        np.asarray(x)[starts], low, high, color=line.get_color(), alpha=0.2, lw=0
    )


def frame(ax: "Axes", curves: list[np.ndarray], logarithmic: bool = False) -> None:
    """Set the limits by the curves, less first rows that lie far outside all the rest.

    With `logarithmic`, curves that span a wide range get such an axis.
    """
    rest = np.concatenate([curve[len(curve) // 10 :] for curve in curves])
    every = np.concatenate(curves)
    rest, every = (
        x[np.isfinite(x) & ((x > 0) | (not logarithmic))] for x in (rest, every)
    )
    if not rest.size or not np.ptp(every):
        return
    low, high = rest.min(), rest.max()
    if logarithmic and (every.max() > 8 * np.median(every) or high > 30 * low):
        low, high = max(every.min(), low / 100) / 1.3, min(every.max(), high * 100) * 1.5
        ax.set(yscale="log", ylim=(low, high))
        for fill in ax.collections:  # A band that reaches below zero would vanish.
            for path in fill.get_paths():
                path.vertices[:, 1] = np.maximum(path.vertices[:, 1], low / 2)  # type: ignore[index]
        return
    reach = 8 * high if logarithmic else (high - low or np.ptp(every)) / 2
    low, high = max(every.min(), low - reach), min(every.max(), high + reach)
    ax.set_ylim(low - (high - low) / 12, high + (high - low) / 12)
