"""`Grid` is exact."""

import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import close


@pytest.mark.slow
def test_grid_with_noise_that_depends_on_the_state():
    def variance(t, x, u):
        return 0.001 + jnp.exp(-(x**2) / 8)

    model = fx.Model(
        fx.Discrete(0.5, variance),
        fx.Sampled(1.0, fx.noise.Normal(0.1)),
        fx.Gaussian(0.0, 0.01),
    )
    ys, x = [0, 0.5, -0.3, 1.3], np.linspace(-7, 7, 2001)
    q = np.asarray(variance(0, x, None))
    kernel, mass, means = (
        np.exp(-((x[:, None] - x / 2) ** 2) / (2 * q)) / q**0.5,
        np.exp(-50 * x**2),
        [],
    )
    for y in ys:
        mass = mass * np.exp(-50 * (y - x) ** 2)
        means.append(mass @ x / mass.sum())
        mass = kernel @ mass
    close(fx.run(fx.Grid(model, -7, 7, 401), range(4), ys).mean[:, 0], means, 2e-3)


@pytest.mark.exhaustive
def test_grid_with_correlated_noise():
    signal = fx.Discrete(0.5, [[1, 0.99], [0.99, 1]])
    model = fx.Model(
        signal, fx.Sampled([1, 0], fx.noise.Normal(0.2)), fx.Gaussian([0, 0], 0.04)
    )
    ys = [0.1, 1.0, -0.7]
    grid, exact = (
        fx.run(f, range(3), ys) for f in (fx.Grid(model, -6, 6, 121), fx.Kalman(model))
    )
    close(grid.mean, exact.mean, 5e-3)
    close(grid.cov, exact.cov, 3e-2)


@pytest.mark.slow
def test_a_wide_prior_wraps_around_the_circle():
    model = fx.Model(
        fx.SDE(0.0, 1.0),
        fx.Sampled(1.0, fx.noise.Normal(1.0), angles=0),
        fx.Gaussian(3.0, 25.0),
        angles=0,
    )
    grid = fx.Grid(model, -np.pi, np.pi, 64)
    close(
        fx.run(grid, [0], [np.nan], extras=True).extras["density"][0],
        np.full(64, 1 / (2 * np.pi)),
        1e-4,
    )
