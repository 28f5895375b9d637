"""A filter's innovations, on a common scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._checks.arguments import check_type
from .._checks.errors import NumericalError, Result
from .._checks.tracing import concrete
from .._driver.estimate import Estimate

_MEDIAN_OF_NORMAL = 0.6745  # Of its absolute value.


class Residuals(NamedTuple):
    """Of B runs. All are 0 where a reading does not count."""

    raw: Float[np.ndarray, "B T m"]
    standard: Float[np.ndarray, "B T m"]  # In the filter's own standard deviations.
    nis: Float[np.ndarray, "B T"] | None
    counts: Bool[np.ndarray, "B T m"]
    names: list[str]


def residuals_of(estimate: Estimate, names: Sequence[str] | None = None) -> Residuals:
    """Each row of `standard` has the length sqrt(NIS).

    That is exact for a row with one reading. With several, each is first divided by its
    usual size over the run.
    """
    check_type(estimate, Estimate, "estimate", "what fx.run or fx.smooth returns")
    if estimate.innovation is None:
        raise ValueError(
            "This estimate has no innovations, which need a Sampled or Continuous sensor "
            "and a filter that predicts its readings, such as ExtendedKalman."
        )
    if (raw := concrete(estimate.innovation)) is None:
        raise TypeError(
            "Residuals need numbers. Look at them outside jit, vmap and grad."
        )
    m = raw.shape[-1]
    names = [f"reading {j}" for j in range(m)] if names is None else list(names)
    if len(names) != m:
        raise ValueError(f"names must label all {m} readings; got {names}.")
    shape = (-1, *raw.shape[-2:])
    raw = raw.astype(float).reshape(shape)
    counts = np.array(estimate.seen).reshape(shape)
    counts &= np.isfinite(raw)
    nis = (
        None if estimate.nis is None else np.array(estimate.nis, float).reshape(shape[:2])
    )
    if nis is not None:
        # A reading of a state that was wholly unknown has a NIS of 0, and says nothing.
        counts &= ((nis > 0) | ~raw.any(axis=-1))[..., None] & np.isfinite(nis)[..., None]
        nis = np.where(counts.any(axis=-1), nis, 0)
    raw = np.where(counts, raw, 0)
    usual = [np.median(abs(x[x != 0])) if x.any() else 1 for x in np.moveaxis(raw, -1, 0)]
    standard = raw / np.array(usual) * _MEDIAN_OF_NORMAL
    if nis is not None:
        squares = np.sum(standard**2, axis=-1)
        standard *= np.sqrt(nis / np.where(squares > 0, squares, 1))[..., None]
    return Residuals(raw, standard, nis, counts, names)


def check_succeeded(estimate: Estimate) -> None:
    codes = np.ravel(estimate.result)
    if codes.any():
        path = int(np.argmax(codes != 0))
        raise NumericalError(
            f"The filter failed at row {np.ravel(estimate.failed_at)[path]}, so there is "
            f"nothing to diagnose: {Result(int(codes[path])).advice}"
        )
