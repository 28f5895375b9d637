"""The one look of every figure. Matplotlib loads on the first plot."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")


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


def legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    return ax


def band(ax: "Axes", x: Any, y: Any, half_width: Any, label: str | None) -> None:
    """A line inside a band of its own colour."""
    (line,) = ax.plot(x, y, label=label, lw=1.4)
    low, high = y - half_width, y + half_width
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, lw=0)
