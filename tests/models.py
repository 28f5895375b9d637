"""Models from the literature that several tests share."""

import jax
import jax.numpy as jnp
import numpy as np

import filtrax as fx

UNIT = fx.noise.Normal(1.0)
Rotation = fx.spaces.Rotation


def walk(noise=UNIT, decay=0.9, cov=0.19, **sensor):
    return fx.Model(
        fx.Discrete(decay, cov), fx.Sampled(1.0, noise, **sensor), fx.Gaussian(0.0, 1.0)
    )


def constant_velocity(noise, density=3.0):
    cov = density * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    signal = fx.Discrete([[1.0, 1], [0, 1]], cov)
    return fx.Model(
        signal, fx.Sampled([1.0, 0], noise), fx.Gaussian([0.0, 10], [100.0, 10])
    )


def _binomial(t, x, u, y):
    return jax.scipy.stats.binom.logpmf(y, 50, jax.nn.sigmoid(x))


def _neurons(t, x, u, key):
    return jnp.sum(jax.random.uniform(key, (50, 1), x.dtype) < jax.nn.sigmoid(x), axis=0)


def counts(decay=0.99, cov=0.11):
    return fx.Model(
        fx.Discrete(decay, cov), fx.Likelihood(_binomial, _neurons), fx.Gaussian(0.0, 1.0)
    )


def _spin(t, x, u):
    return Rotation().plus(x, 0.1 * jnp.array([1.0, -2, 3], x.dtype))


def _directions(t, x, u):
    back = Rotation.inverse(x)
    return jnp.concatenate([Rotation.rotate(back, axis) for axis in np.eye(2, 3)])


def spinning(start=(1.0, 0, 0, 0)):
    sensor = fx.Sampled(_directions, fx.noise.Normal(0.1))
    return fx.Model(
        fx.Discrete(_spin, 1e-3), sensor, fx.Gaussian(start, 0.02), space=Rotation()
    )


def _lorenz_96(t, x, u):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def lorenz_96(n=40):
    signal = fx.SDE(_lorenz_96, 0.0, substeps=1)
    return fx.Model(signal, fx.Sampled(1.0, UNIT), fx.Gaussian(np.eye(1, n)[0], 1e-3))


def ring(n):
    return lambda i, j: jnp.minimum(abs(i - j), n - abs(i - j))
