"""Ensemble Kalman filters, from many members on one state to few members on many.

Each state follows its neighbour on a ring, and is read. The NumPy loop is a square-root
filter that works among the readings or the members, whichever are fewer. It returns the
same means and covariances as ours, but has no rotation and no likelihood.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from contest import Workload

import filtrax as fx

KEY = jax.random.key(0)
ROWS = 200


def _move(t, x, u):
    return 0.6 * x + 0.3 * jnp.roll(x, 1)


def _data(states):
    sensor = fx.Sampled(1.0, fx.noise.Normal(1.0))
    model = fx.Model(fx.Discrete(_move, 1.0), sensor, fx.Gaussian(np.zeros(states), 1.0))
    ts = np.arange(float(ROWS))
    return model, ts, np.asarray(fx.simulate(model, ts, key=KEY).ys)


def _filtrax(states, members):
    model, ts, ys = _data(states)
    filter = fx.EnsembleKalman(model, members)

    def call():
        estimate = fx.run(filter, ts, ys, key=KEY)
        return (np.mean(np.asarray(estimate.mean) ** 2),)

    return call


def _analysed(x, y):
    mean = x.mean(axis=0)
    anomalies = x - mean
    scatter = anomalies / np.sqrt(len(x) - 1)
    if len(y) < len(x):
        values, vectors = np.linalg.eigh(scatter.T @ scatter)
        shift = vectors @ (values / (1 + values) * ((y - mean) @ vectors))
        return mean + shift + anomalies @ ((vectors / np.sqrt(1 + values)) @ vectors.T)
    values, vectors = np.linalg.eigh(scatter @ scatter.T)
    root = (vectors / np.sqrt(1 + values)) @ vectors.T
    return mean + root @ (root @ (scatter @ (y - mean))) @ scatter + root @ anomalies


def _numpy(states, members):
    ys = _data(states)[2]

    def call():
        draws = np.random.default_rng(0)
        x = draws.standard_normal((members, states))
        means = []
        covs = []
        for row, y in enumerate(ys):
            if row:
                x = 0.6 * x + 0.3 * np.roll(x, 1, axis=1) + draws.standard_normal(x.shape)
            x = _analysed(x, y)
            means.append(x.mean(axis=0))
            covs.append(np.cov(x.T) if states <= 256 else x.var(axis=0, ddof=1))
        return np.mean(np.square(means)), np.stack(covs)

    return call


def _workload(states, members):
    contenders = {
        "filtrax": partial(_filtrax, states, members),
        "NumPy loop": partial(_numpy, states, members),
    }
    return Workload(True, members * ROWS, 0.05, contenders)


SIZES = [(1, 400), (3, 100), (10, 64), (40, 40), (200, 20), (1000, 20)]
WORKLOADS = {f"members-{n}": _workload(n, members) for n, members in SIZES}
