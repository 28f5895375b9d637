import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, close
from tests.models import walk

TS = np.arange(6.0)


def roughly(most=3.0):
    """White states of variance 1, read with a gain between 1 and `most`."""

    def build(key):
        gain = jax.random.uniform(key, minval=1, maxval=most)
        sensor = fx.Sampled(lambda t, x, u: gain * x, fx.noise.Normal(1.0))
        return fx.Model(fx.Discrete(0.0, 1.0), sensor, fx.Gaussian(0.0, 1.0))

    return fx.Worlds(build)


def fixed(gain):
    return fx.GainFilter(walk(decay=0.0, cov=1.0), gain)


def test_a_study_averages_over_the_models_that_simulate_draws():
    study = fx.monte_carlo(roughly(), {"half": fixed(0.5)}, TS, paths=4000, key=KEY)[
        "half"
    ]
    # The mean of (1 - g/2)² + 1/4.
    assert abs(study.mean_mse - (1 / 12 + 1 / 4)) < 4 * study.mean_stderr
    runs = fx.simulate(roughly(), TS, paths=4000, key=KEY)
    close(study.mean_mse, np.mean((runs.xs - runs.ys / 2) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["kernel", "xla"])
def test_a_path_is_that_of_its_own_model(engine, float32):
    def build(key):
        pull, noise, start = jax.random.uniform(key, (3,), minval=0.5)
        signal = fx.SDE(jnp.array([[0, 1], [-pull, -0.1]]), [0, 1])
        sensor = fx.Sampled([1, 0], fx.noise.StudentT(4.0, noise))
        return fx.Model(signal, sensor, fx.Gaussian(jnp.array([start, 0]), 0.1))

    worlds = fx.Worlds(build)
    ts = np.array([0, 0.3, 1, 1.1])
    with fx.engine(engine):
        runs = fx.simulate(worlds, ts, key=KEY, paths=4)
    for path in (0, 3):
        alone = fx.simulate(worlds.model(KEY, path), ts, key=KEY, path=path)
        close(runs.ys[path], alone.ys, 1e-4)


@pytest.mark.slow
def test_tune_and_grad_see_all_the_models():
    tuned = fx.tune(fixed(0.1), roughly(), TS, where=lambda f: f.gain, key=KEY)
    close(
        jax.tree.leaves(tuned.filter.gain)[0], 2 / (13 / 3 + 1), 0.02
    )  # E g / (E g² + 1)

    def mse(most):
        study = fx.monte_carlo(
            roughly(most), {"one": fixed(1.0)}, TS, paths=8000, key=KEY
        )
        return study["one"].mean_mse

    close(jax.grad(mse)(3.0), 4 / 3, 0.06)  # Of (most - 1)² / 3.


@pytest.mark.slow
def test_the_bracket_is_for_a_filter_that_is_not_told_the_model():
    gains = np.linspace(1, 3, 401)[:, None]
    ys = np.linspace(-20, 20, 2001)
    chances = scipy.stats.norm.pdf(ys, 0, np.hypot(gains, 1))
    means = (chances * gains * ys / (gains**2 + 1)).sum(0) / chances.sum(0)
    right = 1 - scipy.integrate.trapezoid(chances.mean(0) * means**2, ys)
    told = np.mean(1 / (gains**2 + 1))
    best = fx.bounds.optimal(roughly(), [0.0], key=KEY, paths=3000, effort=300)
    slack = 4 * best.upper_stderr
    assert told < right - 2 * slack < best.lower < right + slack
    assert right - slack < best.upper < 1.04 * best.lower

    def study(worlds):
        return fx.monte_carlo(
            worlds, fixed(0.5), [0.0], paths=4000, key=KEY, reference=best
        )

    low, high = study(roughly()).gap("GainFilter").excess_interval
    assert low - 0.02 < 1 / 3 / right - 1 < high + 0.02
    for other in (roughly(3.1), roughly().model(KEY)):
        with pytest.raises(ValueError, match="another model"):
            study(other)


def test_a_build_that_ignores_or_inspects_its_key_is_refused():
    draws = np.random.default_rng(0)
    with pytest.raises(ValueError, match="not with NumPy"):
        fx.simulate(fx.Worlds(lambda key: walk(cov=draws.uniform())), TS, key=KEY)
    worlds = fx.Worlds(lambda key: walk(cov=float(jax.random.uniform(key))))
    with pytest.raises(TypeError, match="jnp.where"):
        fx.simulate(worlds, TS, key=KEY)
