"""What `monte_carlo` returns."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._checks.host import numpy_if_known, to_host
from .._checks.tracing import concrete
from .._display.tables import TextTable
from .bracket import Bracket, Gap
from .evidence import Sharp
from .figure import draw_study
from .scores import Comparison, Performance, compare_filters, compare_with_value
from .statistics import Averages
from .tables import curves_of, frame_of, tabulate

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_TAIL = 4  # Times the variance that was foretold. More than that shows a heavy tail.


class Study(eqx.Module):
    """Filters scored on the same paths. `study[name]` is a filter's `Performance`.

    Attributes:
        ts: The saved times, (S,).
        paths: How many paths were drawn.
        reference: The filter or bound that the table measures the others against.
        names: The filters' names, in order.
        bound_names: The bounds' names.
        optimum: The `bounds.Bracket` that was given, if any. Its upper side is brought
            down to the best filter wherever that is clearly lower.
    """

    ts: Float[Array, " S"]
    paths: int = eqx.field(static=True)
    reference: str | None = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    bound_names: tuple[str, ...] = eqx.field(static=True)
    _performances: tuple[Performance, ...]
    # By the name of each metric: over all rows, and at each saved time. Those named
    # "optimum" are of the bracket's weighted error, over its rows and at each of them.
    _averages: dict[str, Averages]
    _curves: dict[str, Averages]
    _bounds: tuple[tuple[Float[Array, " S"], Float[Array, ""]], ...]
    optimum: Bracket | None = None
    _sharp: Sharp | None = None  # The filters on the bracket's own paths.
    # For each filter, the names of its error's components.
    _labels: tuple[tuple[str, ...], ...] | None = eqx.field(static=True, default=None)

    def __getitem__(self, name: str) -> Performance:
        return self._performances[self._number(name)]

    def _number(self, name: str) -> int:
        if name not in self.names:
            raise KeyError(f"This study has no filter {name!r}, only {self.names}.")
        return self.names.index(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def bounds(self) -> dict[str, Float[Array, " S"]]:
        """Each bound at the saved times, summed over the state: (S,)."""
        return {k: v[0] for k, v in zip(self.bound_names, self._bounds, strict=True)}

    def compare(
        self,
        name: str,
        other: str | None = None,
        *,
        over_time: bool = False,
        cost: bool = False,
        metric: str | None = None,
    ) -> Comparison | Gap:
        """A filter against another filter or a bound, by default the reference.

        This is a `Comparison`, or against "optimum" a `bounds.Gap`.
        The fields have shape () for the time averages, or (S,) with `over_time`.
        With `cost`, two filters' mean costs are compared, and not their errors. With
        `metric`, their scores on the metric of that name are.
        """
        other = self.reference if other is None else other
        if other is None:
            raise ValueError("This study has no reference. Name what to compare with.")
        if cost or metric is not None:
            averages = self._averages_of("cost" if metric is None else metric, over_time)
        elif other == "optimum" and self.optimum is not None and other not in self.names:
            return self.gap(name, over_time=over_time)
        else:
            averages = self._averages_of("mse", over_time)
            if other in self.bound_names:
                curve, mean = self._bounds[self.bound_names.index(other)]
                bound = curve if over_time else mean
                return compare_with_value(
                    averages, self._number(name), bound, None, self.paths
                )
        return compare_filters(
            averages, self._number(name), self._number(other), self.paths
        )

    def _averages_of(self, metric: str, over_time: bool) -> Averages:
        if metric == "cost" and metric not in self._averages:
            raise ValueError("This study has no cost. Pass cost= to monte_carlo.")
        if metric not in self._averages:
            raise ValueError(
                f"This study has no metric {metric!r}, only {list(self._averages)}. Pass it "
                "to monte_carlo in metrics=."
            )
        # A cost has no curve.
        return (self._curves if over_time else {}).get(metric, self._averages[metric])

    def gap(self, name: str, *, over_time: bool = False) -> Gap:
        """A filter's excess over the optimum: () over its rows, or (S,) at each.

        It is measured on the study's paths and on the bracket's own, and the sharper of
        the two is given.
        """
        best = self.optimum
        if best is None:
            raise ValueError(
                "This study has no optimum. Pass reference=bounds.optimal(...)."
            )
        if self.ts.ndim > 1:
            return jax.vmap(lambda study: study.gap(name, over_time=over_time))(self)
        averages = self._averages_of("optimum", over_time)
        return _gap(
            best, averages, self._sharp, self.paths, self._number(name), over_time
        )

    def to_dataframe(self, *, over_time: bool = False) -> "pandas.DataFrame":
        """The printed table's numbers, with a row for each filter.

        `excess`, `excess_low` and `excess_high` are fractions. With `over_time`, it holds
        each component's MSE (S, k) in turn. A batch from `vmap` adds a level to the index.
        """
        import pandas

        frame = curves_of if over_time else frame_of
        if self.ts.ndim == 1:
            return frame(to_host(self))
        frames: dict[Hashable, pandas.DataFrame] = {
            k: frame(x) for k, x in self._batch().items()
        }
        return pandas.concat(frames, names=["batch" for _ in self.ts.shape[1:]])

    def to_latex(self) -> str:
        """The printed table as a `tabular`, with the rules of the package booktabs."""
        return self._table().latex()

    def _batch(self) -> dict[int | tuple[int, ...], "Study"]:
        """Each of the studies that `vmap` has stacked in this one."""
        own = to_host(self)
        return {
            k[0] if len(k) == 1 else k: jax.tree.map(lambda x, k=k: x[k], own)
            for k in np.ndindex(self.ts.shape[:-1])
        }

    def _table(self) -> TextTable:
        if self.ts.ndim == 1:
            return tabulate(to_host(self))
        # Without a reference, each would name another filter as the best.
        first = self.reference or (self.names[0] if len(self) > 1 else None)
        tables = {
            k: tabulate(dataclasses.replace(x, reference=first))
            for k, x in self._batch().items()
        }
        rows = [[str(k), *row] for k, table in tables.items() for row in table.rows]
        header = ["batch", *next(iter(tables.values())).header]
        return TextTable(header, rows, f"{self.paths:,} paths")

    def __repr__(self) -> str:
        if concrete(self._performances[0].mean_mse) is None:
            return f"Study(names={self.names}, paths={self.paths})"
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, ax: "Axes | None" = None, *, excess: bool = False) -> "Axes":
        """Draw the MSE (S,) over time, summed over the state, with bands and bounds.

        With `excess`, draw each filter's excess over the reference, with paired bands.
        An optimum is drawn as a band, and its weights then apply to every curve.
        """
        if self.ts.ndim > 1:
            raise ValueError(
                "This is a batch of studies from vmap. Plot one, as jax.tree.map(lambda x: "
                "x[0], study), or use fx.sweep, which draws them all."
            )
        return draw_study(to_host(self), ax, excess)


@numpy_if_known
def _gap(
    xp: ModuleType,
    best: Bracket,
    averages: Averages,
    evidence: Sharp | None,
    paths: int,
    column: int,
    over_time: bool,
) -> Gap:
    mse = averages.mean[..., column]
    stderr = averages.stderr[..., column]
    sides = [(best.upper, best.upper_stderr), (best.lower, best.lower_stderr)]
    if not over_time:
        sides = [
            (best.upper.mean(), best.mean_stderr[1]),
            (best.lower.mean(), best.mean_stderr[0]),
        ]
    plain = Gap(*(compare_with_value(averages, column, *side, None) for side in sides))
    if evidence is None:
        return plain
    place = (slice(-1) if over_time else -1, column)
    sharp = Gap(*(evidence.against(side, *place) for side in (0, 1)))
    # The bracket's few paths may have missed lost tracks that the study's many met.
    has_missed = paths * stderr**2 > _TAIL * evidence.variance[place]
    has_missed |= plain.excess_interval[0] > sharp.excess_interval[1]
    widths = [xp.subtract(*gap.most.excess_interval[::-1]) for gap in (sharp, plain)]
    is_sharper = widths[0] < widths[1]
    # Whichever found a failure is believed.
    is_sharper = (is_sharper | ~xp.isfinite(sharp.most.excess)) & xp.isfinite(mse)
    return jax.tree.map(
        functools.partial(xp.where, is_sharper & ~has_missed), sharp, plain
    )
