"""The assumed-density update, which picks its method by the kind of sensor."""

import equinox as eqx
from jaxtyping import Array, Float

from ...._checks.arguments import as_count
from ...._model.model import Model
from ...._model.sensors.additive import AbstractAdditive
from ....noise import Normal
from .base import AbstractUpdate, Change, Prediction
from .kalman import take_reading
from .likelihood import match_likelihood
from .moments import match_noise


class MomentMatching(AbstractUpdate):
    """The Gaussian with the exact mean (n,) and covariance (d, d) after the readings.

    It takes any sensor, and is the update of `AssumedDensity`.

    Args:
        directions: The most directions of the state that one reading's likelihood may
            depend on. It warns if there are more.
    """

    directions: int = eqx.field(static=True)

    def __init__(self, directions: int = 3):
        self.directions = as_count(directions, "directions")

    def check(self, model: Model, name: str) -> None:
        model.prior.check_proper(name)

    def correct(self, prediction: Prediction, y: Float[Array, " m"]) -> Change:
        sensor = prediction.model.sensor
        if not isinstance(sensor, AbstractAdditive) or sensor.scale_takes_state:
            return match_likelihood(prediction, y, self.directions)
        if isinstance(sensor.noise, Normal):
            return take_reading(prediction, self.noise(prediction), y)
        return match_noise(prediction, y)
