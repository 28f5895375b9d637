"""Work that the gaps in the readings let a run leave out.

A linear filter's covariance depends on the gaps, and not on the values. So where all paths
of a batch have the same gaps, it is worked out once. And a silent sensor needs no update.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._checks.host import numpy_if_known
from .._checks.precision import cast
from .._checks.tracing import concrete
from .._engine import compiled, from_shapes
from .._filters.gaussian.kalman import ExtendedKalman, Kalman
from .._model.maps import is_stacked
from .._model.model import Model
from .._model.sensors.clutter import Cluttered
from .._model.sensors.several import Sensors
from .._model.times import Times, one_row
from .._numerics.loops import anywhere
from .setup import Data
from .stages import Pattern

_T = TypeVar("_T")
_WORTHWHILE = 2**16  # Paths times rows. Under `jit`, sharing costs a second compilation.
# Each pattern of readings adds to the time to compile, which only a long run wins back.
_LONG = 2**17
_MOST_PATTERNS = 6
_RARE = 0.02


def sharing_covariances(run: Callable[[Any], _T], data: Data) -> _T:
    """`run(ys)` with one path's readings if all can share its covariance, else `run(None)`."""
    model = data.filter.model
    if (
        not isinstance(data.filter, Kalman | ExtendedKalman)
        or data.filter.gate is not None
        or data.own
        or data.policy is not None
        or not data.is_batch
        or len(data.ys) * len(data.times) < _WORTHWHILE
        or not from_shapes(_is_plainly_linear, (model, one_row(data.times)))
    ):
        return run(None)
    noise = model.sensor.noise
    is_exact = _is_exact(noise, np.ones(noise.shape or 1, data.ys.dtype))
    differs = _must_differ(is_exact, data.ys)
    if (known := concrete(differs)) is not None:
        return run(None if known else data.ys[0])
    first = jax.lax.stop_gradient(data.ys[0])
    return jax.lax.cond(anywhere(differs), lambda: run(None), lambda: run(first))


def usual_patterns(data: Data) -> tuple[Pattern, ...]:
    """In one long run that is mostly gaps, the sets of readings that come together most."""
    model = data.filter.model
    ys = concrete(data.ys) if data.ys.size >= _LONG else None
    if (
        ys is None
        or len(ys) > 1
        or not data.filter.is_gaussian
        or isinstance(model.sensor, Cluttered | Sensors)  # The last skips by itself.
    ):
        return ()
    seen = ~np.isnan(ys[0])
    if seen.mean() > 1 / 2:
        return ()
    patterns, counts = np.unique(np.packbits(seen, axis=1), axis=0, return_counts=True)
    common = np.sort(np.argsort(-counts)[:_MOST_PATTERNS])
    common = patterns[common[counts[common] > _RARE * len(seen)]]
    return tuple(
        map(tuple, np.unpackbits(common, 1, seen.shape[1]).astype(bool).tolist())
    )


def _is_plainly_linear(both: tuple[Model, Times]) -> bool:
    model, times = both
    model, sensor = cast(model, times.ts.dtype), model.sensor
    return (
        model.is_linear(times.input(0))
        and model.past is None
        and sensor.scale is None
        and not is_stacked(sensor.noise)
    )


@compiled
def _is_exact(noise: Any, ones: Array | np.ndarray) -> Bool[Array, ""]:
    noise = cast(noise, ones.dtype)
    variances = jnp.minimum(noise.variance, 1) * ones
    return jnp.any(noise.cov_factor(variances).triangular().weights == 0)


@numpy_if_known
def _must_differ(xp: ModuleType, is_exact: Array, ys: Array) -> Bool[Array, ""]:
    """An exact reading leaves a variance that is only rounding, and so depends on the mean."""
    gaps = xp.isnan(ys)
    return is_exact | xp.any(gaps != gaps[:1])
