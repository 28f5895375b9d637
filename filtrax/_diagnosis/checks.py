"""The four tests of a filter's residuals (Bar-Shalom, Li and Kirubarajan, 2001, 5.4).

Normal residuals have exact tests. Others are judged by their own scatter. That is taken
over blocks of rows, because a linear filter answers one outlier with many small residuals
of the other sign: they are uncorrelated with it on average, but far from independent.
For the same reason such residuals are never clipped, which would correlate them.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._driver.assumptions import Tails
from .residuals import Residuals

_RARE = 0.002  # The share of rows that count as outliers under normal noise.
_MOST_SENSORS = 8
_CLIP = 4  # Times the usual size. An outlier must not hide a bias or a correlation.
_SURELY_WRONG = 2  # A factor in the variance, where the noise's law gives no exact test.
_KURTOSIS = {Tails.HEAVY: 30, Tails.SPIKED: 300}  # The most that is allowed for.
_MEDIANS = (0.45, 1.45)  # Of |z|, for any noise in units of its own typical size.
_LOST = (
    0.8  # Of the detections. A filter in clutter that finds fewer has lost its target.
)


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


class _Squares(NamedTuple):
    """Of one reading, or the NIS of several that come together."""

    name: str
    values: Float[np.ndarray, " k"]
    freedoms: Float[np.ndarray, " k"]  # Their expectations.
    tails: Tails


def _least_of(checks: list[Check]) -> Check:
    """The worst, with the chance that any of so many is as bad (Šidák)."""
    worst = min(checks, key=lambda check: check.p_value or 0)
    p_value = -np.expm1(len(checks) * np.log1p(-min(worst.p_value or 0, 1 - 1e-16)))
    return dataclasses.replace(worst, p_value=abs(float(p_value)))


def _normalised(terms: np.ndarray, tails: Tails) -> float:
    """A standard normal if the terms have mean 0, even where their sizes differ."""
    if tails in _KURTOSIS and len(terms):
        length = max(int(np.sqrt(len(terms))), 1)
        terms = np.add.reduceat(terms, np.arange(0, len(terms), length))
    return terms.sum() / np.sqrt(np.sum(terms**2)) if terms.any() else 0.0


def _squares(residuals: Residuals) -> Iterator[_Squares]:
    """Each reading alone, and then each set of readings that a share of the NIS covers."""
    for j in residuals.read:
        rows = residuals.counts[:, j]
        values = residuals.standard[rows, j] ** 2
        freedoms = np.full(len(values), _within_gate(residuals, j))
        if residuals.association is not None and residuals.is_cluttered[j]:
            values = np.asarray(residuals.association.squares)[rows, j]
            freedoms = np.asarray(residuals.association.found)[rows, j]
        if residuals.is_scaled[j] and freedoms.any():
            yield _Squares(residuals.names[j], values, freedoms, residuals.tails[j])
    if residuals.nis is not None:
        for nis, share in zip(residuals.nis.T, residuals.shares, strict=True):
            yield from _together(residuals, nis, share)


def _together(residuals: Residuals, nis: np.ndarray, share: slice) -> Iterator[_Squares]:
    """Only these show an error along a direction in which the readings agree closely."""
    is_alone = (residuals.counts & residuals.is_scaled)[:, share].sum(axis=1) == 1
    used = residuals.in_nis[:, share].sum(axis=1) > is_alone
    in_nis = residuals.in_nis[used, share]
    patterns, group = np.unique(np.packbits(in_nis, axis=1), axis=0, return_inverse=True)
    group = group.ravel() * (len(patterns) <= _MOST_SENSORS)
    for k in np.unique(group):
        own = in_nis[group == k]
        columns = share.start + np.flatnonzero(own.any(axis=0))
        if (tails := max(residuals.tails[j] for j in columns)) < Tails.UNBOUNDED:
            names = [residuals.names[j] for j in columns]
            name = ", ".join(names) if len(names) <= 4 else f"{len(names)} readings"
            freedoms = own.sum(axis=1) * _within_gate(residuals, columns[0])
            yield _Squares(name, nis[used][group == k], freedoms, tails)


def _within_gate(residuals: Residuals, j: int) -> float:
    """The factor by which a gate lowers the variance, as it cuts off the largest."""
    from scipy.special import chdtr, chdtri

    own = next(x for x in residuals.sensors if j in x.columns)
    counts = residuals.in_nis[residuals.in_nis[:, j]][:, own.columns].sum(axis=1)
    if own.gate is None or own.tails > Tails.HEAVY or not len(counts):
        return 1.0
    sizes, rows = np.unique(counts, return_counts=True)
    return (
        np.average(chdtr(sizes + 2, chdtri(sizes, 1 - own.gate)), weights=rows) / own.gate
    )


def size(residuals: Residuals) -> Check:
    """Each reading is tested alone, and with those that come together with it."""
    every = list(_squares(residuals))
    checks = [_size(squares, is_named=len(every) > 1) for squares in every]
    checks += [
        _detections(residuals, j) for j in np.flatnonzero(residuals.is_cluttered)[:1]
    ]
    return _least_of(checks) if checks else Check(None, "the filter states no variance")


def _size(squares: _Squares, is_named: bool) -> Check:
    from scipy.special import bdtr, chdtr, chdtrc, gammainc, ndtr

    total = squares.values.sum()
    expected = squares.freedoms.sum()
    ratio = total / expected
    which = f" of {squares.name}" * is_named
    finding = f"the variance{which} is {ratio:.3g} times what is expected"
    if squares.tails == Tails.NORMAL:
        p_value = min(chdtr(expected, total), chdtrc(expected, total))
    elif squares.tails == Tails.UNBOUNDED:
        sizes = np.sqrt(squares.values)
        ratio = float(np.median(sizes)) / np.sqrt(np.prod(_MEDIANS))
        inside = min(np.sum(sizes > _MEDIANS[0]), np.sum(sizes < _MEDIANS[1]))
        p_value = bdtr(inside, len(sizes), 0.5)
        finding = f"the typical size{which} is {ratio:.2g} times what is expected"
    elif 1 / _SURELY_WRONG < ratio < _SURELY_WRONG:
        p_value = 1.0
    elif ratio > 1:
        # If most are too large, the echoes of outliers are not the cause.
        is_bulk = np.mean(squares.values > squares.freedoms) > 0.5
        tails = Tails.NORMAL if is_bulk else squares.tails
        p_value = ndtr(-_normalised(squares.values - squares.freedoms, tails))
    else:  # The rare outliers that carry the variance may not have come.
        kurtosis = _KURTOSIS[squares.tails]
        p_value = gammainc(expected / kurtosis, total / kurtosis)
    how, change = ("larger", "raise") if ratio > 1 else ("smaller", "lower")
    advice = (
        f"The residuals{which} are {how} than the filter expects: {change} the sensor's "
        "noise or the process noise. fx.fit finds both."
    )
    return Check(min(2 * float(p_value), 1), finding, advice)


def _detections(residuals: Residuals, j: int) -> Check:
    """Readings that are too far to pass for the target leave no residual at all."""
    from scipy.special import ndtr

    assert residuals.association is not None
    found = np.asarray(residuals.association.found)[:, j]
    chance = np.asarray(residuals.association.chance)[:, j]
    score = _normalised((found - _LOST * chance)[chance > 0], Tails.NORMAL)
    return Check(
        float(ndtr(score)),
        f"{residuals.names[j]} finds the target {found.sum():,.0f} times, where "
        f"{chance.sum():,.0f} are expected",
        "The filter takes the target for clutter, and may have lost it: raise the process "
        "noise or the sensor's, widen the prior, or lower detection=.",
    )


def _series(residuals: Residuals, reading: int) -> tuple[np.ndarray, np.ndarray]:
    """One reading's samples with the gaps closed up, and the run that each is from."""
    counts = residuals.counts[:, reading]
    z = residuals.standard[counts, reading]
    limit = np.inf
    if residuals.tails[reading] == Tails.NORMAL:
        limit = _CLIP * np.sqrt(np.mean(z**2))
    elif residuals.tails[reading] == Tails.UNBOUNDED:
        limit = _CLIP * np.median(abs(z))
    return np.clip(z, -limit, limit), residuals.runs[counts]


