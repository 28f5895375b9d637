"""Two standard problems on which linearising does badly."""

from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import laws
from .._filters.ensemble.etkf import EnsembleKalman
from .._filters.gaussian.kalman import ExtendedKalman, UnscentedKalman
from .._filters.gaussian.two_step import TwoStep
from .._filters.particle.bootstrap import Particle
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Sampled
from .._model.signals.gaussian import SDE, Discrete
from ..noise import Normal
from ._problem import Problem


def _growing(t: Array, x: Array, u: None) -> Array:
    return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (t + 1))


def _square(t: Array, x: Array, u: None) -> Array:
    return x**2 / 20


def growth() -> Problem:
    """The scalar growth model, read through its square, so that its sign is in doubt."""
    model = Model(
        Discrete(_growing, 10.0), Sampled(_square, Normal(1.0)), Gaussian(0.0, 5.0)
    )
    learned = laws.Learned(laws.Local(), model, key=jax.random.key(0))
    return Problem(
        model,
        np.arange(50.0),
        {
            "EKF": ExtendedKalman(model),
            "UKF": UnscentedKalman(model),
            "local": TwoStep(model),
            "particle": Particle(model, 500),
        },
        tunable=TwoStep(model, learned),
        where=attrgetter("law"),
        paths=2000,
    )


def _lorenz(t: Array, x: Array, u: None) -> Array:
    return jnp.stack(
        [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
    )


def lorenz_63() -> Problem:
    """Lorenz's attractor with a little noise, read four times in each unit of time."""
    model = Model(
        SDE(_lorenz, 0.5, substeps=10),
        Sampled(1.0, Normal(cov=2.0)),
        Gaussian(np.array([1.509, -1.531, 25.46]), 2.0),
    )
    return Problem(
        model,
        np.linspace(0, 10, 41),
        {
            "EKF": ExtendedKalman(model),
            "UKF": UnscentedKalman(model),
            "ensemble": EnsembleKalman(model, 20, 1.02),
        },
        tunable=ExtendedKalman(model),
        where=attrgetter("model.signal.diffusion", "model.sensor.noise"),
        paths=2000,
    )
