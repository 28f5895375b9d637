"""The gain of the Kalman-Bucy filter, and of its form with a limiter."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.errors import require
from .._checks.precision import cast, full_precision
from .._checks.tracing import depends_on
from .._data.times import TimesLike, as_times, dtype_for
from .._engine import compiled
from .._model.maps import apply
from .._model.model import Model
from .._model.sensors.additive import Continuous
from .._model.signals.gaussian import SDE
from ..limiters import AbstractLimiter
from ..noise._measured import Measured
from ..riccati import solve_continuous_are
from ..riccati._differential import integrate
from ._tunable import Table


@full_precision
def kalman_bucy(
    model: Model, ts: TimesLike = None, *, limiter: AbstractLimiter | None = None
) -> Table | Float[Array, "n m"]:
    """The gain K = (P Hᵀ + S) R⁻¹, where P' = A P + P Aᵀ + G Gᵀ - K R Kᵀ.

    S is the model's `cross_cov`, or zero.

    With a limiter, R⁻¹ is the information that the limiter extracts, and the gain is
    scaled to suit it. For the score that gives P Hᵀ, so `GainFilter(model, gain, Score())`
    is equation (2.2) of Chigansky, Liptser and Bobrovsky (2001).

    Args:
        model: A linear SDE with a linear `Continuous` sensor, and no inputs.
        ts: The times (T,) at which to solve for P(t). Leave out for P's limit.
        limiter: The one that the filter will use.

    Returns:
        A `Table` with values (T, n, m), or without `ts` one matrix (n, m).
    """
    model.count_readings(None)
    continuous = isinstance(model.signal, SDE) and isinstance(model.sensor, Continuous)
    if model.past is not None:
        raise ValueError(
            "With past=, the gain depends on the readings, so kalman_bucy cannot give it in "
            "advance. Use Kalman."
        )
    if not continuous or not model.is_linear(None) or model.sensor.scale is not None:
        raise ValueError(
            "kalman_bucy needs a linear SDE and a linear Continuous sensor of constant "
            "noise. For other models use a filter that carries a covariance."
        )
    if ts is not None:
        model.prior.check_proper("kalman_bucy over time")
    mean = model.prior.mean
    start = jnp.zeros((), mean.dtype)
    if depends_on(lambda x: model.signal.noise_factor(start, x, None), mean):
        raise ValueError(
            "kalman_bucy needs a diffusion that does not depend on the state. Use Kalman."
        )
    dtype = dtype_for(model, ts)
    model, limiter = cast((model, limiter), dtype)
    precision, scaling = _weights(model, limiter)
    message = "The noise has no finite variance. Pass limiter=fx.limiters.Score()."
    precision = require(precision, jnp.diag(precision) > 0, message, ValueError)
    if ts is None:
        if depends_on(lambda t: _matrices(model, t), jnp.zeros((), dtype)):
            raise ValueError(
                "This model varies with time, so its gain has no limit to solve for. Pass ts."
            )
        a, h, density = _matrices(model, jnp.zeros((), dtype))
        noise = jnp.linalg.inv(precision)
        p = solve_continuous_are(a.T, h.T, density, noise, s=model.cross_cov)
        return _with_innovation(model, p, h) @ scaling
    ts = jnp.asarray(as_times(ts, None, dtype, distinct=True).ts)
    gains = _over_time(model, ts, precision) @ scaling
    message = "The Riccati equation could not be integrated. Check the model's scales."
    return Table(ts, require(gains, jnp.isfinite(gains), message))


def _weights(model: Model, limiter: AbstractLimiter | None) -> tuple[Array, Array]:
    """R⁻¹, and the matrix that turns P Hᵀ + S into the gain."""
    noise = model.sensor.noise
    ones = jnp.ones(model.count_readings(None), model.prior.mean.dtype)
    if limiter is None:
        precision = jnp.linalg.inv(noise.cov_factor(noise.variance * ones).matrix)
        return precision, precision
    _, gain, information = limiter.calibrate(Measured(noise))
    return jnp.diag(information * ones), jnp.diag(gain * ones)


def _matrices(model: Model, t: Array) -> tuple[Array, Array, Array]:
    x = model.prior.mean
    a, h = (
        jax.jacfwd(lambda x, f=function: apply(f, t, x, None))(x)
        for function in (model.signal.function, model.sensor.function)
    )
    return a, h, model.signal.noise_factor(t, x, None).matrix


def _with_innovation(model: Model, p: Array, h: Array) -> Float[Array, "n m"]:
    """P Hᵀ + S."""
    return p @ h.T if model.cross_cov is None else p @ h.T + model.cross_cov


@compiled
def _over_time(model: Model, ts: Array, precision: Array) -> Float[Array, "T n m"]:
    """P Hᵀ + S at each time."""

    def rate(t: Array, p: Array) -> Array:
        a, h, density = _matrices(model, t)
        # As a half plus its transpose, the rate is symmetric to the last bit.
        cross = _with_innovation(model, p, h)
        half = a @ p - cross @ precision @ cross.T / 2
        return half + half.T + density

    ps = integrate(rate, model.prior.cov, ts)
    return jax.vmap(lambda t, p: _with_innovation(model, p, _matrices(model, t)[1]))(
        ts, ps
    )
