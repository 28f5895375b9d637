"""Problems that are linear and Gaussian given a few draws: jumps, modes or a position."""

import math
from operator import attrgetter

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._filters.gaussian.assumed_density import AssumedDensity
from .._filters.gaussian.imm import InteractingModels
from .._filters.gaussian.kalman import ExtendedKalman, Kalman, UnscentedKalman
from .._filters.particle.bootstrap import Particle
from .._filters.particle.rao_blackwellised import RaoBlackwellised
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Sampled
from .._model.signals.gaussian import SDE, Discrete, Jumps
from .._model.signals.switching import Switching
from ..limiters import Spline
from ..noise import Mixture, Normal
from ._problem import Problem

_NAMES = ("east", "north", "east speed", "north speed")
_POSITION = np.array([1.0, 1, 0, 0])
_SPEED = 1 - _POSITION
_COASTING = np.eye(4, k=2)
_PARTICLES = 2000
_PATHS = 1000


def _clouds(model: Model, sampled: tuple[str, ...] = ()) -> dict:
    return {
        "particle": Particle(model, _PARTICLES),
        "marginalised": RaoBlackwellised(model, _PARTICLES // 10, sampled),
    }


def jumping_target(rate: float = 0.08, outliers: float = 0.1) -> Problem:
    """A target whose velocity jumps now and then, and a tenth of whose fixes are wild."""
    noise = Mixture(np.array([1 - outliers, outliers]), np.array([1.0, 10.0]))
    model = Model(
        SDE(_COASTING, 0.2 * _SPEED, jumps=Jumps(rate, Normal(2 * _SPEED))),
        Sampled(np.eye(2, 4), noise),
        Gaussian(np.zeros(4), 1.0),
        names=_NAMES,
    )
    filters = {"Kalman": Kalman(model), "assumed density": AssumedDensity(model)}
    return Problem(
        model,
        np.arange(40.0),
        filters | _clouds(model),
        tunable=Kalman(model, limiter=Spline()),
        where=attrgetter("limiter", "model.signal.diffusion", "model.signal.jumps.rate"),
        tuning={"weights": _POSITION},
        paths=_PATHS,
        weights=_POSITION,
    )


def _rates_and_noises(bank: InteractingModels) -> tuple:
    return bank.rates, *map(attrgetter("model.signal.diffusion"), bank.filters)


def manoeuvring_target(turn: float = 0.2) -> Problem:
    """An aircraft that flies straight, or turns left or right, for some seconds at a time."""
    left = np.kron([[0, 0], [0, 1]], [[0, -1], [1, 0]])
    modes = [SDE(_COASTING + rate * left, 0.5 * _SPEED) for rate in (0, turn, -turn)]
    rates = np.array([[0, 0.04, 0.04], [0.12, 0, 0.01], [0.12, 0.01, 0]])
    model = Model(
        Switching(modes, rates=rates, start=np.eye(3)[0]),
        Sampled(np.eye(2, 4), Normal(20.0)),
        Gaussian(np.array([0, 0, 50, 0]), np.array([20, 20, 5, 5]) ** 2),
        names=_NAMES,
    )
    single = Model(SDE(_COASTING, 7 * _SPEED), model.sensor, model.prior, names=_NAMES)
    bank = InteractingModels.of(model, Kalman)
    return Problem(
        model,
        np.arange(40.0),
        {"Kalman": Kalman(single), "interacting": bank} | _clouds(model),
        tunable=bank,
        where=_rates_and_noises,
        tuning={"weights": _POSITION},
        paths=_PATHS,
        weights=_POSITION,
    )


# Hills are a sum of waves. Each has a height, a length, a bearing and a phase.
_HILLS = np.array(
    [[40, 2300, 0.3, 0], [30, 1300, 1.9, 1], [20, 700, 1.0, 4], [12, 410, 2.5, 2]]
)


_BEAMS = np.array([[-70.0, 190.0], [70.0, -190.0]])  # Where each meets the ground.


def _ground(t: Array, x: Array, u: None) -> Array:
    """The height of the ground under each beam, plus that beam's bias."""
    heights, lengths, bearings, phases = _HILLS.T
    waves = math.tau / lengths * np.stack([np.cos(bearings), np.sin(bearings)])
    phases = phases[None] + _BEAMS @ waves
    heights, waves, phases = (jnp.asarray(a, x.dtype) for a in (heights, waves, phases))
    return jnp.sin((x[0] * waves[0] + x[1] * waves[1])[None] + phases) @ heights + x[4:]


def terrain(spread: float = 40.0) -> Problem:
    """An aircraft finds itself on a map, from two radar beams whose biases are unknown."""
    model = Model(
        Discrete(
            np.eye(6) + np.pad(_COASTING, (0, 2)), np.array([100, 100, *[1e-3] * 4])
        ),
        Sampled(_ground, Normal(7.0)),
        Gaussian(
            np.array([0, 0, 80, 30, 0, 0]), np.array([spread, spread, 6, 6, 50, 50]) ** 2
        ),
        names=(*_NAMES, "left bias", "right bias"),
    )
    weights = np.pad(_POSITION, (0, 2))
    filters = {"extended": ExtendedKalman(model), "unscented": UnscentedKalman(model)}
    return Problem(
        model,
        np.arange(40.0),
        filters | _clouds(model, _NAMES[:2]),
        tunable=UnscentedKalman(model),
        where=attrgetter("model.signal.cov", "model.sensor.noise"),
        tuning={"weights": weights},
        paths=_PATHS,
        weights=weights,
        lost=200.0,
    )
