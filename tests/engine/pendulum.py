"""A small study, for tests of how it is run."""

import jax.numpy as jnp
import numpy as np

import filtrax as fx
from tests.helpers import KEY, swing

TS = np.arange(12.0) / 4


def pendulum(noise=0.3):
    sensor = fx.Sampled(sine, fx.noise.Normal(noise))
    return fx.Model(
        fx.SDE(swing, [0.0, 0.5], substeps=2), sensor, fx.Gaussian([1.0, 0], 0.2)
    )


def sine(t, x, u):
    return jnp.sin(x[0])


def score(noise, key=KEY):
    return fx.monte_carlo(
        pendulum(), {"f": fx.ExtendedKalman(pendulum(noise))}, TS, paths=37, key=key
    )["f"].mean_mse
