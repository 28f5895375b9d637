"""Tracking among false alarms."""

from operator import attrgetter

import numpy as np

from .._filters.gaussian.imm import InteractingModels
from .._filters.gaussian.kalman import Kalman
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Sampled
from .._model.sensors.clutter import Cluttered
from .._model.signals.gaussian import Discrete
from ..noise import Normal
from ._problem import Problem


def clutter(rate: float = 8.0, detection: float = 0.8) -> Problem:
    """A drifting boat that a radar misses in one scan of five, among eight false alarms."""

    def model(stirring: float) -> Model:
        # The speed decays, which keeps the boat inside the region.
        transition = np.kron([[1, 1], [0, 0.9]], np.eye(2))
        radar = Sampled(np.eye(2, 4), Normal(1.0), detection=detection)
        return Model(
            Discrete(
                transition, stirring * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
            ),
            Cluttered(radar, rate, (-30.0, 30.0), slots=round(rate + 5 * rate**0.5 + 6)),
            Gaussian(np.zeros(4), np.array([1, 1, 0.25, 0.25])),
            names=["east", "north", "east speed", "north speed"],
        )

    world = model(0.1)
    weights = np.array([1.0, 1, 0, 0])
    bank = InteractingModels(
        [Kalman(world), Kalman(model(0.4))], np.array([[0.95, 0.05], [0.5, 0.5]])
    )
    return Problem(
        world,
        np.arange(25.0),
        {"PDA": Kalman(world), "two models": bank},
        tunable=Kalman(world),
        where=attrgetter(
            "model.signal.cov", "model.sensor.sensor.noise", "model.sensor.rate"
        ),
        tuning={"weights": weights},
        weights=weights,
        at=-1,
        lost=8.0,
    )
