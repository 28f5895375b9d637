"""What a filter expects its sensor to read."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._filters.base import AbstractFilter, State, belief_of
from .._filters.fitting import Linearising
from .._filters.gaussian.imm import InteractingModels, members_of
from .._filters.recurrent import Recurrent, unwrapped
from .._model.maps import with_fields
from .._model.model import Model
from .._model.sensors.additive import AbstractAdditive
from .._model.sensors.base import AbstractSensor
from .._model.sensors.several import (
    MixedSensors,
    Share,
    additive_among,
    as_one,
    shares_of,
)
from .._model.times import Step, member_step
from .._numerics.angles import wrap
from .._numerics.blocks import from_blocks, from_pieces
from .._numerics.factor import AbstractFactor, Diagonal
from ..laws import Local


def can_expect(sensor: AbstractSensor) -> bool:
    """Whether some reading is a function of the state plus noise."""
    if isinstance(sensor, MixedSensors):
        return bool(additive_among(shares_of(sensor)))
    return isinstance(sensor, AbstractAdditive)


def expected_reading(
    filter: AbstractFilter, predicted: State, step: Step
) -> tuple[Float[Array, " m"], Float[Array, "m m"] | None]:
    """The mean and covariance of the row that the sensor would give."""
    if isinstance(filter, Recurrent):
        return expected_reading(filter.filter, unwrapped(predicted), step)
    sensor = filter.model.sensor
    if isinstance(sensor, MixedSensors):
        return _of_some(filter, predicted, step)
    if isinstance(filter, InteractingModels) and all(
        can_expect(member.model.sensor) for member in filter.filters
    ):
        return _of_bank(filter, predicted, step)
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


def _of_bank(
    bank: InteractingModels, predicted: State, step: Step
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The moments of the mixture, since each model may have a sensor of its own."""
    states, weights = members_of(predicted)
    steps = [member_step(step, j) for j in range(len(states))]
    means, covs = zip(*map(expected_reading, bank.filters, states, steps), strict=True)
    angles = bank.model.sensor.angles
    offsets = jnp.stack([wrap(mean - means[0], angles) for mean in means])
    offset = weights @ offsets
    apart = offsets - offset[None]
    each = jnp.stack(covs) + apart[:, :, None] * apart[:, None]
    # A model that is ruled out may have noise of infinite variance.
    each = jnp.where(weights[:, None, None] > 0, each, 0)
    return wrap(means[0] + offset, angles), jnp.sum(weights[:, None, None] * each, axis=0)


def _of_some(
    filter: AbstractFilter, predicted: State, step: Step
) -> tuple[Float[Array, " m"], Float[Array, "m m"] | None]:
    """Of the members of `Sensors` that have residuals, with NaN for the others."""

    def share_of(model: Model) -> Share:
        return as_one(additive_among(shares_of(model.sensor)))

    def narrowed(node: object) -> object:
        is_model = isinstance(node, Model)
        return with_fields(node, sensor=share_of(node).sensor) if is_model else node

    own = share_of(filter.model)
    filter = jax.tree.map(narrowed, filter, is_leaf=lambda node: isinstance(node, Model))
    mean, cov = expected_reading(filter, predicted, own.step(step))
    m = len(step.seen)
    places = [own.columns]
    known = np.isin(np.arange(m), own.columns)
    mean = jnp.where(known, from_pieces([mean], places, m), jnp.nan)
    if cov is None:
        return mean, None
    cov = from_blocks([cov], places, places, (m, m))
    return mean, jnp.where(np.outer(known, known), cov, jnp.nan)
