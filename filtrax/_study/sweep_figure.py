"""A sweep's figure. Each filter has a marker of its own, so that it also prints in grey."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import style
from .grid import Label, as_text, in_words
from .statistics import Z95

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Row = dict[str, Any]
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", ":", "-.")
_ABREAST = 4  # Panels.
_MOST_TICKS = 7
_STDERRS = {"mean_mse": "stderr", "mean_cost": "cost_stderr"}
_WORDS = {"mean_mse": "mean-square error", "mean_nees": "NEES", "mean_cost": "mean cost"}


def draw_sweep(
    rows: list[_Row],
    x: str,
    y: str,
    others: list[str],
    reference: str,
    given: "Axes | Sequence[Axes] | None",
) -> "Axes":
    """There is a panel for each combination of the `others`."""
    groups: dict[str, list[_Row]] = {}
    for row in rows:
        groups.setdefault(in_words({k: row[k] for k in others}), []).append(row)
    panels = _panels(given, len(groups))
    is_overlaid = len(panels) < len(groups)
    filters = list(dict.fromkeys(row["filter"] for row in rows))
    places = _places([row[x] for row in rows])
    label = f"excess over {reference} (%)" if y == "excess" else _WORDS.get(y, y)
    for k, (title, group) in enumerate(groups.items()):
        ax = panels[0 if is_overlaid else k]
        is_first = is_overlaid or k % _ABREAST == 0
        style.axes(ax, style.literal(x), style.literal(label) if is_first else "")
        if not is_overlaid:
            ax.set_title(style.literal(title), fontsize="medium")
        for i, name in enumerate(filters):
            own = [row for row in group if row["filter"] == name]
            own.sort(key=lambda row: places[row[x]])
            along = [places[row[x]] for row in own]
            middle, low, high = np.reshape([_with_interval(r, y) for r in own], (-1, 3)).T
            colour = style.COLOURS[i % len(style.COLOURS)]
            ax.plot(
                along,
                middle,
                color=colour,
                marker=_MARKERS[i % len(_MARKERS)],
                markersize=4,
                linewidth=1.4,
                linestyle=_DASHES[k % len(_DASHES) if is_overlaid else 0],
                label=style.literal(f"{name}, {title}" if is_overlaid else name),
            )
            ax.fill_between(along, low, high, color=colour, alpha=0.18, linewidth=0)
            if len(own) == 1:  # A band would have no width.
                ax.vlines(along, low, high, colour)
        _mark_places(ax, places)
    drawn = np.array([_with_interval(row, y)[0] for row in rows])
    drawn = drawn[np.isfinite(drawn)]
    if y != "excess" and drawn.size and 0 < 30 * drawn.min() < drawn.max():
        panels[0].set_yscale("log")
    if given is None:
        handles, labels = panels[0].get_legend_handles_labels()
        columns = min(len(labels), 2 + 2 * len(panels))
        panels[0].figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False
        )
    else:
        style.legend(panels[-1])
    return panels[0]


def _panels(given: "Axes | Sequence[Axes] | None", count: int) -> list["Axes"]:
    if given is not None:
        panels = list(np.array(given, object).ravel())
        if len(panels) not in (1, count):
            raise ValueError(
                f"ax must be one axes, or {count}, one for each panel; got {len(panels)}."
            )
        return panels
    from matplotlib import pyplot

    columns = min(count, _ABREAST)
    rows = math.ceil(count / columns)
    size = (2.6 + 2.6 * columns, 0.7 + 2.9 * rows)
    whole = pyplot.figure(figsize=size, layout="constrained")
    panels = list(whole.subplots(rows, columns, sharey=True, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def _with_interval(row: _Row, y: str) -> np.ndarray:
    """The score, and the ends of its interval. What is not finite leaves a gap."""
    value = row.get(y, math.nan)
    reach = Z95 * row.get(_STDERRS.get(y, f"{y}_stderr"), 0)
    low = row.get(f"{y}_low", value - reach)
    high = row.get(f"{y}_high", value + reach)
    numbers = np.array([value, low, high], float) * (100 if y == "excess" else 1)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _places(labels: list[Label]) -> dict[Label, float]:
    """Numbers stand where they are. Anything else is spaced evenly."""
    distinct = list(dict.fromkeys(labels))
    if all(type(x) in (int, float) and math.isfinite(x) for x in distinct):  # type: ignore[arg-type]
        return {x: x for x in distinct}  # type: ignore[misc]
    return {x: k for k, x in enumerate(distinct)}


def _mark_places(ax: "Axes", places: dict[Label, float]) -> None:
    """The axis is logarithmic if that spaces the values more evenly."""
    values = np.sort(list(places.values()))
    are_numbers = all(label is place for label, place in places.items())
    if are_numbers and len(values) > 2 and values[0] > 0:
        plain, logarithmic = (np.diff(x) for x in (values, np.log(values)))
        if logarithmic.max() / logarithmic.min() < plain.max() / plain.min():
            ax.set_xscale("log")
    if len(values) <= _MOST_TICKS or not are_numbers:
        texts = [f"{x:.3g}" if are_numbers else as_text(x) for x in places]
        ax.set_xticks(list(places.values()), list(map(style.literal, texts)))
        ax.minorticks_off()
