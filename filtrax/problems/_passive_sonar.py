"""Section 4-3 of Halawani (1983), in yards and minutes.

The thesis omits the rate of readings and the process noise. Here there is one bearing a
second, the velocity noise is 5, and the truth is drawn from the prior.
"""

import math
from operator import attrgetter

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import laws
from .._filters.gaussian.kalman import ExtendedKalman
from .._filters.gaussian.two_step import TwoStep
from .._model.maps import Linear
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Sampled
from .._model.signals.gaussian import SDE
from ..noise import Normal
from ..quadrature import GaussHermite
from ._problem import Problem


def _bearing(t: Array, x: Array, u: Array) -> Array:
    return jnp.arctan2(x[0], x[1])


def _own_acceleration(ts: np.ndarray) -> np.ndarray:
    """Own ship zigzags between courses of ±45°, turning at 3° a second."""
    corners = np.array([[start, start + 0.5] for start in (4, 12.5, 21, 29.5)]).ravel()
    course = np.radians(np.interp(ts, corners, [45, -45, -45, 45] * 2))
    velocity = 954.63 * np.stack([np.sin(course), np.cos(course)], axis=1)
    return np.diff(velocity, axis=0, append=velocity[-1:]) / (ts[1] - ts[0])


def passive_sonar(degrees: float = 3.0) -> Problem:
    """A target's position and velocity from bearings alone, while own ship zigzags."""
    on_velocity = np.eye(4, 2, -2)
    model = Model(
        SDE(Linear(np.eye(4, k=2), -on_velocity), 5 * on_velocity),
        Sampled(_bearing, Normal(math.radians(degrees)), angles=0),
        Gaussian(np.array([0, 2700, -675.13, 0]), np.array([1e6, 1e6, 2500, 2500])),
    )
    ts = np.linspace(0, 20, 1201)
    positions = np.array([1.0, 1, 0, 0])  # Only their errors count.

    def law(residual: bool) -> laws.Local:
        return laws.Local(GaussHermite(4), coordinates=(0, 1), residual=residual)

    return Problem(
        model,
        ts,
        {
            "EKF": ExtendedKalman(model),
            "thesis": TwoStep(model, law(False)),
            "local": TwoStep(model, law(True)),
        },
        reference="EKF",
        inputs=_own_acceleration(ts),
        tunable=TwoStep(model, law(True)),
        where=attrgetter(
            "model.sensor.noise", "model.signal.diffusion", "model.prior.cov"
        ),
        tuning={"steps": 60, "paths": 256, "weights": positions},
        paths=4096,
        at=-1,
        weights=positions,
    )
