"""What a filter expects its sensor to read."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._filters.base import AbstractFilter, State, belief_of
from .._filters.fitting import Linearising
from .._model.times import Step
from .._numerics.angles import wrap
from .._numerics.factor import AbstractFactor, Diagonal
from ..laws import Local


def expected_reading(
    filter: AbstractFilter, predicted: State, step: Step
) -> tuple[Float[Array, " m"], Float[Array, "m m"] | None]:
    """The mean and covariance of the row that the sensor would give."""
    sensor = filter.model.sensor
    step = dataclasses.replace(step, seen=jnp.ones_like(step.seen))
    exposure = 1.0 if sensor.exposure(step) is None else sensor.exposure(step)
    step = dataclasses.replace(step, dt=jnp.where(step.dt == 0, 1, step.dt))
    mean, cov = filter.expected_function(predicted, step)
    mean = wrap((mean + sensor.bias(predicted.mean, step)) * exposure, sensor.angles)
    if cov is None:
        return mean, None

    def noise(x: Array) -> AbstractFactor:
        return sensor.noise_factor(x, step)

    added = Linearising(filter.model, Local(), step.u).noise(
        noise, predicted.mean, belief_of(predicted).factor
    )
    # Infinite variances times the zeros beside them would give NaN.
    added = jnp.diag(added.variances) if isinstance(added, Diagonal) else added.matrix
    return mean, jnp.where(exposure == 0, 0, (cov + added) * exposure**2)
