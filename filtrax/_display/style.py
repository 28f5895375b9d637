"""The one look of every figure. Matplotlib loads on the first plot.

A run may have millions of rows, an infinite first variance, or an angle that wraps. These
functions draw such data quickly, and keep the axes on the part that is of interest.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")

_MOST_CORNERS = 4000
MOST_POINTS = 20_000  # More than a figure has pixels for would only take time.
_PANELS_IN_A_COLUMN = 6
_ELLIPSE = 2.448  # Standard deviations, which hold 95% of a normal pair.


def axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """The given axes, or new ones, labelled and in the house style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    if not ax.has_data():
        ax.set_prop_cycle(color=COLOURS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def panels(given: Any, labels: Sequence[str]) -> np.ndarray:
    """Axes over time, one for each label: those given, or new ones that share their time."""
    count = len(labels)
    columns = 1 if given is not None else min(math.ceil(count / _PANELS_IN_A_COLUMN), 4)
    if given is None:
        from matplotlib import pyplot

        rows = math.ceil(count / columns)
        size = (2 + 5 * columns, 1.3 + 1.5 * rows + (rows == 1))
        whole = pyplot.figure(figsize=size, layout="constrained")
        grid = whole.subplots(rows, columns, sharex=True, squeeze=False).ravel()
        for spare in grid[count:]:
            spare.remove()
        given = grid[:count]
        for ax in given[-columns:]:
            ax.xaxis.set_tick_params(labelbottom=True)
    given = np.atleast_1d(np.array(given, object)).ravel()
    if len(given) != count:
        raise ValueError(
            f"ax must hold {count} axes, one for each panel; got {len(given)}."
        )
    for k, (ax, label) in enumerate(zip(given, labels, strict=True)):
        wrapped = textwrap.fill(literal(label), 18, break_long_words=False)
        axes(ax, "time" if k >= count - columns else ax.get_xlabel(), wrapped)
    return given


def _labelled(ax: "Axes") -> dict[str, "Artist"]:
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def shared_legend(panels: np.ndarray) -> np.ndarray:
    """One legend under the last panel, with each label once."""
    handles = {}
    for ax in panels:
        handles |= _labelled(ax)
    legend(panels[-1], handles)
    return panels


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


def legend(ax: "Axes", handles: dict[str, "Artist"] | None = None) -> "Axes":
    """Below the axes, where it can cover no curve and no title."""
    from matplotlib.transforms import ScaledTranslation

    handles = handles or _labelled(ax)
    if labels := list(handles):
        # About how many fit across the axes, which decides the number of columns.
        letters = 16 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        ax.legend(
            handles.values(),
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=ax.transAxes
            + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans),
            ncols=int(np.clip(letters // (max(map(len, labels)) + 6), 1, len(labels))),
            fontsize="small",
            frameon=False,
        )
    return ax


def unbroken(y: ArrayLike, turns: bool) -> np.ndarray:
    """With a gap wherever an angle wraps, so that no line crosses the figure."""
    y = np.array(y, float)
    if turns:
        y[1:][np.abs(np.diff(y)) > np.pi] = np.nan
    return y


def _with_dates(ax: "Axes", x: np.ndarray) -> None:
    if x.dtype.kind == "M":
        from matplotlib import dates

        locator = ax.xaxis.get_major_locator()
        zone = ax.xaxis.get_units()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def _extremes(y: np.ndarray) -> np.ndarray:
    """The rows that show all that a long curve would: each short stretch's ends of range."""
    if len(y) <= MOST_POINTS:
        return np.arange(len(y))
    length = math.ceil(len(y) / _MOST_CORNERS)
    padded = np.pad(y, (0, -len(y) % length), constant_values=np.nan)
    stretches = padded.reshape(-1, length)
    gaps = np.isnan(stretches)
    low = np.where(gaps, np.inf, stretches)
    high = np.where(gaps, -np.inf, stretches)
    # A gap is kept too, so that the line still breaks there.
    places = np.array([low.argmin(1), high.argmax(1), gaps.argmax(1)])
    rows = np.unique(places + length * np.arange(len(stretches)))
    return rows[rows < len(y)]


def line(ax: "Axes", x: ArrayLike, y: ArrayLike, **look: Any) -> "Line2D":
    x = np.asarray(x)
    y = np.asarray(y, float)
    rows = _extremes(y)
    (drawn,) = ax.plot(x[rows], y[rows], marker="o" if len(y) == 1 else None, **look)
    _with_dates(ax, x)
    return drawn


def dots(ax: "Axes", x: ArrayLike, y: np.ndarray, **look: Any) -> None:
    """Of very many, an even share is drawn, and every outlier."""
    x = np.asarray(x)[~np.isnan(y)]
    y = y[~np.isnan(y)]
    rows = np.union1d(np.arange(0, len(y), max(len(y) // MOST_POINTS, 1)), _extremes(y))
    size = 3 if len(rows) < 2000 else 1
    ax.plot(x[rows], y[rows], ".", ms=size, rasterized=True, **look)
    _with_dates(ax, x)


def fill(
    ax: "Axes", x: ArrayLike, low: np.ndarray, high: np.ndarray, **look: Any
) -> None:
    # An infinite band must still fill the figure.
    both = np.abs([low, high])
    most = 1e3 * both[np.isfinite(both)].max(initial=1)
    starts = np.arange(0, len(low), max(len(low) // _MOST_CORNERS, 1))
    low = np.fmin.reduceat(low, starts)
    high = np.fmax.reduceat(high, starts)
    edges = np.clip([low, high], -most, most)
    ax.fill_between(np.asarray(x)[starts], *edges, alpha=0.2, lw=0, **look)


def between(
    ax: "Axes",
    x: ArrayLike,
    y: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    label: str | None,
) -> None:
    """A line inside a band of its own colour. The band breaks where the line does."""
    drawn = line(ax, x, y, label=label and literal(label), lw=1.4)
    low = np.where(np.isnan(y), np.nan, np.asarray(low, float))
    high = np.where(np.isnan(y), np.nan, np.asarray(high, float))
    fill(ax, x, low, high, color=drawn.get_color())


def band(
    ax: "Axes", x: ArrayLike, y: ArrayLike, half_width: ArrayLike, label: str | None
) -> None:
    y = np.asarray(y, float)
    half_width = np.asarray(half_width, float)
    with np.errstate(invalid="ignore"):
        between(ax, x, y, y - half_width, y + half_width, label)


def ellipse(ax: "Axes", centre: np.ndarray, cov: np.ndarray, colour: "ColorType") -> None:
    """It does not widen the axes, so a vague prior cannot shrink the track to a dot."""
    from matplotlib.patches import Ellipse

    if np.isfinite(cov).all() and np.isfinite(centre).all():
        variances, directions = np.linalg.eigh(cov)
        sizes = 2 * _ELLIPSE * np.sqrt(np.maximum(variances, 0))
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        shape = Ellipse(tuple(centre), *sizes, angle=angle, fill=False, lw=0.8, alpha=0.6)
        shape.set_edgecolor(colour)
        ax.add_artist(shape)


def frame(ax: "Axes", curves: list[np.ndarray], logarithmic: bool = False) -> None:
    """Set the limits by the curves, less first rows that lie far outside all the rest.

    With `logarithmic`, curves that span a wide range get such an axis.
    """

    def drawable(x: np.ndarray) -> np.ndarray:
        return x[np.isfinite(x) & ((x > 0) | (not logarithmic))]

    rest = drawable(np.concatenate([curve[len(curve) // 10 :] for curve in curves]))
    every = drawable(np.concatenate(curves))
    if not rest.size or not np.ptp(every):
        return
    low = rest.min()
    high = rest.max()
    if logarithmic and (every.max() > 8 * np.median(every) or high > 30 * low):
        low = max(every.min(), low / 100) / 1.3
        high = min(every.max(), high * 100) * 1.5
        ax.set(yscale="log", ylim=(low, high))
        for fill in ax.collections:  # A band that reaches below zero would vanish.
            for path in fill.get_paths():
                path.vertices[:, 1] = np.maximum(path.vertices[:, 1], low / 2)  # type: ignore[index]
        return
    reach = 8 * high if logarithmic else (high - low or np.ptp(every)) / 2
    low = max(every.min(), low - reach)
    high = min(every.max(), high + reach)
    ax.set_ylim(low - (high - low) / 12, high + (high - low) / 12)
