"""A study's table."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display.tables import TextTable, show
from .bracket import Gap
from .scores import Comparison, Performance
from .statistics import Z95
from .tally import leading

if TYPE_CHECKING:
    import pandas

QUANTILES = {"median": 0.5, "90%": 0.9, "99%": 0.99}
_FIELDS = (
    "mean_mse",
    "mean_stderr",
    "mean_nees",
    "mean_cost",
    "cost_stderr",
    "lost",
    "diverged",
)


def _against(study: Any) -> str | None:
    """The reference, or the best filter without one. The optimum is `None`."""
    if study.reference is None:
        means = study._averages[leading(list(study._averages))].mean  # noqa: SLF001
        return study.names[np.argmin(np.nan_to_num(means, nan=np.inf))]
    is_optimum = study.reference == "optimum" and study.optimum is not None
    return None if is_optimum and "optimum" not in study.names else study.reference


def tabulate(study: Any) -> TextTable:
    """A column that is empty is left out."""
    first = study[study.names[0]]
    has_cost = first.mean_cost is not None
    has_optimum = study.optimum is not None
    against = _against(study)
    if study.reference is None and len(study) == 1:
        against = None

    def column(cell: Callable[[Performance], str]) -> list[str]:
        return [cell(study[name]) for name in study]

    def excess(**options: bool | str) -> list[str]:
        return [
            "" if against in (None, name) else _in_words(study, name, against, **options)
            for name in study
        ]

    columns = [
        ("", list(study)),
        ("mean MSE", column(lambda p: show(p.mean_mse, "#.5g"))),
        ("stderr", column(lambda p: show(p.mean_stderr, ".2g"))),
    ]
    if has_cost and against not in study.bound_names:
        columns += [
            ("mean cost", column(lambda p: show(p.mean_cost, "#.5g"))),
            ("stderr", column(lambda p: show(p.cost_stderr, ".2g"))),
            (f"cost over {against} [95%]", excess(cost=True)),
        ]
    else:
        columns += [(f"excess over {against} [95%]", excess())]
    for metric in first.metrics or ():
        scores = [study[name].metrics[metric] for name in study]
        columns += [
            (metric, [show(x.mean, "#.5g") for x in scores]),
            ("stderr", [show(x.stderr, ".2g") for x in scores]),
        ]
        if against in study.names:
            columns += [(f"{metric} over {against} [95%]", excess(metric=metric))]
    if has_optimum:
        columns += [("over the optimum [95%]", [str(study.gap(name)) for name in study])]
    if first.path_mse is not None:
        columns += [
            (label, column(lambda p, q=q: f"{quantile(p, q):#.3g}"))
            for label, q in QUANTILES.items()
        ]
        columns += [("worst paths", column(lambda p: ", ".join(map(str, p.worst(3)))))]
    if first.lost is not None:
        columns += [("lost [95%]", column(_lost))]
    columns += [
        (
            "NEES",
            column(lambda p: "" if p.mean_nees is None else show(p.mean_nees, "#.3g")),
        ),
        ("diverged", column(lambda p: show(p.diverged, "d"))),
    ]
    header, cells = zip(
        *((label, own) for label, own in columns if any(own)), strict=True
    )
    rows = [list(row) for row in zip(*cells, strict=True)]
    for name, (_, mean) in zip(study.bound_names, study._bounds, strict=True):  # noqa: SLF001
        rows.append([name, show(mean, "#.5g"), *[""] * (len(header) - 2)])
    return TextTable(header, rows, f"{study.paths:,} paths{_about_optimum(study)}")


def _in_words(study: Any, name: str, against: str, **options: bool | str) -> str:
    """As a share, if the score that it is a share of is clearly above zero."""
    gap = study.compare(name, against, **options)
    if options:
        base = study._averages[options.get("metric", "cost")]  # noqa: SLF001
        other = study.names.index(against)
        is_positive = base.mean[other] > Z95 * base.stderr[other]
        if not is_positive and np.isfinite(gap.difference):
            return "{:+.3g} [{:+.3g}, {:+.3g}]".format(gap.difference, *gap.interval)
    return str(gap)


def scores_of(study: Any) -> dict[str, dict[str, float]]:
    """By filter, the numbers of the printed table."""
    against = _against(study)

    def row(name: str) -> dict[str, float]:
        own = study[name]
        found = {k: x.item() for k in _FIELDS if (x := getattr(own, k)) is not None}
        found |= _excess("excess", study.compare(name, against))
        if study.optimum is not None and against is not None:
            found |= _excess("optimum_excess", study.gap(name))
        for metric, score in (own.metrics or {}).items():
            found |= {metric: score.mean.item(), f"{metric}_stderr": score.stderr.item()}
        metrics = [*["cost"] * (own.mean_cost is not None), *(own.metrics or ())]
        for metric in metrics if against in study.names else ():
            found |= _excess(
                f"{metric}_excess", study.compare(name, against, metric=metric)
            )
        tails = {} if own.path_mse is None else QUANTILES
        return found | {label: quantile(own, share) for label, share in tails.items()}

    return {name: row(name) for name in study}


def _excess(column: str, comparison: Comparison | Gap) -> dict[str, float]:
    """Of a range, the middle."""
    low, high = map(float, comparison.excess_interval)
    middle = float(np.mean(comparison.excess))
    return {column: middle, f"{column}_low": low, f"{column}_high": high}


def frame_of(study: Any) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame.from_dict(scores_of(study), orient="index").rename_axis(
        "filter"
    )


def curves_of(study: Any) -> "pandas.DataFrame":
    import pandas

    index = pandas.Index(np.asarray(study.ts), name="t")
    labels = study._labels  # noqa: SLF001
    frames = {
        name: pandas.DataFrame(
            np.asarray(study[name].mse), index, labels and list(labels[k])
        )
        for k, name in enumerate(study)
    }
    return pandas.concat(frames, axis=1, names=["filter", "component"])


def quantile(performance: Performance, share: float) -> float:
    """Of the paths' errors. It is one of them, so an infinite one does no harm."""
    return float(
        np.quantile(np.asarray(performance.path_mse), share, method="inverted_cdf")
    )


