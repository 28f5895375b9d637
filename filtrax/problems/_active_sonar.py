"""Section 4-2 of Halawani (1983).

The thesis omits the speed of sound, the manoeuvre constant and its noise convention.
Here they are 1,500 m/s, 0.1 and a density, with a velocity noise of 10.
"""

from operator import attrgetter

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import laws
from .._filters.gaussian.kalman import ExtendedKalman
from .._filters.gaussian.two_step import TwoStep
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Continuous
from .._model.signals.gaussian import SDE
from ..noise import Normal
from ..quadrature import GaussHermite
from ._problem import Problem


class _Echo(eqx.Module):
    delay: Array

    def __call__(self, t: Array, x: Array, u: None) -> Array:
        return jnp.stack([x[0] + self.delay * x[0] * x[1], x[1]])


def active_sonar(a: float = 3.0, range_noise: float = 0.02) -> Problem:
    """Range and range rate from echoes that arrive late."""
    model = Model(
        SDE(np.array([[0, 1], [0, -0.1]]), np.array([[0], [10.0]])),
        Continuous(
            _Echo(jnp.asarray(a / 1500)), Normal(np.array([5000 * range_noise, 100]))
        ),
        Gaussian(np.array([5000.0, 1000]), np.array([[1e6, 1e2], [1e2, 1e4]])),
    )
    rule = laws.Local(GaussHermite(3), residual=False)
    return Problem(
        model,
        np.linspace(0, 10, 1001),
        {
            "EKF": ExtendedKalman(model),
            "decomposed": TwoStep(model, laws.Decomposed(1, law=rule)),
            "local": TwoStep(model, laws.Local(GaussHermite(3))),
        },
        reference="EKF",
        tunable=ExtendedKalman(model),
        where=attrgetter("model.sensor.noise"),
        tuning={"steps": 60, "paths": 256},
        paths=4096,
    )
