"""What `monte_carlo` returns."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._display import style
from .._display.tables import Table, show
from .scores import Comparison, Performance
from .statistics import Z95

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Study(eqx.Module):
    """Filters scored on the same paths. `study[name]` is a filter's `Performance`.

    Attributes:
        ts: The saved times, (S,).
        paths: How many paths were drawn.
        reference: The filter or bound that the table measures the others against.
        names: The filters' names, in order.
        bound_names: The bounds' names.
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
        self, name: str, other: str | None = None, *, over_time: bool = False
    ) -> Comparison:
        """A filter against another filter or a bound, by default the reference.

        The fields have shape () for the time averages, or (S,) with `over_time`.
        """
        other = self.reference if other is None else other
        if other is None:
            raise ValueError("This study has no reference. Name what to compare with.")

        def score(name: str) -> tuple[Array, Array]:
            p = self[name]
            return (
                (p.mse.sum(-1), p.total_stderr)
                if over_time
                else (p.mean_mse, p.mean_stderr)
            )

        a, of_a = score(name)
        if other in self.bound_names:
            b = self._bounds[self.bound_names.index(other)][0 if over_time else 1]
            return Comparison.of(a, b, (of_a, jnp.zeros_like(of_a), of_a))
        b, of_b = score(other)
        gaps = self._gap_stderr if over_time else self._mean_gap_stderr
        of_gap = gaps[..., self.names.index(name), self.names.index(other)]
        return Comparison.of(a, b, (of_a, of_b, of_gap))

    def _table(self) -> Table:
        # Without a reference, the best filter is the natural yardstick.
        against = self.reference
        if against is None and len(self) > 1:
            against = min(self, key=lambda name: float(self[name].mean_mse))
        rows = [
            [
                name,
                show(p.mean_mse, "#.5g"),
                show(p.mean_stderr, ".2g"),
                "" if against in (None, name) else str(self.compare(name, against)),
                "" if p.mean_nees is None else show(p.mean_nees, "#.3g"),
                show(p.diverged, "d"),
            ]
            for name, p in zip(self.names, self._performances, strict=True)
        ]
        for name, (_, mean) in zip(self.bound_names, self._bounds, strict=True):
            rows.append([name, show(mean, "#.5g"), "", "", "", ""])
        header = [
            "",
            "mean MSE",
            "stderr",
            f"excess over {against} [95%]",
            "NEES",
            "diverged",
        ]
        used = [i for i in range(len(header)) if any(row[i] for row in rows)]
        header, *rows = ([line[i] for i in used] for line in (header, *rows))
        return Table(header, rows, f"{self.paths:,} paths")

    def __repr__(self) -> str:
        if show(self._performances[0].mean_mse, "") == "?":
            return f"Study(names={self.names}, paths={self.paths})"
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, ax: "Axes | None" = None, *, excess: bool = False) -> "Axes":
        """Draw the MSE (S,) over time, summed over the state, with bands and bounds.

        With `excess`, draw each filter's excess over the reference, with paired bands.
        """
        label = f"excess over {self.reference} (%)" if excess else "mean-square error"
        ax = style.axes(ax, "time", label)
        for name in self:
            mean, stderr, label = self[name].mse.sum(-1), self[name].total_stderr, name
            if self.reference not in (None, name):
                gap = self.compare(name)
                near = f"{gap.excess:+.1%} ± {Z95 * gap.excess_stderr:.1%}"
                label = f"{name}: {near if gap.excess < 9 else gap}"
            if excess:
                gap = self.compare(name, over_time=True)
                mean, stderr = 100 * gap.excess, 100 * gap.excess_stderr
            style.band(ax, self.ts, mean, Z95 * stderr, label)
        if not excess:
            dashes = ("--", ":", "-.")
            for i, (name, curve) in enumerate(self.bounds.items()):
                ax.plot(self.ts, curve, dashes[i % 3], color="black", lw=1, label=name)
            shown = np.concatenate([line.get_ydata() for line in ax.lines])
            shown = shown[np.isfinite(shown) & (shown > 0)]
            if shown.size and shown.max() > 8 * np.median(shown):
                ax.set(yscale="log", ylim=(shown.min() / 1.2, shown.max() * 1.5))
        return style.legend(ax)
