"""What `bounds.optimal` returns, and a filter's excess over it."""

import dataclasses
from types import ModuleType
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks.host import numpy_if_known, to_host
from .._display.tables import TextTable, show
from .content import ModelContent
from .evidence import Evidence
from .scores import Comparison

if TYPE_CHECKING:
    import pandas

_WIDE = 1.5
_CAUTION = 3
_SHOWN_ROWS = 8


class Bracket(eqx.Module):
    """`lower` (S,) ≤ the optimal mean-square error ≤ `upper` (S,), up to sampling error.

    Attributes:
        ts: The times, (S,).
        lower_stderr: The standard error of `lower`, (S,).
        upper_stderr: That of `upper`, (S,).
        width_stderr: That of their difference, (S,). They share their paths, so it is
            usually far smaller.
        mean_stderr: Those of the two sides' averages over the rows, (2,).
        rows: The rows that the times belong to, (S,).
        weights: On each component's squared error, (d,).
        paths: How many paths were drawn.
        method: What was run on each, in words.
    """

    ts: Float[Array, " S"]
    lower: Float[Array, " S"]
    upper: Float[Array, " S"]
    lower_stderr: Float[Array, " S"]
    upper_stderr: Float[Array, " S"]
    width_stderr: Float[Array, " S"]
    mean_stderr: Float[Array, "2"]
    rows: Int[Array, " S"]
    weights: Float[Array, " d"]
    paths: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    _fingerprint: Array | None = None  # What older files have in place of `_content`.
    _evidence: Evidence | None = None
    _content: ModelContent | None = None  # Of the model that it was computed for.

    @property
    def advice(self) -> str:
        """If the bracket is wide, what would narrow it. Otherwise this is empty."""
        wide = np.asarray(self.upper) > _WIDE * np.asarray(self.lower)
        if not wide.any():
            return ""
        fewer = "Name fewer rows in at=, or raise" if len(wide) > 1 else "Raise"
        return (
            f"The bracket is wide: its upper side is over {_WIDE} times its lower at "
            f"{wide.sum()} of "
            f"{len(wide)} rows, with {self.method}. It is valid all the same. {fewer} "
            "seconds= or effort=, or try the other method."
        )

    def tightened(
        self, mse: Float[Array, "S F"], stderr: Float[Array, "S F"]
    ) -> "Bracket":
        """The optimum is also no worse than the best of these filters (S, F) at each row.

        A filter counts at three standard errors above its measured error. Otherwise the
        rows at which it was lucky would pull the upper side below the optimum.
        """
        return dataclasses.replace(self, **_tightened(self, mse, stderr))

    def to_dataframe(self) -> "pandas.DataFrame":
        """Both sides and their standard errors at each time, (S, 4)."""
        import pandas

        names = ("lower", "lower_stderr", "upper", "upper_stderr")
        index = pandas.Index(np.asarray(self.ts), name="t")
        return pandas.DataFrame({k: np.asarray(getattr(self, k)) for k in names}, index)

    def _table(self) -> TextTable:
        def cell(value: Array, stderr: Array) -> str:
            return f"{show(value, '.4g')} ± {show(stderr, '.2g')}"

        shown = np.unique(
            np.linspace(0, len(self.ts) - 1, _SHOWN_ROWS).round().astype(int)
        )
        own = to_host(self)
        with np.errstate(all="ignore"):  # The lower side may be zero.
            width = own.upper / own.lower - 1
            width_stderr = own.width_stderr / own.lower
        rows = [
            [
                show(own.ts[k], "g"),
                cell(own.lower[k], own.lower_stderr[k]),
                cell(own.upper[k], own.upper_stderr[k]),
                f"{show(width[k], '.1%')} ± {show(width_stderr[k], '.1%')}",
            ]
            for k in shown
        ]
        caption = (
            f"{self.paths:,} paths, {self.method}; ± is one standard error. {self.advice}"
        )
        return TextTable(["t", "lower", "upper", "width"], rows, caption)

    def __repr__(self) -> str:
        return (
            f"Bracket(paths={self.paths})"
            if show(to_host(self.lower)[0], "") == "?"
            else self._table().text()
        )

    def _repr_html_(self) -> str:
        return self._table().html()


@numpy_if_known
def _tightened(
    xp: ModuleType, bracket: Bracket, mse: Array, stderr: Array
) -> dict[str, Array]:
    """The fields that change."""
    mse = mse + _CAUTION * stderr
    best = xp.argmin(mse, axis=1)[:, None]
    mse, stderr = (xp.take_along_axis(x, best, 1)[:, 0] for x in (mse, stderr))
    is_lower = mse < bracket.upper
    upper = xp.minimum(bracket.upper, mse)
    upper_stderr = xp.where(is_lower, stderr, bracket.upper_stderr)
    of_lower, of_upper = bracket.mean_stderr
    # An average's error is at most the average of the errors.
    of_upper = xp.where(is_lower.any(), upper_stderr.mean(), of_upper)
    return {
        "mean_stderr": xp.stack([of_lower, of_upper.astype(of_lower.dtype)]),
        "lower": xp.minimum(bracket.lower, upper),
        "upper": upper,
        "upper_stderr": upper_stderr,
        "width_stderr": xp.where(
            is_lower, xp.hypot(stderr, bracket.lower_stderr), bracket.width_stderr
        ),
    }


@numpy_if_known
def _not_below_zero(xp: ModuleType, low: Array, high: Array) -> tuple[Array, Array]:
    return xp.maximum(low, 0), xp.maximum(high, 0)


class Gap(eqx.Module):
    """A filter's excess over the optimum, as a range. Fields are (), or (S,) over time.

    No filter beats the optimum, so the range and its interval stop at zero.

    Attributes:
        least: The filter against the upper side.
        most: The filter against the lower side.
    """

    least: Comparison
    most: Comparison

    @property
    def excess(self) -> tuple[Array, Array]:
        """The range (low, high), each () or (S,): 0.39 means 39% worse than the optimum."""
        return _not_below_zero(self.least.excess, self.most.excess)

    @property
    def excess_interval(self) -> tuple[Array, Array]:
        """That range (low, high), each () or (S,), widened by both sampling errors to 95%."""
        low = self.least.excess_interval[0]
        high = self.most.excess_interval[1]
        return _not_below_zero(low, high)

    def __str__(self) -> str:
        if jnp.ndim(self.least.excess):
            return f"Gap(shape={jnp.shape(self.least.excess)})"
        if show(self.least.excess, "") in ("inf", "nan"):
            return "not finite"
        ends = to_host((*self.excess, *self.excess_interval))
        if show(ends[1] > 9, "") == "True":
            return "{} to {} times [{}, {}]".format(*(show(1 + x, ",.1f") for x in ends))
        return "{} to {} [{}, {}]".format(*(show(x, "+.1%") for x in ends))

    __repr__ = __str__
