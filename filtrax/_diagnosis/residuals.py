"""A filter's residuals on a common scale, with the rows of all its runs end to end."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks.arguments import check_type
from .._checks.errors import NumericalError, Result
from .._checks.tracing import concrete
from .._driver.assumptions import Assumption, Tails
from .._driver.estimate import (
    Estimate,
    assumptions_in,
    columns_by_sensor,
    nis_shares,
    standardised_in,
)
from .._driver.estimates import Estimates, padded_batches
from .._filters.standardised import SlotMoments

_MEDIAN_OF_NORMAL = 0.6745  # Of its absolute value.
_UNIT_LENGTH = (
    0.05  # Of its turns. A quaternion whose length errs by less was normalised.
)


class Residuals(NamedTuple):
    """Of N rows. All are 0 where a reading does not count."""

    raw: Float[np.ndarray, "N m"]  # NaN where there is only the standardised one.
    standard: Float[np.ndarray, "N m"]  # In the filter's own standard deviations.
    counts: Bool[np.ndarray, "N m"]
    nis: Float[np.ndarray, "N K"] | None  # In K shares, of these columns:
    shares: list[slice]
    in_nis: Bool[np.ndarray, "N m"]
    runs: Int[np.ndarray, " N"]
    names: list[str]
    sensors: tuple[Assumption, ...]
    tails: list[Tails]  # Of each reading.
    is_scaled: Bool[np.ndarray, " m"]  # Whether `standard` is by its own stated size.
    association: SlotMoments | None  # With arrays (N, m).

    @property
    def read(self) -> list[int]:
        """The readings that ever count."""
        return np.flatnonzero(self.counts.any(axis=0)).tolist()

    @property
    def is_cluttered(self) -> Bool[np.ndarray, " m"]:
        if self.association is None:
            return np.zeros(len(self.names), bool)
        return np.any(self.association.chance, axis=0)

    def of_rows(self, kept: Bool[np.ndarray, " N"]) -> "Residuals":
        names = ("raw", "standard", "counts", "nis", "in_nis", "runs")
        cut = {k: x[kept] for k in names if (x := getattr(self, k)) is not None}
        association = self.association and SlotMoments(
            *(x[kept] for x in self.association)
        )
        return self._replace(**cut, association=association)


def residuals_of(
    estimate: Estimate | Estimates, names: Sequence[str] | None = None
) -> Residuals:
    batches = padded_batches(estimate) if isinstance(estimate, Estimates) else (estimate,)
    first = batches[0]
    check_type(first, Estimate, "estimate", "what fx.run or fx.smooth returns")
    known = standardised_in(first)
    if first.innovation is None and known is None:
        raise ValueError(
            "This estimate has no innovations. They need a Sampled or Continuous sensor, "
            "in clutter or not, and a filter that predicts its readings, such as "
            "ExtendedKalman."
        )
    if concrete(first.seen) is None:
        raise TypeError(
            "Residuals need numbers. Look at them outside jit, vmap and grad."
        )

    def rows(pick: Callable[[Estimate], Array | None]) -> np.ndarray:
        parts = [np.asarray(pick(x)) for x in batches]
        lead = first.seen.ndim - 1
        whole = np.concatenate([x.reshape(-1, *x.shape[lead:]) for x in parts])
        return whole if whole.dtype == bool else whole.astype(float)

    seen = rows(lambda x: x.seen)
    m = seen.shape[1]
    lengths = [[x.seen.shape[-2]] * x.result.size for x in batches]
    lengths = np.concatenate(lengths)
    raw = np.full(seen.shape, np.nan)
    if first.innovation is not None:
        raw = rows(lambda x: x.innovation)
    nis = None if first.nis is None else rows(lambda x: x.nis)
    counts = seen & np.isfinite(raw)
    standard = np.full(seen.shape, np.nan)
    in_nis = counts.copy()
    association = None
    if known is not None:
        standard = rows(lambda x: standardised_in(x).residuals)  # type: ignore[union-attr]
        in_nis &= rows(lambda x: standardised_in(x).in_nis)  # type: ignore[union-attr]
        # A reading of what was wholly unknown, or known exactly, says nothing.
        counts &= (standard != 0) | in_nis
    elif nis is not None:
        counts &= ((nis > 0) | ~(counts & (raw != 0)).any(axis=1))[:, None]
        in_nis &= counts
    if known is not None and known.association is not None:
        association = SlotMoments(
            *(rows(lambda x, k=k: standardised_in(x).association[k]) for k in range(3))  # type: ignore[union-attr,index]
        )
        counts |= np.asarray(association.chance) > 0
    has_variance = in_nis.any(axis=0)
    if nis is not None:
        in_nis &= np.isfinite(nis)[:, None]
        nis = np.where(in_nis.any(axis=1), nis, 0)
    is_scaled = (np.isfinite(standard) | ~counts).all(axis=0)
    raw = np.where(counts, raw, 0)
    standard = np.where(counts, standard, 0)
    if not is_scaled.all():
        standard = np.where(is_scaled, standard, _by_usual_size(np.nan_to_num(raw), nis))
        is_scaled |= nis is not None and counts.sum(axis=1).max() == 1
    sensors = assumptions_in(first) or (
        Assumption(range(m), Tails(not first.assumes_normal), (), None),
    )
    tails = [own.tails for own in sensors for _ in own.columns]
    shares = [slice(0, m)]
    if nis_shares(first) is not None:
        shares = list(columns_by_sensor(first).values())
        nis = rows(nis_shares)
    found = Residuals(
        raw=raw,
        standard=standard,
        counts=counts,
        nis=None if nis is None else nis.reshape(len(seen), -1),
        shares=shares,
        in_nis=in_nis,
        runs=np.repeat(np.arange(len(lengths)), lengths),
        names=_names(first, names, m),
        sensors=sensors,
        tails=tails,
        is_scaled=is_scaled,
        association=association,
    )
    for j in np.flatnonzero(~has_variance & ~found.is_cluttered):
        tails[j] = tails[j] and Tails.UNBOUNDED
    return found if known is None else _with_quaternions(found)


def _by_usual_size(raw: np.ndarray, nis: np.ndarray | None) -> np.ndarray:
    """For a filter that states no variance of each reading. A row's length is sqrt(NIS)."""
    usual = [np.median(abs(x[x != 0])) if x.any() else 1 for x in raw.T]
    standard = raw / np.array(usual) * _MEDIAN_OF_NORMAL
    if nis is None:
        return standard
    squares = np.sum(standard**2, axis=1)
    return standard * np.sqrt(nis / np.where(squares > 0, squares, 1))[:, None]


