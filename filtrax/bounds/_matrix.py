"""The bounds of a cone of matrices, whose equations are in `_cones/inclusion.py`."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.errors import require, warn
from .._checks.host import numpy_if_known
from .._checks.tracing import concrete
from .._cones.cone import Cone, is_scalar
from .._cones.inclusion import Gain, Inclusion, Square, inclusion_at
from .._engine import compiled
from .._model.maps import as_map
from .._model.model import Model
from .._model.times import Times
from ..gains import AbstractGain, Bounding, Scheduled, Table
from ..gains._base import GainLike, is_of_time_alone, shaped
from ._equations import over_rows

Curve = Float[Array, "T n n"]
_REMEDY = (
    "Narrow it, try Cone(factors=), or check that the readings see every unstable state."
)


@compiled
def upper(model: Model, cone: Cone, times: Times) -> Curve:
    def rate(t: Array, u: Array | None, p: Square) -> Square:
        return inclusion_at(model, cone, t, u).best_rate(p)

    return over_rows(rate, model.prior.cov, times)


@compiled
def lower(model: Model, cone: Cone, times: Times) -> Curve:
    def rate(t: Array, u: Array | None, p: Square) -> Square:
        return inclusion_at(model, cone, t, u).lower_rate(p)

    def holds(row: Array) -> Array:
        return inclusion_at(model, cone, times.ts[row], times.input(row)).has_lower_bound

    curve = over_rows(rate, model.prior.cov, times)
    is_void = ~jax.vmap(holds)(jnp.arange(len(times))) | ~jnp.isfinite(curve).all((1, 2))
    # Zero is a lower bound too.
    curve = jnp.where(jnp.cumsum(is_void)[:, None, None] > 0, 0, curve)
    return curve.at[0].set(model.prior.cov)


class GainRange(NamedTuple):
    """Two gains that depend on time alone, between which a filter's gain stays."""

    low: GainLike
    high: GainLike | None  # `None` for a gain that is known exactly.


def as_range(gain: GainLike) -> GainRange:
    if not isinstance(gain, tuple):
        return GainRange(_of_time(gain), None)
    if len(gain) != 2 or any(isinstance(x, tuple) for x in gain):
        raise ValueError(
            "A tuple stands for a gain's range (low, high). Give a matrix as a list or an array."
        )
    return GainRange(*map(_of_time, gain))


def _of_time(gain: GainLike) -> GainLike:
    start = _unscheduled(gain)
    if isinstance(start, Table) or (
        isinstance(start, Bounding) and not is_scalar(start.cone)
    ):
        return gain
    if isinstance(start, AbstractGain) or (
        callable(start) and not is_of_time_alone(start)
    ):
        raise TypeError(
            "The range of this gain is not known in advance. Give a function of t alone, "
            "or a pair (low, high) of matrices or such functions."
        )
    return gain if isinstance(gain, AbstractGain) else as_map(gain, "gain")


def _unscheduled(gain: GainLike | None) -> GainLike | None:
    return _unscheduled(gain.start) if isinstance(gain, Scheduled) else gain


@compiled
def for_gain(model: Model, cone: Cone, times: Times, gains: GainRange) -> Curve:
    ends = [x for x in gains if x is not None]
    # A bounding gain follows a P of its own, which is integrated alongside.
    cones = [x.cone for x in map(_unscheduled, ends) if isinstance(x, Bounding)]

    def rate(t: Array, u: Array | None, ps: Float[Array, "k n n"]) -> Array:
        p, *own_ps = ps
        inclusion = inclusion_at(model, cone, t, u)
        owns = [
            (inclusion_at(model, x, t, u), p) for x, p in zip(cones, own_ps, strict=True)
        ]
        bounding = (Inclusion.best_gain(*own)[0] for own in owns)

        def value(gain: GainLike) -> Gain:
            if isinstance(gain, Scheduled):
                return gain._modulated(value(gain.start), t, model.prior.mean)  # noqa: SLF001
            if isinstance(gain, Bounding):
                return next(bounding)
            given = gain(t) if callable(gain) else gain
            return shaped(given, inclusion.sensor.T.shape, t.dtype)  # type: ignore[arg-type]

        values = [value(x) for x in ends]
        centre = (values[0] + values[-1]) / 2
        moved = inclusion.rate(p, centre, jnp.abs(values[-1] - values[0]) / 2)
        return jnp.stack([moved, *(Inclusion.best_rate(*own) for own in owns)])

    start = jnp.stack([model.prior.cov] * (1 + len(cones)))
    return over_rows(rate, start, times)[:, 0]


def require_finite(bound: Curve, under: str = "") -> Curve:
    message = (
        f"The cone is too wide for a finite bound{under}. {_REMEDY} Check too that the model "
        "and the cone are finite, that the factors are positive, and that the sensor has noise."
    )
    return require(bound, _is_finite(bound), message)


def vetted(bound: Curve, times: Times, under: str = "") -> Curve:
    """Refuse a bound that has overflowed, and warn of one that is on its way."""
    bound = require_finite(bound, under)
    known = concrete(bound)
    dts = concrete(times.dts)
    if known is not None and dts is not None and _diverges(known, np.cumsum(dts)):
        warn(
            f"The bound is growing exponentially, so the cone is too wide for it to stay "
            f"finite{under}. {_REMEDY}"
        )
    return bound


@numpy_if_known
def _is_finite(xp: ModuleType, bound: Curve) -> Array:
    return xp.isfinite(bound)


def _diverges(bound: np.ndarray, elapsed: np.ndarray) -> bool:
    """Whether a variance has grown tenfold, at a relative rate that does not fade.

    Under any power of time, the last third's growth is 0.58 of the middle third's.
    """
    variances = np.diagonal(bound, axis1=1, axis2=2).astype(float)
    logs = np.log(np.maximum(variances, np.finfo(float).tiny))
    thirds = elapsed[-1] * np.array([1, 2, 3]) / 3
    middle, last = np.diff([np.interp(thirds, elapsed, x) for x in logs.T]).T
    return bool(
        np.any((middle + last > np.log(10)) & (last > 0.8 * middle) & (middle > 0.5))
    )
