import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from tests.helpers import KEY, close, oscillator
from tests.models import walk

TS = np.array([0, 0.1, 0.35, 0.35, 0.5, 1.2])
DTS, US = np.diff(TS, prepend=0), np.sin(np.arange(6.0))[:, None]
YS = np.array([[0.1, 1], [np.nan, 0.8], [0.5, 0.2], [0.4, 0.1], [np.nan] * 2, [1, -1]])


def pushed(noise=0.3):
    signal = fx.SDE(fx.Linear([[0, 1], [-1, -0.2]], [0, 1]), [0.0, 0.5])
    return fx.Kalman(
        fx.Model(
            signal, fx.Sampled(1.0, fx.noise.Normal(noise)), fx.Gaussian([0, 0], 1.0)
        )
    )


def scanned(filter, ys):
    stepper = fx.Stepper(filter, US[0])
    return jax.lax.scan(
        lambda s, row: (s := stepper.step(s, *row), s.mean), stepper.init(), (DTS, ys, US)
    )


@pytest.mark.slow
def test_under_scan_vmap_and_grad_it_gives_what_run_gives():
    batch = np.stack([YS, 2 * YS])
    end, means = jax.jit(jax.vmap(lambda ys: scanned(pushed(), ys)))(batch)
    expected = fx.run(pushed(), TS, batch, inputs=US)
    close(means, expected.mean)
    close(end.cov, expected.cov[:, -1])
    close(end.log_likelihood, expected.log_likelihood)
    slope = jax.grad(lambda noise: scanned(pushed(noise), YS)[0].log_likelihood)(0.3)
    up, down = (
        fx.run(pushed(0.3 + h), TS, YS, inputs=US).log_likelihood for h in (1e-6, -1e-6)
    )
    close(slope, (up - down) / 2e-6, 1e-6)


def test_a_step_can_be_exported():
    stepper = fx.Stepper(pushed(), US[0])
    arguments = (stepper.init(), jnp.asarray(0.1), YS[0], US[0])
    exported = jax.export.export(jax.jit(lambda *x: stepper.step(*x)))(*arguments)
    close(exported.call(*arguments).mean, stepper.step(*arguments).mean)


def test_a_failure_is_kept_and_an_input_is_never_truncated():
    stepper = fx.Stepper(pushed(), [0])
    state = stepper.step(stepper.step(stepper.init(), -1.0, YS[0], [1]), 1.0, YS[0], [1])
    assert state.result == fx.Result.NON_FINITE and np.isnan(state.mean).all()
    with pytest.raises(TypeError, match="floats"):
        stepper.step(stepper.init(), 0.0, YS[0], [0.5])


@pytest.mark.parametrize("dated", [False, True])
def test_a_live_filter_is_saved_and_resumed(dated, tmp_path):
    ts = (
        pd.Timestamp("2025-03-30", tz="Europe/Oslo") + pd.to_timedelta(TS, "s")
        if dated
        else TS
    )
    online = fx.Online(pushed())
    for k, row in enumerate(zip(ts, YS, US, strict=True)):
        if k in (0, 3):
            fx.save(tmp_path / f"{k}.npz", online)
            online = pickle.loads(
                pickle.dumps(fx.load(tmp_path / f"{k}.npz", like=pushed(9.0)))
            )
        online = online.step(*row)
    expected = fx.run(pushed(), TS, YS, inputs=US)
    close(online.mean, expected.mean[-1], 1e-8)
    close(online.log_likelihood, expected.log_likelihood, 1e-8)
    assert online.rows == 6


@pytest.mark.exhaustive
def test_a_resumed_particle_filter_draws_what_it_would_have(tmp_path):
    filter = fx.Particle(walk(), 200)
    online = fx.Online(filter, key=KEY).step(0, 0.3).step(1, 0.5)
    fx.save(tmp_path / "live.npz", online)
    resumed = fx.load(tmp_path / "live.npz", like=fx.Online(filter, key=KEY))
    np.testing.assert_array_equal(resumed.step(2, 0.1).mean, online.step(2, 0.1).mean)


@pytest.mark.parametrize("spread", [1.0, pytest.param(np.inf, marks=pytest.mark.slow)])
def test_a_stepper_resumes_from_a_stored_mean_and_covariance(spread):
    model = oscillator(fx.Sampled)
    prior = fx.Gaussian([0.0, 0.0], spread)
    filter = fx.Kalman(fx.Model(model.signal, model.sensor, prior))
    ys = np.random.default_rng(0).normal(size=(4, 2))
    whole = fx.run(filter, np.arange(4.0), ys)
    stepper = fx.Stepper(filter)
    state = stepper.init(2.0, mean=whole.mean[2], cov=whole.cov[2])
    state = stepper.step(state, 1.0, ys[3])
    close(state.mean, whole.mean[3])
    close(state.cov, whole.cov[3])
    with pytest.raises(ValueError, match=r"mean must have shape \(2,\)"):
        stepper.init(mean=[1.0, 2.0, 3.0])
