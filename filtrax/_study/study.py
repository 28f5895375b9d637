"""What `monte_carlo` returns."""

import functools
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._checks.host import numpy_if_known, to_host
from .._display.tables import TextTable, show
from .bracket import Bracket, Gap
from .evidence import Sharp
from .figure import draw_study
from .scores import Comparison, Performance
from .tables import curves_of, scores_of, tabulate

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
    _gap_stderr: Float[Array, "S F F"]
    _mean_gap_stderr: Float[Array, "F F"]
    _bounds: tuple[tuple[Float[Array, " S"], Float[Array, ""]], ...]
    optimum: Bracket | None = None
    # The filters' MSE at the optimum's rows (S, F) and over them (F,), each with its error.
    _focused: tuple[Array, ...] | None = None
    _sharp: Sharp | None = None  # The same filters on the bracket's own paths.
    _cost_gap_stderr: Float[Array, "F F"] | None = None
    # For each filter, the names of its error's components.
    _labels: tuple[tuple[str, ...], ...] | None = eqx.field(static=True, default=None)

    def __getitem__(self, name: str) -> Performance:
        if name not in self.names:
            raise KeyError(f"This study has no filter {name!r}, only {self.names}.")
        return self._performances[self.names.index(name)]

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
    ) -> Comparison | Gap:
        """A filter against another filter or a bound, by default the reference.

        This is a `Comparison`, or against "optimum" a `bounds.Gap`.
        The fields have shape () for the time averages, or (S,) with `over_time`.
        With `cost`, two filters' mean costs are compared, and not their errors.
        """
        other = self.reference if other is None else other
        if other is None:
            raise ValueError("This study has no reference. Name what to compare with.")
        if cost:
            return self._compare_costs(name, other)
        if other == "optimum" and self.optimum is not None and other not in self.names:
            return self.gap(name, over_time=over_time)

        def score(name: str) -> tuple[Array, Array]:
            p = self[name]
            return (p.total, p.total_stderr) if over_time else (p.mean_mse, p.mean_stderr)

        a, of_a = score(name)
        if other in self.bound_names:
            b = self._bounds[self.bound_names.index(other)][0 if over_time else 1]
            return _against_bound(a, of_a, b, self.paths)
        b, of_b = score(other)
        gaps = self._gap_stderr if over_time else self._mean_gap_stderr
        of_gap = _entry(gaps, self.names.index(name), self.names.index(other))
        return Comparison.of(a, b, (of_a, of_b, of_gap), self.paths)

    def _compare_costs(self, name: str, other: str) -> Comparison:
        if self._cost_gap_stderr is None:
            raise ValueError("This study has no cost. Pass cost= to monte_carlo.")
        a = self[name]
        b = self[other]
        of_gap = _entry(
            self._cost_gap_stderr, self.names.index(name), self.names.index(other)
        )
        errors: Any = (a.cost_stderr, b.cost_stderr, of_gap)
        return Comparison.of(a.mean_cost, b.mean_cost, errors, self.paths)  # type: ignore[arg-type]

    def gap(self, name: str, *, over_time: bool = False) -> Gap:
        """A filter's excess over the optimum: () over its rows, or (S,) at each.

        It is measured on the study's paths and on the bracket's own, and the sharper of
        the two is given.
        """
        best = self.optimum
        if best is None or self._focused is None:
            raise ValueError(
                "This study has no optimum. Pass reference=bounds.optimal(...)."
            )
        self[name]  # An unknown name is refused here.
        column = self.names.index(name)
        return _gap(best, self._focused, self._sharp, self.paths, column, over_time)

    def to_dataframe(self, *, over_time: bool = False) -> "pandas.DataFrame":
        """One row for each filter. With `over_time`, each component's MSE (S, k) in turn."""
        return curves_of(self) if over_time else scores_of(self)

    def _table(self) -> TextTable:
        return tabulate(to_host(self))

    def __repr__(self) -> str:
        if show(self._performances[0].mean_mse, "") == "?":
            return f"Study(names={self.names}, paths={self.paths})"
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, ax: "Axes | None" = None, *, excess: bool = False) -> "Axes":
        """Draw the MSE (S,) over time, summed over the state, with bands and bounds.

        With `excess`, draw each filter's excess over the reference, with paired bands.
        An optimum is drawn as a band, and its weights then apply to every curve.
        """
        return draw_study(to_host(self), ax, excess)


@numpy_if_known
def _entry(xp: ModuleType, matrices: Array, row: int, column: int) -> Array:
    return matrices[..., row, column]


@numpy_if_known
def _against_bound(
    xp: ModuleType, mse: Array, stderr: Array, bound: Array, paths: int
) -> Comparison:
    return Comparison.of(mse, bound, (stderr, xp.zeros_like(stderr), stderr), paths)


@numpy_if_known
def _gap(
    xp: ModuleType,
    best: Bracket,
    focused: tuple[Array, ...],
    evidence: Sharp | None,
    paths: int,
    column: int,
    over_time: bool,
) -> Gap:
    scores = focused[:2] if over_time else focused[2:]
    mse, stderr = (x[..., column] for x in scores)
    sides = [(best.upper, best.upper_stderr), (best.lower, best.lower_stderr)]
    if not over_time:
        sides = [
            (best.upper.mean(), best.mean_stderr[1]),
            (best.lower.mean(), best.mean_stderr[0]),
        ]
    plain = Gap(
        *(
            Comparison.of(mse, x, (stderr, error, xp.hypot(stderr, error)))
            for x, error in sides
        )
    )
    if evidence is None:
        return plain
    place = (slice(-1) if over_time else -1, column)
    sharp = Gap(*(evidence.against(side, *place) for side in (0, 1)))
    # The bracket's few paths may have missed lost tracks that the study's many met.
    has_missed = paths * stderr**2 > _TAIL * evidence.variance[place]
    has_missed |= plain.excess_interval[0] > sharp.excess_interval[1]
    is_sharper = sharp.most.excess_stderr < plain.most.excess_stderr
    # Whichever found a failure is believed.
    is_sharper = (is_sharper | ~xp.isfinite(sharp.most.excess)) & xp.isfinite(mse)
    return jax.tree.map(
        functools.partial(xp.where, is_sharper & ~has_missed), sharp, plain
    )