def bias(residuals: Residuals) -> Check:
    from scipy.special import ndtr

    def of(j: int) -> Check:
        z, _ = _series(residuals, j)
        name = residuals.names[j]
        offset = np.median(residuals.raw[residuals.counts[:, j], j])
        amount = f"{offset:+.3g}" if offset == offset else f"{z.mean():+.2g} deviations"
        return Check(
            float(2 * ndtr(-abs(_normalised(z, residuals.tails[j])))),
            f"{name} is typically off by {amount}",
            f"There is a bias in {name}: check the sensor's function, its units and its "
            "delay, or add its bias or the missing drift to the state.",
        )

    return _least_of([of(j) for j in residuals.read])


def whiteness(
    residuals: Residuals, lags: int
) -> tuple[Check, Float[np.ndarray, "lags m"]]:
    """A portmanteau test, and the correlations. A lag counts that reading's own samples."""
    from scipy.special import chdtrc, ndtr

    correlations = np.full((lags, len(residuals.names)), np.nan)
    checks = []
    for j in residuals.read:
        z, runs = _series(residuals, j)
        scores = np.zeros(lags)
        for lag in range(1, lags + 1):
            products = (z[lag:] * z[:-lag])[runs[lag:] == runs[:-lag]]
            if products.any():
                correlations[lag - 1, j] = products.mean() / np.mean(z**2)
                scores[lag - 1] = _normalised(products, residuals.tails[j])
        if not (freedoms := np.isfinite(correlations[:, j]).sum()):
            continue
        lag = int(np.argmax(abs(scores)))
        p_value = chdtrc(freedoms, np.sum(scores**2))
        if residuals.tails[j] in _KURTOSIS:  # One outlier moves every lag alike.
            p_value = min(2 * freedoms * ndtr(-abs(scores[lag])), 1)
        name = residuals.names[j]
        which = f" of {name}" * (len(residuals.read) > 1)
        advice = (
            f"The residuals{which} are correlated: raise the process noise. If the sensor's "
            "own errors persist from row to row, add them to the state."
            if scores[0] > 0
            else f"The residuals{which} alternate, as the filter follows the noise: lower "
            "the process noise, or raise the sensor's."
        )
        finding = (
            f"{name} has the correlation {correlations[lag, j]:+.2f} at lag {lag + 1}"
        )
        checks.append(Check(float(p_value), finding, advice))
    if not checks:
        return Check(None, "no run has two readings"), correlations
    return _least_of(checks), correlations


