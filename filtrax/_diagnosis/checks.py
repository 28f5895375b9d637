"""The four tests of a filter's residuals (Bar-Shalom, Li and Kirubarajan, 2001, 5.4)."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .residuals import Residuals

_RARE = 0.002  # The share of rows that count as outliers under normal noise.
_MOST_SENSORS = 8
_CLIP = 4  # Times the usual size. An outlier must not hide a bias or a correlation.
_SURELY_WRONG = 2  # A factor in the NIS, where the noise's law gives no exact test.


@dataclasses.dataclass(frozen=True)
class Check:
    """One test of a `Diagnosis`.

    Attributes:
        p_value: The chance () that a right filter shows this much, or `None` if untested.
        finding: What was measured, in words.
        advice: What to change if it failed.
    """

    p_value: float | None
    finding: str
    advice: str = ""


def _least_of(p_values: np.ndarray) -> tuple[int, float]:
    """Which is least, and the chance that any of so many is as small (Šidák)."""
    worst = int(np.argmin(p_values))
    return worst, float(1 - (1 - min(p_values[worst], 1)) ** len(p_values))


def size(residuals: Residuals, is_normal: bool) -> Check:
    """The NIS adds up to a χ². Each member of `Sensors` is tested by itself."""
    if not residuals.by_sensor:
        return _size(residuals, is_normal, is_all=True)
    each = [_size(own, is_normal, is_all=False) for own in residuals.by_sensor]
    worst, p_value = _least_of(np.array([check.p_value for check in each]))
    return dataclasses.replace(each[worst], p_value=p_value)


def _size(residuals: Residuals, is_normal: bool, is_all: bool) -> Check:
    """Readings that come together are tested together."""
    from scipy.special import chdtr, chdtrc, ndtr

    if residuals.nis is None:
        return Check(None, "the filter states no variance")
    used = residuals.counts.any(axis=-1)
    nis = residuals.nis[used]
    counts = residuals.counts[used]
    patterns, group = np.unique(np.packbits(counts, axis=1), axis=0, return_inverse=True)
    group = group.ravel() * (len(patterns) <= _MOST_SENSORS)
    totals = np.bincount(group, nis)
    freedoms = np.bincount(group, counts.sum(axis=1))
    ratios = totals / freedoms
    p_values = 2 * np.minimum(chdtr(freedoms, totals), chdtrc(freedoms, totals))
    if not is_normal:  # The NIS then scatters more than a χ², so its own scatter is used.
        excess = nis - counts.sum(axis=1)
        spread = np.sqrt(np.bincount(group, excess**2))
        p_values = 2 * ndtr(-abs(totals - freedoms) / np.where(spread > 0, spread, 1))
        p_values[(1 / _SURELY_WRONG < ratios) & (ratios < _SURELY_WRONG)] = 1
    worst, p_value = _least_of(p_values)
    readings = np.flatnonzero(counts[group == worst].any(axis=0)).tolist()
    which = (
        ""
        if len(totals) == 1 and is_all
        else f" of {', '.join(residuals.names[j] for j in readings)}"
    )
    advice = (
        f"The residuals{which} are larger than the filter expects: raise the sensor's noise "
        "or the process noise."
        if ratios[worst] > 1
        else f"The residuals{which} are smaller than the filter expects: lower the sensor's "
        "noise or the process noise."
    )
    finding = f"the variance{which} is {ratios[worst]:.3g} times what is expected"
    return Check(p_value, finding, f"{advice} fx.fit finds both.")


def _series(residuals: Residuals, reading: int) -> tuple[np.ndarray, np.ndarray]:
    """One reading's samples with the gaps closed up, and the run that each is from."""
    counts = residuals.counts[..., reading]
    z = residuals.standard[..., reading][counts]
    limit = _CLIP * np.sqrt(np.mean(z**2)) if len(z) else 0
    return np.clip(z, -limit, limit), np.nonzero(counts)[0]


def _normalised(terms: np.ndarray) -> float:
    """A standard normal if the terms have mean 0, even where their sizes differ."""
    return terms.sum() / np.sqrt(np.sum(terms**2)) if terms.any() else 0.0


def _read(residuals: Residuals) -> np.ndarray:
    return np.flatnonzero(residuals.counts.any(axis=(0, 1)))


def bias(residuals: Residuals) -> Check:
    from scipy.special import ndtr

    read = _read(residuals)
    scores = np.array([_normalised(_series(residuals, j)[0]) for j in read])
    worst, p_value = _least_of(2 * ndtr(-abs(scores)))
    j = read[worst]
    offset = np.median(residuals.raw[..., j][residuals.counts[..., j]])
    return Check(
        p_value,
        f"{residuals.names[j]} is typically off by {offset:+.3g}",
        f"There is a bias in {residuals.names[j]}: check the sensor's function, "
        "its units and its delay, or add its bias or the missing drift to the state.",
    )


def whiteness(
    residuals: Residuals, lags: int
) -> tuple[Check, Float[np.ndarray, "lags m"]]:
    """A portmanteau test, and the correlations. A lag counts that reading's own samples."""
    from scipy.special import chdtrc

    read = _read(residuals)
    m = residuals.raw.shape[-1]
    correlations = np.full((lags, m), np.nan)
    scores = np.zeros((lags, m))
    for j in read:
        z, runs = _series(residuals, j)
        for lag in range(1, lags + 1):
            products = (z[lag:] * z[:-lag])[runs[lag:] == runs[:-lag]]
            if products.any():
                correlations[lag - 1, j] = products.mean() / np.mean(z**2)
                scores[lag - 1, j] = _normalised(products)
    freedoms = np.isfinite(correlations).sum(axis=0)
    read = np.flatnonzero(freedoms)
    if not len(read):
        return Check(None, "no run has two readings"), correlations
    worst, p_value = _least_of(chdtrc(freedoms[read], np.sum(scores**2, axis=0)[read]))
    j = read[worst]
    lag = int(np.argmax(abs(scores[:, j])))
    value = correlations[lag, j]
    advice = (
        "The residuals are correlated: raise the process noise. If the sensor's own errors "
        "persist from row to row, add them to the state."
        if scores[0, j] > 0
        else "The residuals alternate, as the filter follows the noise: lower the process "
        "noise, or raise the sensor's."
    )
    finding = f"{residuals.names[j]} has the correlation {value:+.2f} at lag {lag + 1}"
    return Check(p_value, finding, advice), correlations


def tails(residuals: Residuals, is_normal: bool) -> Check:
    """Too many large rows, or one that is far too large, given their overall size."""
    from scipy.special import bdtrc, chdtrc, chdtri

    if residuals.nis is None or not is_normal or not residuals.nis.any():
        return Check(None, "the filter does not assume normal noise")
    used = residuals.counts.any(axis=-1)
    nis = residuals.nis[used]
    freedoms = residuals.counts[used].sum(axis=1)
    nis = nis * freedoms.sum() / nis.sum()
    count = int(
        np.sum(nis > chdtri(np.arange(1, freedoms.max() + 1), _RARE)[freedoms - 1])
    )
    of_count = bdtrc(count - 1, len(nis), _RARE) if count else 1.0
    of_largest = len(nis) * chdtrc(freedoms, nis).min()
    return Check(
        _least_of(np.array([of_count, of_largest]))[1],
        f"outliers: {count:,}, where {len(nis) * _RARE:,.1f} are expected",
        "There are outliers: give the sensor a noise with heavy tails, such as StudentT, and "
        "use AssumedDensity. Or give the filter limiter=fx.limiters.Huber().",
    )
