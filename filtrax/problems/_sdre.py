"""Examples for the state-dependent Riccati filter, whose note (1998) gives none."""

from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._filters.gaussian.kalman import ExtendedKalman
from .._filters.sdre.filter import StateDependentRiccati
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Continuous
from .._model.signals.gaussian import SDE
from ..noise import Normal
from ..sdre import LearnedFactorisation
from ._problem import Problem


def _pendulum(t: Array, x: Array, u: None) -> Array:
    return jnp.stack([x[1], -jnp.sin(x[0]) - 0.2 * x[1]])


def _saturating(t: Array, x: Array, u: None) -> Array:
    return jnp.tanh(x[0])


def sdre_pendulum() -> Problem:
    """A damped pendulum whose angle is read."""
    signal = SDE(_pendulum, np.array([[0], [0.5]]))
    model = Model(
        signal, Continuous(np.array([1.0, 0]), Normal(0.1)), Gaussian(np.zeros(2), 1.0)
    )
    return _problem(model, model)


def sdre_sensor(start: float = 4.0) -> Problem:
    """An oscillator read through tanh, by filters that are sure of a wrong start."""
    signal = SDE(np.array([[0, 1], [-0.1, -0.2]]), np.array([[0], [0.1]]))
    sensor = Continuous(_saturating, Normal(0.1))
    truth = Model(signal, sensor, Gaussian(np.zeros(2), 0.05))
    return _problem(truth, Model(signal, sensor, Gaussian(np.array([start, 0]), 0.05)))


def _problem(truth: Model, design: Model) -> Problem:
    learned = LearnedFactorisation(design, key=jax.random.key(0))
    return Problem(
        truth,
        np.linspace(0, 10, 1001),
        {"EKF": ExtendedKalman(design), "Riccati": StateDependentRiccati(design)},
        reference="EKF",
        tunable=StateDependentRiccati(design, learned),
        where=attrgetter("factorisation"),
        tuning={"steps": 60, "paths": 128},
        paths=4096,
    )