def _lost(performance: Any) -> str:
    return "{:.2%} [{:.2%}, {:.2%}]".format(performance.lost, *performance.lost_interval)


@np.errstate(all="ignore")
def optimum_beside(study: Any, over_time: bool) -> tuple[np.ndarray, np.ndarray]:
    """Its two sides on the study's own paths: the best filter's error, less its excess.

    The bracket's few paths leave the optimum's level far less sure than a filter's excess
    over it. Beside scores from other paths, its own level would contradict that excess.
    """
    best = study.optimum
    errors = study._averages_of("optimum", over_time).mean  # noqa: SLF001
    ranges = np.array([study.gap(name, over_time=over_time).excess for name in study])
    chosen = np.argmin(np.nan_to_num(errors, nan=np.inf), axis=-1)
    error = np.take_along_axis(errors, chosen[..., None], -1)[..., 0]
    least, most = np.take_along_axis(ranges, chosen[None, None], 0)[0]
    sides = (error / (1 + most), error / (1 + least))
    own = [x if over_time else x.mean() for x in (best.lower, best.upper)]
    lower, upper = np.where(np.isfinite(sides), sides, own)
    return lower, upper


def rows_of(best: Any) -> str:
    """Where a bracket's excess is measured."""
    return (
        f"at t = {best.ts[0]:g}" if len(best.ts) == 1 else f"over {len(best.ts):,} rows"
    )


def _about_optimum(study: Any) -> str:
    best = study.optimum
    if best is None:
        return ""
    weights = np.asarray(best.weights)
    weighted = "" if (weights == 1).all() else f", with weights {weights.tolist()},"
    sides = "{:.4g} and {:.4g}".format(*optimum_beside(study, over_time=False))
    return f". On them, the optimum {rows_of(best)}{weighted} lies between {sides}."
