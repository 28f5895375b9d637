"""Example (5.1) of Bird (1969)."""

import math
from functools import partial
from operator import attrgetter

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import bounds, gains
from .._cones.cone import Cone
from .._filters.gain import GainFilter
from .._filters.gaussian.kalman import ExtendedKalman
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Continuous
from .._model.signals.gaussian import SDE
from ..noise import Normal
from ._problem import Problem

_STEEPEST = 9 * math.sqrt(3) / 8  # Of 3 / (1 + z²). The thesis rounds it up to 3.


def _ripple(t: Array) -> Array:
    """sin(1000 t) / (100 π t)."""
    return 10 / math.pi * jnp.sinc(1000 * t / math.pi)


def _drift(t: Array, x: Array, u: None) -> Array:
    return _ripple(t) * x + 3 / (1 + (x / (t + 1) ** 2) ** 2)


def _sensor(t: Array, x: Array, u: None) -> Array:
    return 0.5 * x + 5 * jnp.arctan(x)


def _least_slope(t: Array) -> Array:
    return _ripple(t) - _STEEPEST / (t + 1) ** 2


def _greatest_slope(t: Array) -> Array:
    return _ripple(t) + _STEEPEST / (t + 1) ** 2


def _limits(model: Model, cone: Cone, ts: np.ndarray) -> dict[str, Array]:
    return {"deterministic bound": bounds.gain(model, cone, gains.Bounding(cone), ts)}


def bird() -> Problem:
    """A signal without noise and with an unknown start, found by shrinking gains."""
    model = Model(SDE(_drift, 0.0), Continuous(_sensor, Normal(1.0)), Gaussian(-1.5, 1.0))
    cone = Cone((_least_slope, _greatest_slope), (0.5, 5.5))
    ts = np.linspace(0, 10, 10_001)
    deterministic = gains.Bounding(cone)
    return Problem(
        model,
        ts,
        {
            "EKF": ExtendedKalman(model),
            "path-dependent": GainFilter(model, gains.PathDependent()),
            "deterministic": GainFilter(model, deterministic),
        },
        bounds=partial(_limits, model, cone, ts),
        reference="EKF",
        tunable=GainFilter(
            model, gains.Scheduled(deterministic, 10 * np.linspace(0, 1, 12) ** 2)
        ),
        where=attrgetter("gain"),
        tuning={"steps": 100, "paths": 256},
        paths=4096,
        cone=cone,
    )