def tails(residuals: Residuals) -> Check:
    """Too many large rows, or one that is far too large, given their overall size."""
    from scipy.special import bdtrc, chdtrc, chdtri

    every = [x for x in _squares(residuals) if x.tails == Tails.NORMAL and x.values.any()]
    checks = []
    for squares in every:
        freedoms = np.ceil(squares.freedoms).astype(int)
        values = squares.values * squares.freedoms.sum() / squares.values.sum()
        limits = chdtri(np.arange(1, freedoms.max() + 1), _RARE)[freedoms - 1]
        count = int(np.sum(values > limits))
        of_count = bdtrc(count - 1, len(values), _RARE) if count else 1.0
        of_largest = len(values) * chdtrc(freedoms, values).min()
        which = f" in {squares.name}" * (len(every) > 1)
        finding = (
            f"outliers{which}: {count:,}, where {len(values) * _RARE:,.1f} are expected"
        )
        advice = (
            f"There are outliers{which}: give the sensor a noise with heavy tails, such as "
            "StudentT, and use AssumedDensity. Or give the filter "
            "limiter=fx.limiters.Huber()."
        )
        checks += [Check(float(p), finding, advice) for p in (of_count, of_largest)]
    if not checks:
        return Check(None, "the filter does not assume normal noise")
    return _least_of(checks)
