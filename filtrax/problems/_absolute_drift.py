"""Example (2-24) of Halawani (1983)."""

from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import laws
from .._filters.gaussian.kalman import ExtendedKalman
from .._filters.gaussian.two_step import TwoStep
from .._filters.grid import Grid
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Continuous
from .._model.signals.gaussian import SDE
from ..noise import Normal
from ._problem import Problem


def _drift(t: Array, x: Array, u: None) -> Array:
    return 2 * jnp.abs(x)


def absolute_drift() -> Problem:
    """dx = 2|x| dt + dw, whose kink misleads the EKF, against the optimal filter."""
    model = Model(SDE(_drift, 1.0), Continuous(1.0, Normal(1.0)), Gaussian(0.0, 1.0))
    learned = laws.Learned(laws.Local(), model, key=jax.random.key(0), horizon=1.5)
    return Problem(
        model,
        np.linspace(0, 1.5, 151),
        {
            "EKF": ExtendedKalman(model),
            "bilinear": TwoStep(model, laws.Bilinear()),
            "local": TwoStep(model),
            # The signal grows twentyfold, so a rare path ends beyond 100.
            "optimal": Grid(model, -8.0, 127.0, 676),
        },
        reference="optimal",
        tunable=TwoStep(model, learned),
        where=attrgetter("law"),
        tuning={"steps": 300, "paths": 1024},
        paths=4096,
    )
