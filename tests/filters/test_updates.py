"""Any law goes with any update, and false alarms and banks go with both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import close, oscillator

TS = np.arange(12.0) / 2
MODEL = oscillator(fx.Sampled)
YS = np.random.default_rng(0).normal(size=(12, 2))
YS[2, 0] = YS[5] = np.nan


class Textbook(fx.updates.AbstractUpdate):
    weight: jax.Array

    def correct(self, prediction, y):
        miss, h, r = prediction.linearise(y)
        p = prediction.cov
        gain = self.weight * jnp.linalg.solve(h @ p @ h.T + r, h @ p).T
        keep = jnp.eye(len(p)) - gain @ h
        return prediction.corrected(gain @ miss, keep @ p @ keep.T + gain @ r @ gain.T)


def textbook(model):
    return fx.GaussianFilter(model, update=Textbook(jnp.ones(())))


def cluttered(noise):
    sensor = fx.Sampled([1.0, 0.0], noise, detection=0.8)
    return fx.Model(
        MODEL.signal, fx.Cluttered(sensor, 1.0, (-4, 4), slots=2), MODEL.prior
    )


def agree(verb, ours, theirs, ys=YS):
    ours, theirs = (verb(filter, TS, ys) for filter in (ours, theirs))
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(ours, name), getattr(theirs, name))


def test_a_users_update_is_smoothed_with_no_prediction_written():
    agree(fx.smooth, textbook(MODEL), fx.Kalman(MODEL))


@pytest.mark.slow
def test_association_wraps_a_users_update():
    model = cluttered(fx.noise.Normal(0.3))
    agree(fx.run, textbook(model), fx.Kalman(model))


def test_a_users_update_is_told_what_to_return():
    class Bare(fx.updates.AbstractUpdate):
        def correct(self, prediction, y):
            return prediction.mean, prediction.cov

    with pytest.raises(TypeError, match=r"prediction\.corrected"):
        fx.run(fx.GaussianFilter(MODEL, update=Bare()), TS, YS)


@pytest.mark.slow
def test_on_a_linear_model_iterating_changes_no_update():
    model = cluttered(fx.noise.StudentT(2.0, 0.3))
    limiter = fx.limiters.Huber()
    iterated = fx.IteratedKalman(model, 2, 3, limiter=limiter)
    agree(fx.smooth, iterated, fx.Kalman(model, limiter=limiter))


@pytest.mark.slow
def test_iterating_in_clutter_finds_a_sharp_nonlinear_reading():
    sensor = fx.Sampled(lambda t, x, u: x**3, fx.noise.Normal(0.01))
    sensor = fx.Cluttered(sensor, 1e-3, (-1e4, 1e4), slots=2)
    model = fx.Model(fx.Discrete(1.0, 0.1), sensor, fx.Gaussian(3.0, 1.0))
    found = fx.run(fx.IteratedKalman(model, 8, 1), [0], [[8.0, 5e3]], extras=True)
    close(found.mean, [[2]], 1e-5)
    close(found.extras["association"], [[1, 0]], 1e-5)


@pytest.mark.parametrize("kind", [fx.Kalman, fx.UnscentedKalman, fx.IteratedKalman])
def test_an_infinite_prior_in_clutter_is_refused_with_advice_that_works(kind):
    model = cluttered(fx.noise.Normal(0.3))
    model = fx.Model(model.signal, model.sensor, fx.Gaussian([0, 0], np.inf))
    with pytest.raises(ValueError, match="covers the sensor's region"):
        kind(model)


def test_a_named_filter_is_a_law_and_an_update():
    named = fx.UnscentedKalman(MODEL, limiter=fx.limiters.Huber())
    assert named.updater.limiter is named.limiter
    assert named.law.rule is named.rule
    assert fx.AssumedDensity(MODEL, directions=2).updater.directions == 2
