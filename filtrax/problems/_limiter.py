"""The examples of Chigansky, Liptser and Bobrovsky (2001).

The paper gives neither b nor A for its figures. Both are 1 here.
"""

import math
from functools import partial
from operator import attrgetter

import numpy as np
from jaxtyping import Array

from .. import bounds, gains
from .._filters.base import AbstractFilter
from .._filters.gain import GainFilter
from .._filters.gaussian.kalman import Kalman
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Continuous
from .._model.signals.gaussian import SDE
from ..limiters import Huber, Score, Spline
from ..noise import AbstractNoise, Cauchy, Mixture
from ._problem import Problem


def limiter_cauchy(step: float = 0.01) -> Problem:
    """A linear signal in Cauchy noise, where no linear filter has a finite error."""
    return _problem(-1, Cauchy(1.0), 20, step)


def limiter_mixture(step: float = 0.01) -> Problem:
    """A linear signal in Gaussian noise with 5% outliers."""
    return _problem(-1, _mixture(), 20, step)


def limiter_lost(step: float = 0.01) -> Problem:
    """The limiter paper's figure 2: an unstable signal and an unbounded limiter."""
    return _problem(0.05, _mixture(), 40, step, paths=2000)


def limiter_brief_losses(step: float = 0.01) -> Problem:
    """The limiter paper's figure 3: a barely stable signal in Cauchy noise."""
    return _problem(-0.01, Cauchy(1.0), 500, step, paths=256)


def _mixture() -> Mixture:
    return Mixture(np.array([0.95, 0.05]), np.array([math.sqrt(0.1), math.sqrt(10)]))


def _problem(
    a: float, noise: AbstractNoise, end: float, step: float, paths: int = 10_000
) -> Problem:
    model = Model(SDE(a, 1.0), Continuous(1.0, noise), Gaussian(0.0, 0.5))
    ts = np.linspace(0, end, round(end / step) + 1)
    gain = gains.kalman_bucy(model, limiter=Score())
    filters: dict[str, AbstractFilter] = {
        "score": Kalman(model, limiter=Score()),
        "paper's form": GainFilter(model, gain, Score()),
        "Huber": Kalman(model, limiter=Huber()),
    }
    if np.isfinite(noise.variance):
        filters["linear"] = Kalman(model)
    return Problem(
        model,
        ts,
        filters,
        bounds=partial(_limits, model, ts),
        reference="information bound",
        tunable=Kalman(model, limiter=Spline()),
        where=attrgetter("limiter"),
        paths=paths,
    )


def _limits(model: Model, ts: np.ndarray) -> dict[str, Array]:
    return {"information bound": bounds.information(model, ts)}
