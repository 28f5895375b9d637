"""The scalar model dx = f dt + σ dw, dy = h dt + ρ dv that the cone theory is about.

The theory's guarantees are false if the model's slopes leave the cone. That cannot be
proved of a function, so the slopes are sampled on a grid of states and times, and a cone
that is seen to be wrong is refused.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.errors import require
from .._checks.tracing import concrete, depends_on
from .._engine import compiled
from .._model.maps import Map, apply, stack_lengths
from .._model.model import Model, has_history
from .._model.sensors.additive import Continuous
from .._model.signals.gaussian import SDE
from .._model.times import Times
from .._numerics.jumps import JUMP, jumps_between
from ..noise import Normal
from .cone import MIXED_SIGNS, Cone, limits_at

_CHECKED_TIMES = 97
_CHECKED_STATES = 257
VISIBLE = 1e-3  # A slope further outside the cone than this, relatively, is refused.


def check_diffusion(model: Model, user: str, u: Array | None = None) -> None:
    """Refuse a model, of any size, that is not a diffusion read in white noise."""
    x = model.prior.mean
    t = jnp.zeros((), x.dtype)
    if model.past is None:
        model.count_readings(u)  # It explains a wrong shape, or a missing input.
    # Each is asked only once those before it hold, since it may rely on them.
    needs = {
        "an SDE signal": lambda: isinstance(model.signal, SDE),
        "a Gaussian prior and no jumps": lambda: model.is_driven_by_gaussians,
        "a Continuous sensor": lambda: isinstance(model.sensor, Continuous),
        "a model without cross_cov= or past=": lambda: not has_history(model),
        "Normal noise": lambda: isinstance(model.sensor.noise, Normal),
        "a sensor that never misses": lambda: not model.leaves_gaps,
        "a flat space and a prior of finite variance": lambda: (
            model.space.angles is not None and model.prior.diffuse is None
        ),
        "reading noise that does not depend on the state": lambda: (
            not model.sensor.scale_takes_state
        ),
        "functions of t in place of stacked matrices": lambda: (
            not (stack_lengths(model.signal) or stack_lengths(model.sensor))
        ),
        "a diffusion that does not depend on the state": lambda: (
            not depends_on(lambda x: model.signal.noise_factor(t, x, u), x)
        ),
    }
    for need, met in needs.items():
        if not met():
            raise ValueError(
                f"{user} needs {need}. For other models use ExtendedKalman or TwoStep, "
                "and bounds.optimal."
            )


def has_one_of_each(model: Model, u: Array | None) -> bool:
    return model.size == model.count_readings(u) == 1


def check_scalar(model: Model, user: str, u: Array | None = None) -> None:
    check_diffusion(model, user, u)
    if not has_one_of_each(model, u):
        raise ValueError(
            f"{user} needs one state and one reading. For other models use ExtendedKalman "
            "or TwoStep, and bounds.cone or bounds.optimal."
        )


def densities(model: Model, t: Array, u: Array | None) -> tuple[Array, Array]:
    """σ² and ρ²."""
    sensor = model.sensor
    reading = sensor.noise.variance * sensor.scale_at(t, model.prior.mean, u) ** 2
    process = model.signal.noise_factor(t, model.prior.mean, u).variances[0]
    return process, reading.reshape(())


def slope(function: Map, t: Array, x: Float[Array, ""], u: Array | None) -> Array:
    """The derivative of a scalar drift or sensor."""
    return jax.jvp(lambda x: apply(function, t, x[None], u)[0], (x,), (x * 0 + 1,))[1]


def slope_range(
    model: Model, times: Times, row: Array, states: Array
) -> Float[Array, "2 2"]:
    """The least and the greatest slope over the states, of the drift and of the sensor."""
    t = times.ts[row]
    u = times.input(row)
    functions = (model.signal.function, model.sensor.function)
    slopes = jnp.stack(
        [jax.vmap(lambda x, f=f: slope(f, t, x, u))(states) for f in functions]
    )
    # What is steep between two states shows in the chord.
    values = jnp.stack(
        [jax.vmap(lambda x, f=f: apply(f, t, x[None], u)[0])(states) for f in functions]
    )
    gaps = jnp.diff(states)[None]
    rounding = 8 * jnp.finfo(t.dtype).eps * jnp.max(jnp.abs(values), axis=1)[:, None]
    chords = jnp.clip(
        slopes[:, 1:],
        (jnp.diff(values) - rounding) / gaps,
        (jnp.diff(values) + rounding) / gaps,
    )
    slopes = jnp.concatenate([slopes, chords], axis=1)
    return jnp.stack([jnp.nanmin(slopes, 1), jnp.nanmax(slopes, 1)], axis=1)


@compiled
def jumps_in(model: Model, times: Times, low: Array, high: Array) -> Array:
    """Whether the drift or the sensor jumps between these states."""
    states = jnp.linspace(low, high, _CHECKED_STATES)[:, None]

    def at(row: Array) -> Array:
        t = times.ts[row]
        u = times.input(row)
        functions = (model.signal.function, model.sensor.function)
        return jumps_between(
            lambda x: jnp.concatenate([apply(f, t, x, u) for f in functions]), states
        )

    return jnp.any(jax.lax.map(at, checked_rows(times)))


def checked_rows(times: Times) -> Array:
    rows = np.linspace(0, len(times) - 1, _CHECKED_TIMES).astype(int)
    return jnp.asarray(np.unique(rows))


@compiled
def _excesses(model: Model, cone: Cone, times: Times) -> tuple[Array, ...]:
    """The times, the limits, the extreme slopes that the model takes, and any jump."""
    rows = checked_rows(times)
    start = times.ts[0]
    if cone.region is None:
        wander = densities(model, start, times.input(0))[0] * jnp.sum(times.dts)
        reach = 6 * jnp.sqrt(model.prior.cov[0, 0] + wander)
        low = model.prior.mean[0] - reach
        high = model.prior.mean[0] + reach
    else:
        low, high = limits_at(cone.region, start)
    states = jnp.linspace(low, high, _CHECKED_STATES)

    limits = jax.vmap(lambda t: jnp.stack(cone.at(t)).reshape(2, 2))(times.ts[rows])
    found = jax.vmap(lambda row: slope_range(model, times, row, states))(rows)
    return times.ts[rows], limits, found, jumps_in(model, times, low, high)


def check_numbers(model: Model, cone: Cone, times: Times) -> Times:
    """Refuse a cone that is malformed or that the model leaves. Use the times returned."""
    ts, limits, found, jumps = jax.lax.stop_gradient(_excesses(model, cone, times))
    times = require(times, ~jumps, JUMP, ValueError)
    known = concrete((limits, found))
    if known is not None:
        _explain(np.asarray(ts), *known)
        return times
    # Under `jit` the values are hidden, so the check runs with the computation.
    valid = ~jnp.any(_outside(limits, found))
    valid &= jnp.all(limits[:, 1, 0] * limits[:, 1, 1] >= 0)
    message = "The model's slopes leave the cone. Call this outside jit for details."
    return require(times, valid, message)


def _outside(limits: Array | np.ndarray, found: Array | np.ndarray) -> Array | np.ndarray:
    slack = VISIBLE * abs(limits).max(axis=-1) + 1e-7
    low = limits[..., 0] - slack
    high = limits[..., 1] + slack
    return (found[..., 0] < low) | (found[..., 1] > high)


def _explain(ts: np.ndarray, limits: np.ndarray, found: np.ndarray) -> None:
    parts = ("drift", "sensor")
    for row, part in np.argwhere(~(limits[..., 0] <= limits[..., 1])):
        low, high = limits[row, part]
        raise ValueError(
            f"The cone's {parts[part]} has low = {low:g} above high = {high:g} at "
            f"t = {ts[row]:g}. Give the limits as (low, high)."
        )
    if (limits[:, 1].prod(axis=1) < 0).any():
        raise ValueError(MIXED_SIGNS)
    for row, part in np.argwhere(_outside(limits, found)):
        raise ValueError(
            "The model violates the cone: at t = {:g} the {}'s slope runs from {:.4g} "
            "to {:.4g}, outside [{:.4g}, {:.4g}]. Widen the cone, find one with "
            "bounds.estimate_cone, or say where it holds with Cone(region=).".format(
                ts[row], parts[part], *found[row, part], *limits[row, part]
            )
        )
