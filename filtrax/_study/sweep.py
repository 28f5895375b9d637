"""What `sweep` returns: a study at each setting, as one table and one figure."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .._checks.host import to_host
from .._display.tables import Tabular, TextTable
from .grid import Labels, as_text, in_words, matching
from .study import Study
from .sweep_figure import draw_sweep
from .tables import scores_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_SCORES = ("mean_mse", "stderr", "excess", "excess_low", "excess_high")


class SettingResult(NamedTuple):
    labels: Labels
    study: Study | None  # `None` if the setting failed,
    error: str  # for this reason.
    warnings: tuple[str, ...]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep(Tabular):
    """Studies of the same filters at several settings."""

    _results: tuple[SettingResult, ...]
    _call: str = ""  # A digest of the arguments, by which a checkpoint is known.

    @property
    def settings(self) -> list[Labels]:
        """In order. A value that is no number or text stands as its name."""
        return [dict(x.labels) for x in self._results]

    def study(self, /, **setting: Any) -> Study:
        """The whole `Study` at one setting, such as `study(noise=0.1)`."""
        first, *others = (self._results[k] for k in matching(self.settings, setting))
        if others:
            raise ValueError(
                f"{len(others) + 1} settings fit that. Give each of {list(first.labels)}."
            )
        if first.study is None:
            raise ValueError(
                f"The sweep failed at {in_words(first.labels)}: {first.error}"
            )
        return first.study

    def _rows(self, results: Sequence[SettingResult]) -> list[dict[str, Any]]:
        names = dict.fromkeys(name for x in self._results for name in x.study or ())
        rows = []
        for result in results:
            scores = {name: {} for name in names}
            if result.study is not None:
                scores = scores_of(to_host(result.study))
            for name, own in scores.items():
                if "mean_stderr" in own:
                    own["stderr"] = own.pop("mean_stderr")
                row = result.labels | {"filter": name} | dict.fromkeys(_SCORES, math.nan)
                notes = {"error": result.error, "warnings": " ".join(result.warnings)}
                rows.append(row | own | result.labels | notes)
        return rows

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each setting and filter.

        The columns are the settings, `filter`, `mean_mse` and its `stderr`, and as fractions
        the `excess` over the reference, within its 95% interval from `excess_low` to
        `excess_high`. Over the optimum, `excess` is the middle of its range. A study's
        other scores follow. `error` says why a setting failed, and `warnings` what it warned
        of. Both are empty if all is well.
        """
        import pandas

        return pandas.DataFrame(self._rows(self._results))

    def to_latex(self) -> str:
        """The printed table as a `tabular`, with the rules of the package booktabs."""
        return self._table().latex()

    def _reference(self) -> str:
        studies = [x.study for x in self._results if x.study is not None]
        first, *others = {study.reference for study in studies}
        names = {None: "the best filter", "optimum": "the optimum"}
        return "the reference" if others else names.get(first) or str(first)

    def _table(self) -> TextTable:
        names = list(self._results[0].labels)
        header = [*names, "filter", "mean MSE", "stderr"]
        header += [f"excess over {self._reference()} [95%]"]
        lines = []
        for row in self._rows(self._results):
            mse, stderr, excess, low, high = (row[k] for k in _SCORES)
            cells = [
                f"{mse:#.5g}",
                f"{stderr:.2g}",
                f"{excess:+.1%} [{low:+.1%}, {high:+.1%}]",
            ]
            if row["error"]:
                cells = ["", "", "failed"]
            elif not math.isfinite(excess):
                cells[-1] = "not finite"
            lines.append([*(as_text(row[k]) for k in names), row["filter"], *cells])
        failures = [
            f"At {in_words(x.labels)}: {x.error}" for x in self._results if x.error
        ]
        return TextTable(header, lines, "\n".join(failures))

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Axes":
        """Draw a line for each filter, in its 95% band. Other settings get a panel each.

        Args:
            x: The setting along the horizontal axis. By default, the first.
            y: A column of the data frame. By default "excess", or "mean_mse" if the sweep
                has no reference.
            at: Values that other settings are held at, such as `{"step": 0.1}`.
            ax: Axes to draw on: one for each panel, or one for all.

        Returns:
            The axes of the first panel. Its `.figure` is the whole figure.
        """
        names = list(self._results[0].labels)
        x = names[0] if x is None else x
        if x not in names:
            raise ValueError(f"x must be one of the settings {names}; got {x!r}.")
        rows = self._rows([self._results[k] for k in matching(self.settings, at or {})])
        if y is None:
            has_reference = any(x.study and x.study.reference for x in self._results)
            y = "excess" if has_reference else "mean_mse"
        scores = {k for row in rows for k in row} - {
            *names,
            "filter",
            "error",
            "warnings",
        }
        if y not in scores:
            raise ValueError(f"y must be one of {sorted(scores)}; got {y!r}.")
        others = [k for k in names if k != x and len({row[k] for row in rows}) > 1]
        return draw_sweep(rows, x, y, others, self._reference(), ax)
