"""A filter's innovations, on a common scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._checks.arguments import check_type
from .._checks.errors import NumericalError, Result
from .._checks.tracing import concrete
from .._driver.estimate import Estimate, columns_by_sensor

_MEDIAN_OF_NORMAL = 0.6745  # Of its absolute value.


class Residuals(NamedTuple):
    """Of B runs. All are 0 where a reading does not count."""

    raw: Float[np.ndarray, "B T m"]
    standard: Float[np.ndarray, "B T m"]  # In the filter's own standard deviations.
    nis: Float[np.ndarray, "B T"] | None
    counts: Bool[np.ndarray, "B T m"]
    names: list[str]
    # Those of each member of `Sensors`, if the filter gives each a share of its NIS.
    by_sensor: tuple["Residuals", ...] = ()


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
    names = _names_in(estimate, m) if names is None else list(names)
    if len(names) != m:
        raise ValueError(f"names must label all {m} readings; got {names}.")
    if estimate._nis_by_sensor is not None:  # noqa: SLF001
        columns = columns_by_sensor(estimate).items()
        each = [residuals_of(estimate.of_sensor(k), names[at]) for k, at in columns]
        return _side_by_side(each)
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


def _names_in(estimate: Estimate, m: int) -> list[str]:
    named = [
        name if at.stop - at.start == 1 else f"{name}[{j}]"
        for name, at in columns_by_sensor(estimate).items()
        for j in range(at.stop - at.start)
    ]
    return named or [f"reading {j}" for j in range(m)]


def _side_by_side(each: Sequence[Residuals]) -> Residuals:
    return Residuals(
        raw=np.concatenate([own.raw for own in each], axis=-1),
        standard=np.concatenate([own.standard for own in each], axis=-1),
        nis=np.sum([own.nis for own in each], axis=0),  # type: ignore[arg-type]
        counts=np.concatenate([own.counts for own in each], axis=-1),
        names=[name for own in each for name in own.names],
        by_sensor=tuple(own for own in each if own.counts.any()),
    )


def check_succeeded(estimate: Estimate) -> None:
    codes = np.ravel(estimate.result)
    if codes.any():
        path = int(np.argmax(codes != 0))
        raise NumericalError(
            f"The filter failed at row {np.ravel(estimate.failed_at)[path]}, so there is "
            f"nothing to diagnose: {Result(int(codes[path])).advice}"
        )
