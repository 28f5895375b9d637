"""`diagnose`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._checks.arguments import as_count
from .._display.tables import Tabular, TextTable
from .._driver.estimate import Estimate
from .._driver.estimates import Estimates
from . import checks
from .checks import Check
from .residuals import check_succeeded, residuals_of
from .start import past_the_prior

if TYPE_CHECKING:
    import pandas

_FALSE_ALARMS = 0.05  # Of all the tests together.


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis(Tabular):
    """What `diagnose` returns. It prints as a table that says what to change.

    Attributes:
        mean_nis: The normalised innovation squared, (), averaged over the rows that have
            a reading. For a right filter it is the number of readings in such a row.
        autocorrelation: Of each reading's residuals at lags 1, 2, ..., (lags, m).
        checks: The tests of "size", "bias", "whiteness" and "tails". Each has a `p_value`,
            a `finding` and its `advice`. "prior" joins them if the first readings miss it.
        readings: How many were used.
    """

    mean_nis: float | None
    autocorrelation: Float[np.ndarray, "lags m"]
    checks: dict[str, Check]
    readings: int

    @property
    def failed(self) -> list[str]:
        """The names of the tests that failed."""
        made = {k: x.p_value for k, x in self.checks.items() if x.p_value is not None}
        level = 1 - (1 - _FALSE_ALARMS) ** (1 / len(made))
        return [name for name, p_value in made.items() if p_value < level]

    @property
    def passed(self) -> bool:
        """Whether all passed. A right filter does about 95 times in 100."""
        return not self.failed

    def _table(self) -> TextTable:
        rows = [
            [name, "untested", "", x.finding]
            if x.p_value is None
            else [
                name,
                "FAILED" if name in self.failed else "passed",
                f"{x.p_value:.2g}",
                x.finding,
            ]
            for name, x in self.checks.items()
        ]
        # These have the most definite remedies, and often cause the other failures.
        failed = sorted(self.failed, key=lambda name: name not in ("prior", "whiteness"))
        advice = "\n".join(self.checks[name].advice for name in failed)
        fine = f"The residuals of {self.readings:,} readings show nothing wrong."
        return TextTable(["test", "", "p", "finding"], rows, advice or fine)

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each test, (tests, 4)."""
        import pandas

        rows = {
            name: {"passed": name not in self.failed, **dataclasses.asdict(x)}
            | ({} if name in self.failed else {"advice": ""})
            for name, x in self.checks.items()
        }
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("test")


def diagnose(
    estimate: Estimate | Estimates, *, lags: int = 10, names: Sequence[str] | None = None
) -> Diagnosis:
    """Test whether a filter's model fits its readings. It needs no truth.

    A residual, or innovation, is a reading minus the filter's prediction of it. If the
    model is right, residuals are as large as the filter expects, have mean zero, are
    uncorrelated over time, and are normal. Each reading is tested alone too, as far as
    the noise of its own sensor allows. Gaps are passed over, and a batch or the tracks
    of `Estimates` are pooled.

    Args:
        estimate: From `run` or `smooth`, with innovations (T, m) or (B, T, m).
        lags: How far back to look for correlations, in each reading's own samples.
        names: Of the m readings, for the table. By default they are those of `Sensors`.
    """
    residuals = residuals_of(estimate, names)
    check_succeeded(estimate)
    if not residuals.counts.any():
        raise ValueError(
            "This estimate used no reading, so there is nothing to diagnose."
        )
    later, prior = past_the_prior(residuals)
    whiteness, correlations = checks.whiteness(later, as_count(lags, "lags"))
    found = {} if prior is None else {"prior": prior}
    found |= {
        "size": checks.size(later),
        "bias": checks.bias(later),
        "whiteness": whiteness,
        "tails": checks.tails(later),
    }
    nis = residuals.nis
    used = residuals.in_nis.any(axis=-1)
    mean_nis = (
        None if nis is None or not used.any() else float(nis[used].sum(axis=1).mean())
    )
    return Diagnosis(mean_nis, correlations, found, int(residuals.counts.sum()))
