"""A plain call compiles once, for any number of rows and of paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close, swing


def pendulum():
    def read(t, x, u):
        return jnp.sin(x[0]) + u

    signal = fx.SDE(swing, [0.0, 0.5], substeps=1)
    return fx.Model(
        signal, fx.Sampled(read, fx.noise.Normal(0.3)), fx.Gaussian([1, 0], 0.2)
    )


def velocity():
    """At irregular times its steps are a table, which all paths share."""
    signal = fx.SDE(fx.Linear(np.eye(2, k=1), [0, 1]), [0.1, 0.5])
    sensor = fx.Sampled([1, 0], fx.noise.Normal(0.3))
    return fx.Model(signal, sensor, fx.Gaussian([1, 0], 0.2))


def outcome(verb, model, rows, paths):
    rng = np.random.default_rng(rows)
    ts = np.cumsum(rng.uniform(0.1, 0.3, rows))
    us = rng.normal(size=rows)
    ys = rng.normal(size=(paths, rows, 1))
    ys[0, 2] = np.nan
    ekf = fx.ExtendedKalman(model)
    match verb:
        case "run":
            return fx.run(ekf, ts, ys[0], inputs=us).std
        case "batch":
            return fx.run(ekf, ts, ys, inputs=us).mean
        case "smooth":
            return fx.smooth(ekf, ts, ys, inputs=us).cov
        case "forecast":
            return fx.forecast(ekf, ts[:-3], ys[0, :-3], ts[-3:], inputs=us).reading_cov
        case "log_likelihood":
            return fx.log_likelihood(ekf, ts, ys, us)
        case "simulate":
            return fx.simulate(model, ts, key=KEY, paths=paths, inputs=us).ys
        case "monte_carlo":
            study = fx.monte_carlo(model, ekf, ts, key=KEY, paths=paths + 2, inputs=us)
            score = study["ExtendedKalman"]
            return np.append(score.mse, score.mean_mse)
        case "fit":
            ys = fx.simulate(model, ts, key=KEY, paths=paths, inputs=us).ys
            fitted = fx.fit(
                ekf, ts, ys, inputs=us, where=lambda f: f.model.signal.diffusion
            )
            return fitted.log_likelihood


VERBS = "run batch smooth forecast log_likelihood simulate monte_carlo fit".split()
QUICK = {("run", pendulum), ("smooth", velocity), ("monte_carlo", pendulum)}


@pytest.mark.filterwarnings("ignore:.*has a NEES of")  # A pendulum may slip a turn.
@pytest.mark.filterwarnings("ignore:.*went so far")  # The readings are not the model's.
@pytest.mark.parametrize(
    ("verb", "build"),
    [
        pytest.param(
            verb, build, marks=() if (verb, build) in QUICK else pytest.mark.slow
        )
        for verb in VERBS
        for build in (pendulum, velocity)
    ],
)
def test_another_size_compiles_nothing_and_agrees_with_xla(verb, build, compilations):
    model = build()
    outcome(verb, model, 20, 3)
    compilations.clear()
    sizes = [(7, 1), (64, 2), (1300, 19), (65, 5)]
    found = [outcome(verb, model, *size) for size in sizes]
    assert not compilations
    with fx.engine("xla"):
        close(found[-1], outcome(verb, model, *sizes[-1]), 1e-7)


def test_one_row_is_enough():
    estimate = fx.smooth(fx.Kalman(velocity()), [0.0], [2.0], inputs=[0.0])
    close(estimate.mean[0, 0], 1 + 0.2 / 0.29)


@pytest.mark.parametrize("length", [len, lambda times: times.ts[-1] + 1])
def test_a_filter_of_ones_own_sees_the_real_times(length):
    class Counting(fx.AbstractFilter):
        def init(self, times, key):
            return fx.State(jnp.full(2, length(times), float))

        def predict(self, state, step):
            return state

        def update(self, state, y, step):
            return state

    for rows in (5, 9):
        ts = np.arange(float(rows))
        assert fx.run(Counting(velocity()), ts, ts, inputs=ts).mean[-1, 0] == rows


def test_keys_that_are_folded_without_compiling_are_jaxs():
    from filtrax._numerics.random import fold_in, seed_from

    assert fold_in(KEY, 12345) == jax.random.fold_in(KEY, 12345)
    np.testing.assert_array_equal(seed_from(KEY), jax.jit(seed_from)(KEY))


@pytest.mark.optimised
def test_a_large_model_is_drafted_for_a_short_run_alone(patched_source):
    from filtrax._engine.cpu import native

    def compile_text(text, vectorise, is_draft):
        if text.count("\n") > 5000:
            drafts.append(is_draft)
        return original(text, vectorise, is_draft)

    drafts = []
    original = native.compile_text
    patched_source.setattr(native, "compile_text", compile_text)
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(11, 11)) / 5
    model = fx.Model(
        fx.Discrete(lambda t, x, u: mixing @ jnp.tanh(x), 0.1),
        fx.Sampled(rng.normal(size=(2, 11)), fx.noise.Normal(0.3)),
        fx.Gaussian(np.zeros(11), 1.0),
    )
    ys = rng.normal(size=(5000, 2))

    def means(rows):
        return fx.run(fx.ExtendedKalman(model), np.arange(rows), ys[:rows]).mean

    short = means(50)
    close(means(5000)[:50], short, 1e-12)
    np.testing.assert_array_equal(means(50), short)
    assert drafts == [True, False]
