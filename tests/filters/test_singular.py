"""Exact readings, no process noise, and priors that know nothing."""

import numpy as np
import pytest
import scipy.linalg

import filtrax as fx
from tests.helpers import close


@pytest.mark.parametrize("dtype, shake, tolerance", [("f8", 0, 1e-9), ("f4", 1e-4, 2e-3)])
def test_repeating_an_exact_reading_changes_nothing(dtype, shake, tolerance):
    def own(x):
        return np.asarray(x, dtype)

    sensor = fx.Sampled(
        own([[1, 0, 0], [0, 1, 0], [1, 1, 1]]), fx.noise.Normal(own([0.05, 0.05, 0]))
    )
    signal = fx.Discrete(own(np.eye(3)), own(shake * (np.eye(3) - 1 / 3)))
    filter = fx.Kalman(
        fx.Model(signal, sensor, fx.Gaussian(own([0.3] * 3), own([0.1, 0.2, 0.3])))
    )
    always = own(
        np.c_[np.random.default_rng(0).normal([0.2, 0.3], 0.05, (40, 2)), np.ones(40)]
    )
    once = always.copy()
    once[1:, 2] = np.nan
    a, b = (fx.run(filter, range(40), ys) for ys in (always, once))
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(a, name), getattr(b, name), tolerance)
    always[20, 2] = 1.1
    with pytest.raises(fx.NumericalError, match="exact readings agree"):
        fx.run(filter, range(40), always)


def test_smoothing_a_decaying_system_without_process_noise():
    a, ts = 0.5 * (np.eye(5, k=1) + np.eye(5, k=-1)) - np.eye(5), np.arange(60.0)
    rows = np.array([scipy.linalg.expm(a * t)[0] for t in ts])
    ys = rows @ np.arange(5.0) + np.random.default_rng(0).normal(0, 0.1, 60)
    cov = np.linalg.inv(np.eye(5) + 100 * rows.T @ rows)
    model = fx.Model(
        fx.SDE(a, 0.0),
        fx.Sampled(np.eye(5)[0], fx.noise.Normal(0.1)),
        fx.Gaussian(np.zeros(5), 1.0),
    )
    got = fx.smooth(fx.Kalman(model), ts, ys)
    close(got.mean[0], 100 * cov @ rows.T @ ys, 1e-8)
    close(got.cov[0], cov, 1e-8)


@pytest.mark.parametrize("dtype, tolerance", [("f8", 1e-9), ("f4", 1e-4)])
def test_a_diffuse_line_is_least_squares(dtype, tolerance):
    ts = np.arange(12.0)
    ys = (3 + 0.5 * ts + np.random.default_rng(0).normal(size=12)).astype(dtype)
    signal = fx.Discrete(np.array([[1, 1], [0, 1]], dtype), 0.0)
    prior = fx.Gaussian(np.zeros(2, dtype), np.full(2, np.inf, dtype))
    filter = fx.Kalman(
        fx.Model(
            signal, fx.Sampled(np.eye(1, 2, dtype=dtype), fx.noise.Normal(1.0)), prior
        )
    )
    got, design = fx.smooth(filter, ts, ys), np.c_[np.ones(12), ts]
    line, (misfit,) = np.linalg.lstsq(design, ys)[:2]
    close(got.mean[0], line, tolerance)
    close(got.cov[0], np.linalg.inv(design.T @ design), tolerance)
    volume = np.linalg.slogdet(design.T @ design)[1]
    close(got.log_likelihood, -(12 * np.log(2 * np.pi) + misfit + volume) / 2, tolerance)
    assert np.isinf(fx.run(filter, ts, ys).std[0]).tolist() == [False, True]


def test_what_cannot_start_diffuse_says_so():
    model = fx.Model(
        fx.Discrete(1.0, 1.0),
        fx.Sampled(1.0, fx.noise.Normal(1.0)),
        fx.Gaussian(0.0, np.inf),
    )
    for build in (
        fx.UnscentedKalman,
        fx.AssumedDensity,
        lambda model: fx.Particle(model, 9),
    ):
        with pytest.raises(ValueError, match="finite variance"):
            build(model)
