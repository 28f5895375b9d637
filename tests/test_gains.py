"""Gains that are derived from a model."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import filtrax as fx
from tests.helpers import KEY, check_gradient, close, oscillator

CROSS = np.array([[0.0, 0.0], [0.15, -0.2]])


def correlated(cross=CROSS):
    plain = oscillator()
    return fx.Model(plain.signal, plain.sensor, plain.prior, cross_cov=cross)


def steady():
    """The error's covariance and the gain, by SciPy."""
    model = oscillator()
    a = np.asarray(model.signal.drift)
    h = np.asarray(model.sensor.function)
    r = np.diag([0.09, 0.36])
    p = scipy.linalg.solve_continuous_are(a.T, h.T, np.diag([0, 0.49]), r, s=CROSS)
    return p, (p @ h.T + CROSS) @ np.linalg.inv(r)


@pytest.mark.slow
def test_kalman_bucy_takes_the_cross_term():
    _, gain = steady()
    close(fx.gains.kalman_bucy(correlated()), gain)
    close(fx.gains.kalman_bucy(correlated(), [0.0, 40.0]).values[-1], gain, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_its_filter_has_the_steady_error():
    model = correlated()
    filters = {"f": fx.GainFilter(model, fx.gains.kalman_bucy(model))}
    found = fx.monte_carlo(model, filters, np.linspace(0, 6, 1201), paths=8000, key=KEY)[
        "f"
    ]
    assert np.all(abs(found.mse[-1] - np.diag(steady()[0])) < 4 * found.stderr[-1])


@pytest.mark.exhaustive
@pytest.mark.parametrize("ts", [None, [0.0, 1.0]])
def test_the_gradient_through_the_cross_term(ts):
    def loss(row):
        gain = fx.gains.kalman_bucy(correlated(jnp.stack([0 * row, row])), ts)
        return jnp.sum(jnp.sin(gain if ts is None else gain.values))

    check_gradient(loss, CROSS[1])
