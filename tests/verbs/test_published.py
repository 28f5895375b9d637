"""Public data with answers that others have published."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from tests.helpers import close


def local_level(level, reading):
    sensor = fx.Sampled(1.0, fx.noise.Normal(cov=reading))
    return fx.Kalman(fx.Model(fx.Discrete(1.0, level), sensor, fx.Gaussian(0.0, 1e7)))


def test_nile(data):
    years, flow = pd.read_csv(data / "nile.csv").to_numpy().T
    estimate = fx.run(local_level(1469.1, 15099), years, flow)
    assert abs(estimate.log_likelihood + 641.5856) < 1e-4
    close(estimate.mean[-1], [798.37029], 1e-7)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_nile_fit_from_ten_times_off(data, x64):
    years, flow = pd.read_csv(data / "nile.csv").to_numpy().T
    for a, b in [(10, 10), (0.1, 0.1), (10, 0.1), (0.1, 10)]:
        with jax.enable_x64(x64):
            fitted = fx.fit(
                local_level(1469.1 * a, 15099 * b), years, flow, where=variances
            )
        np.testing.assert_allclose(variances(fitted.filter), [1469.1, 15099], 0.01)


def variances(filter):
    return filter.model.signal.cov, filter.model.sensor.noise.cov


@pytest.mark.slow
def test_clark(data):
    d = np.load(data / "clark1989.npz")
    sensor = fx.Sampled(d["H"], fx.noise.Normal(cov=d["R"]))
    model = fx.Model(fx.Discrete(d["F"], d["Q"]), sensor, fx.Gaussian(d["m0"], d["P0"]))
    estimate = fx.run(fx.Kalman(model), np.arange(191), d["y"])
    assert abs(estimate.log_likelihood - d["loglik_ref"]) < 1e-5
    np.testing.assert_allclose(
        estimate.predicted_mean[1:], d["predicted_mean_ref"][:-1], 0, 1e-8
    )
    grad = eqx.filter_grad(
        lambda m: fx.run(fx.Kalman(m), np.arange(191), d["y"]).log_likelihood
    )(model)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(grad))


@pytest.mark.parametrize(
    "rule, filtered, smoothed",
    [
        (None, 0.168308591, 0.057446202),
        (fx.quadrature.Unscented(), 0.095243921, 0.036617555),
        (fx.quadrature.Cubature(), 0.114196603, 0.040646242),
        (fx.quadrature.GaussHermite(5), 0.099806242, 0.037101820),
    ],
)
@pytest.mark.slow
def test_pendulum(data, rule, filtered, smoothed):
    d, dt = json.loads((data / "pendulum.json").read_text()), 0.01
    signal = fx.Discrete(
        lambda t, x, u: x + dt * jnp.stack([x[1], -9.81 * jnp.sin(x[0])]),
        0.01 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
    )
    sensor = fx.Sampled(lambda t, x, u: jnp.sin(x[0]), fx.noise.Normal(cov=0.1))
    model = fx.Model(signal, sensor, fx.Gaussian([0, 0], 1))
    filter = (
        fx.ExtendedKalman(model) if rule is None else fx.UnscentedKalman(model, rule=rule)
    )
    ys = np.append(np.nan, d["Y"])  # The prior stands one step before the first reading.
    truth = np.reshape(d["X"], (-1, 2))[:, 0] if len(d["X"]) != 2 else np.array(d["X"][0])
    for verb, published in ((fx.run, filtered), (fx.smooth, smoothed)):
        angle = verb(filter, dt * np.arange(len(ys)), ys).mean[1:, 0]
        assert abs(np.sqrt(np.mean((angle - truth) ** 2)) - published) < 1e-6
