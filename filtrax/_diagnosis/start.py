"""The first readings of a run, which test its prior and not its noises.

A prior that misses makes the first residuals large, and a vague one makes them small.
Either would be blamed on the noises. So where the first few differ from the later ones by
more than chance, they are set aside before the other tests.
"""

import numpy as np

from .._driver.assumptions import Tails
from .checks import Check
from .residuals import Residuals

_FIRST = 4  # Samples. A wrong speed shows in the second, and so on.
_SURE = 1e-3  # The chance that a right prior is blamed.
_FAR = 30  # Times the largest later residual, where outliers are expected.


def past_the_prior(residuals: Residuals) -> tuple[Residuals, Check | None]:
    """The rows that the prior no longer spoils, and what is wrong with it, if anything."""
    from scipy.special import fdtr, fdtrc

    is_early = np.zeros(len(residuals.runs), bool)
    worst = None
    read = [j for j in residuals.read if not residuals.is_cluttered[j]]
    level = _SURE / (_FIRST * max(len(read), 1))
    for j in read:
        rows = np.flatnonzero(residuals.counts[:, j])
        runs = residuals.runs[rows]
        ages = np.arange(len(rows)) - np.searchsorted(runs, runs)
        squares = residuals.standard[rows, j] ** 2
        late = squares[ages >= np.maximum(np.bincount(runs)[runs] // 2, _FIRST)]
        if not late.any():
            continue
        counts = np.bincount(ages)
        sizes = np.bincount(ages, squares) / counts
        first = counts[:_FIRST], len(late)
        p_values = fdtrc(*first, sizes[:_FIRST] / max(late.mean(), 1))
        age = int(np.argmin(p_values))
        is_far = residuals.tails[j] == Tails.NORMAL or sizes[age] > _FAR**2 * late.max()
        length = 0
        if p_values[age] < level and is_far:
            # The miss fades for as long again as it takes to stop standing out.
            excess = np.cumsum(counts * (sizes / max(late.mean(), 1) - 2))
            length = min(2 * (int(np.argmax(excess)) + 1), len(counts) // 2)
            found = (float(p_values[age]), -sizes[age], age, j)
            worst = found if worst is None else min(worst, found)
        is_vague = fdtr(*first, sizes[:_FIRST] / min(late.mean(), 1)) < level
        is_vague &= counts[:_FIRST] > _FIRST  # In a few runs it changes no test.
        if residuals.tails[j] == Tails.NORMAL and is_vague.any():
            length = max(length, np.flatnonzero(is_vague)[-1] + 1)
        is_early[rows[ages < length]] = True
    later = residuals.of_rows(~is_early) if is_early.any() else residuals
    if worst is None:
        return later, None
    p_value, size, age, j = worst
    ordinal = ("first", "second", "third", "fourth")[age]
    return later, Check(
        p_value,
        f"the {ordinal} sample of {residuals.names[j]} is off by {np.sqrt(-size):.3g} "
        "standard deviations",
        "The prior misses the first readings: move its mean, or widen its covariance, to "
        f"infinity if nothing is known. The other tests leave out {is_early.sum():,} rows.",
    )
