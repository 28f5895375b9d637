"""Notice a sensor that reads a quaternion, and has not been told that -q is q."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.errors import Caution
from .._model.model import Model
from .._model.sensors.additive import AbstractAdditive
from .._model.times import Step
from .._numerics.angles import mask
from .._numerics.quaternions import ENTRIES, entries_of
from .base import Notes

_FLIPPED = Caution(
    4,
    "a reading looks like a quaternion of the opposite sign to the estimate's, and was "
    "taken for another rotation. Name its first entry, as in Sampled(..., quaternions=0).",
)
_LARGE = 0.45  # A unit quaternion always has an entry of a half or more.


def sign_notes(
    model: Model, x: Float[Array, " n"], y: Float[Array, " m"], step: Step
) -> Notes:
    """A caution if the sensor's function tells x from its twin, and y sides with the twin."""
    sensor = model.sensor
    space = model.space
    if (
        space.angles is not None
        or len(y) < ENTRIES
        or not isinstance(sensor, AbstractAdditive)
    ):
        return Notes()
    x = jax.lax.stop_gradient(x)
    own = sensor.read(x, step)
    other = sensor.read(space.twin(x), step)
    named = mask(entries_of(sensor.quaternions) + sensor.angles, len(y))
    differs = ~named & (jnp.abs(own - other) > 2 * _LARGE)
    flipped = step.seen & differs & (jnp.abs(y - other) < jnp.abs(y - own))
    return Notes(cautions={_FLIPPED: jnp.any(flipped)})
