"""Moment matching, and sensors that are given by their likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, close, oscillator
from tests.models import constant_velocity, counts, walk

LINE = np.linspace(-60, 60, 600_001)


def posterior(prior_std, log_likelihood):
    mass = scipy.stats.norm.pdf(LINE, 0, prior_std) * np.exp(log_likelihood(LINE))
    total = np.trapezoid(mass, LINE)
    mean = np.trapezoid(mass * LINE, LINE) / total
    return mean, np.trapezoid(mass * (LINE - mean) ** 2, LINE) / total, np.log(total)


@pytest.mark.parametrize("verb", [fx.run, fx.smooth])
@pytest.mark.slow
def test_with_normal_noise_it_is_kalman(verb):
    model, ts = oscillator(fx.Sampled), np.arange(8.0)
    ys = fx.simulate(model, ts, key=KEY).ys
    ours, exact = (verb(f(model), ts, ys) for f in (fx.AssumedDensity, fx.Kalman))
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(ours, name), getattr(exact, name))


NOISES = {
    "mixture": (
        lambda s: fx.noise.Mixture([0.9, 0.1], [s, 10 * s]),
        lambda z, s: np.log(
            0.9 * scipy.stats.norm.pdf(z, 0, s)
            + 0.1 * scipy.stats.norm.pdf(z, 0, 10 * s)
            + 1e-300
        ),
    ),
    "Student": (
        lambda s: fx.noise.StudentT(3, s),
        lambda z, s: scipy.stats.t.logpdf(z, 3, 0, s),
    ),
    "Laplace": (fx.noise.Laplace, lambda z, s: scipy.stats.laplace.logpdf(z, 0, s)),
}


@pytest.mark.parametrize("build, log_density", NOISES.values(), ids=NOISES)
@pytest.mark.slow
def test_one_update_has_the_exact_moments(build, log_density):
    for scale, y in ((0.02, 0.7), (0.3, 3.5), (1.0, -9.0), (8.0, 5.0)):
        got = fx.run(fx.AssumedDensity(walk(build(scale))), [0], [y])
        exact = posterior(1, lambda x, s=scale, y=y: log_density(y - x, s))
        np.testing.assert_allclose(
            (got.mean[0, 0], got.cov[0, 0, 0], got.log_likelihood), exact, 5e-3, 2e-4
        )


@pytest.mark.slow
def test_a_scale_that_depends_on_the_state():
    sensor = fx.Sampled(0.0, fx.noise.Normal(1.0), scale=lambda t, x, u: jnp.exp(x / 2))
    model = fx.Model(fx.Discrete(0.9, 0.19), sensor, fx.Gaussian(0.0, 1.0))
    exact = posterior(1, lambda x: scipy.stats.norm.logpdf(2.5, 0, np.exp(x / 2)))
    for filter in (fx.AssumedDensity(model), fx.Grid(model, -7, 7, 201)):
        got = fx.run(filter, [0], [2.5])
        close((got.mean[0, 0], got.cov[0, 0, 0], got.log_likelihood), exact, 1e-3)


@pytest.mark.parametrize("directions", [[[0.5, -1, 0.3]], [[1.0, 0, 0], [0, 0.5, 0.5]]])
@pytest.mark.exhaustive
def test_a_likelihood_of_several_states_against_importance_sampling(directions):
    def rate(x):
        return jnp.sum(jnp.exp(x @ np.transpose(directions)), axis=-1, keepdims=True)

    sensor = fx.Likelihood(
        lambda t, x, u, y: jax.scipy.stats.poisson.logpmf(y, rate(x)),
        lambda t, x, u, key: jax.random.poisson(key, rate(x)),
    )
    model = fx.Model(fx.Discrete(1.0, 0.1), sensor, fx.Gaussian(np.zeros(3), 0.5))
    got = fx.run(fx.AssumedDensity(model), [0], [4.0])
    xs = np.random.default_rng(0).normal(0, 0.5**0.5, (2_000_000, 3))
    weights = scipy.stats.poisson.pmf(4, rate(xs)[:, 0])
    np.testing.assert_allclose(got.mean[0], np.average(xs, 0, weights), atol=5e-3)
    np.testing.assert_allclose(got.cov[0], np.cov(xs.T, aweights=weights), atol=5e-3)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*few particles")
@pytest.mark.slow
def test_outliers_at_a_coarse_step():
    model = constant_velocity(fx.noise.Mixture([0.9, 0.1], [10.0, 100.0]))
    filters = {"matched": fx.AssumedDensity(model), "particle": fx.Particle(model, 2000)}
    study = fx.monte_carlo(model, filters, np.arange(200.0), paths=100, key=KEY)
    assert study.compare("matched", "particle").excess_interval[1] < 0.1
    assert study["matched"].mean_nees == pytest.approx(2, rel=0.1)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_thalamic_counts(data):
    ys = np.genfromtxt(data / "thalamic.csv", delimiter=",").ravel()
    ys, model = ys[np.isfinite(ys)], counts()
    ts = np.arange(len(ys))
    exact = fx.run(fx.Grid(model, -14, 6, 601), ts, ys).log_likelihood
    assert exact == pytest.approx(-3103.9243, abs=0.01)
    batch = np.tile(ys[:, None], (6, 1, 1))
    runs = fx.run(fx.Particle(model, 4000), ts, batch, key=KEY).log_likelihood
    # The likelihood is unbiased, so its logarithm is low by half its variance.
    assert abs(runs.mean() + runs.var() / 2 - exact) < 2 * runs.std(ddof=1)
    start = fx.AssumedDensity(counts(0.9, 1.0))
    fitted = fx.fit(start, ts, ys, where=lambda f: f.model.signal)
    assert fitted.converged
    assert fitted.filter.model.signal.transition == pytest.approx(0.99, abs=0.01)
    assert fitted.log_likelihood > fx.run(fx.AssumedDensity(model), ts, ys).log_likelihood


@pytest.mark.parametrize(
    "build", [fx.Kalman, fx.UnscentedKalman, fx.TwoStep, fx.IteratedKalman]
)
def test_a_filter_that_cannot_use_a_likelihood_says_which_can(build):
    with pytest.raises(ValueError, match="AssumedDensity, .*Particle"):
        build(counts())


@pytest.mark.slow
def test_a_sensor_of_a_users_own_needs_two_methods():
    class Gauge(fx.AbstractSensor):
        width: jax.Array

        def log_prob(self, t, x, u, y):
            return jax.scipy.stats.norm.logpdf(y, x, self.width)

        def sample(self, t, x, u, key):
            return x + self.width * jax.random.normal(key, x.shape)

    twin, ts = walk(fx.noise.Normal(0.5)), np.arange(10.0)
    model = fx.Model(twin.signal, Gauge(jnp.asarray(0.5)), twin.prior)
    ys = fx.simulate(model, ts, key=KEY).ys
    exact = fx.smooth(fx.Kalman(twin), ts, ys)
    close(fx.smooth(fx.AssumedDensity(model), ts, ys).mean, exact.mean, 1e-3)
    score = fx.monte_carlo(model, fx.Kalman(twin), ts, paths=4000, key=KEY)["Kalman"]
    assert (
        abs(score.mean_mse - fx.run(fx.Kalman(twin), ts, ys).cov.mean())
        < 4 * score.mean_stderr
    )
