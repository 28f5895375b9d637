"""The checks on a model's `cross_cov`. `signals.correlated` takes the step."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array, reshaped
from .._checks.tracing import concrete
from ..noise import Normal
from .sensors.additive import AbstractAdditive
from .sensors.base import AbstractSensor
from .signals.base import AbstractSignal
from .signals.gaussian import SDE, Discrete


def as_cross_cov(value: ArrayLike, d: int) -> Float[Array, "d m"]:
    """A vector is the one row of a scalar state, or else the column of one reading."""
    given = as_array(value, "cross_cov", 2)
    if given.ndim < 2 and (d == 1 or given.size == d):
        given = reshaped(given, (d, given.size // d))
    if given.ndim < 2 or len(given) != d:
        raise ValueError(
            f"cross_cov must have a row for each of the {d} states and a column for each "
            f"reading; got shape {given.shape}."
        )
    return given


def check_cross_cov(
    cross_cov: Float[Array, "d m"], signal: AbstractSignal, sensor: AbstractSensor
) -> None:
    if not isinstance(sensor, AbstractAdditive):
        raise ValueError(
            "cross_cov needs readings that are a function of the state plus noise: a "
            f"Sampled or a Continuous sensor; got a {type(sensor).__name__}."
        )
    if sensor.reads_increments and not isinstance(signal, SDE):
        raise ValueError(
            "Under a Continuous sensor cross_cov is per unit of time, so the signal must "
            "be an SDE. Otherwise use a Sampled sensor."
        )
    q = _process_cov(signal, sensor, len(cross_cov))
    r = _reading_cov(sensor, cross_cov.shape[1])
    s = concrete(cross_cov)
    if q is None or r is None or s is None:
        return  # The run fails if the correlation proves impossible.
    joint = np.block([[q, s], [s.T, r]])
    scales = np.sqrt(np.diag(joint))
    scales = np.where(scales == 0, 1, scales)
    if np.linalg.eigvalsh(joint / np.outer(scales, scales))[0] < -1e-5:
        raise ValueError(
            "cross_cov is too large: with the process noise Q and the reading noise R, "
            "[[Q, S], [Sᵀ, R]] is no covariance. Make S smaller, or the noises larger."
        )


def _process_cov(
    signal: AbstractSignal, sensor: AbstractSensor, d: int
) -> np.ndarray | None:
    """Q, where it is one known matrix in the units of `cross_cov`."""
    if isinstance(signal, Discrete):
        return _square(signal.cov, d)
    if isinstance(signal, SDE) and sensor.reads_increments:
        root = _square(signal.diffusion, d)
        return None if root is None else root @ root.T
    return None


def _reading_cov(sensor: AbstractAdditive, m: int) -> np.ndarray | None:
    noise = sensor.noise
    if not isinstance(noise, Normal) or sensor.scale is not None:
        return None
    if noise.cov is not None:
        return _square(noise.cov, m)
    root = _square(noise.scale, m)
    return None if root is None else root**2


def _square(part: object, size: int) -> np.ndarray | None:
    """A constant number, diagonal or matrix, as a matrix with `size` rows."""
    known = None if callable(part) else concrete(part)
    if known is None or known.ndim > 2 or known.shape[:1] not in ((), (size,)):
        return None
    return known if known.ndim == 2 else np.eye(size) * known