def _with_quaternions(found: Residuals) -> Residuals:
    """A reading of unit length has three degrees of freedom, and a simulated one four."""
    for start in (k for own in found.sensors for k in own.quaternions):
        turns, length = np.split(found.standard[:, start : start + 4], [3], axis=1)
        if np.mean(length**2) < _UNIT_LENGTH**2 * np.mean(turns**2):
            found.in_nis[:, start + 3] = False
        found.counts[:, start + 3] = False
        found.standard[:, start + 3] = 0
        found.raw[:, start : start + 4] = np.nan
        found.is_scaled[start : start + 4] = False
    return found


def _names(estimate: Estimate, given: Sequence[str] | None, m: int) -> list[str]:
    if given is not None:
        if len(given) != m:
            raise ValueError(f"names must label all {m} readings; got {list(given)}.")
        return list(given)
    named = [
        name if at.stop - at.start == 1 else f"{name}[{j}]"
        for name, at in columns_by_sensor(estimate).items()
        for j in range(at.stop - at.start)
    ]
    return named or [f"reading {j}" for j in range(m)]


def check_succeeded(estimate: Estimate | Estimates) -> None:
    where = ""
    if isinstance(estimate, Estimates):
        if not (failed := estimate.failed):
            return
        where = f" of track {failed[0]!r}"
        estimate = estimate[failed[0]]
    codes = np.ravel(estimate.result)
    if codes.any():
        path = int(np.argmax(codes != 0))
        raise NumericalError(
            f"The filter failed at row {np.ravel(estimate.failed_at)[path]}{where}, so there "
            f"is nothing to diagnose: {Result(int(codes[path])).advice}"
        )
