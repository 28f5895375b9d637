"""Priors that are not Gaussian."""

import jax
import numpy as np
import pytest
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, close

PARTS = (scipy.stats.norm(-2, 0.5), scipy.stats.norm(1, 1))
PRIORS = {
    "uniform": (fx.Uniform(-1.0, 2.0), scipy.stats.uniform(-1, 3).cdf),
    "mixture": (
        fx.GaussianMixture([0.3, 0.7], [-2.0, 1.0], [0.25, 1.0]),
        lambda x: 0.3 * PARTS[0].cdf(x) + 0.7 * PARTS[1].cdf(x),
    ),
}


def model_with(prior):
    return fx.Model(fx.Discrete(1.0, 0.1), fx.Sampled(1.0, fx.noise.Normal()), prior)


def moments(cdf, y=None):
    edges = np.linspace(-9, 9, 18_001)
    xs = (edges[1:] + edges[:-1]) / 2
    mass = np.diff(cdf(edges)) * (1 if y is None else scipy.stats.norm.pdf(y - xs))
    mean = mass @ xs / mass.sum()
    return mean, mass @ (xs - mean) ** 2 / mass.sum()


@pytest.mark.parametrize("name", PRIORS)
def test_draws_and_moments(name):
    prior, cdf = PRIORS[name]
    xs = fx.simulate(model_with(prior), [0.0, 1.0], key=KEY, paths=5000).xs[:, 0, 0]
    assert scipy.stats.kstest(xs, cdf).pvalue > 1e-3
    close([prior.mean[0], prior.cov[0, 0]], moments(cdf), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
def test_the_grid_and_particles_start_from_the_whole_prior(name):
    prior, cdf = PRIORS[name]
    model = model_with(prior)
    for filter, tolerance in (
        (fx.Grid(model, -7, 7, 701), 1e-3),
        (fx.Particle(model, 20_000), 0.04),
    ):
        estimate = fx.run(filter, [0.0], [[-0.7]], key=KEY)
        close([estimate.mean[0, 0], estimate.cov[0, 0, 0]], moments(cdf, -0.7), tolerance)


def test_each_form_of_a_mixtures_covariances():
    means = np.array([[0.0, 1.0], [2.0, 3.0]])
    for covs, expected in (
        (2.0, [[2, 2], [2, 2]]),
        ([1.0, 3.0], [[1, 1], [3, 3]]),
        ([[1.0, 2.0], [3.0, 4.0]], [[1, 2], [3, 4]]),
    ):
        prior = fx.GaussianMixture([0.5, 0.5], means, covs)
        close(prior.covs, [np.diag(x) for x in expected])


def test_a_batch_of_priors_has_a_batch_of_moments():
    priors = jax.vmap(lambda high: fx.Uniform(np.zeros(2), high))(np.array([1.0, 6.0]))
    close(priors.cov, [np.eye(2) / 12, 3 * np.eye(2)])


def test_what_cannot_be_right_is_refused():
    rotation = {"space": fx.spaces.Rotation()}
    sensor = fx.Sampled(np.eye(4), fx.noise.Normal())
    for build, words in (
        (lambda: fx.Uniform(1.0, 0.0), "exceed"),
        (lambda: fx.Uniform([0, 0], [1, 1, 1]), "shape"),
        (lambda: fx.GaussianMixture([0.5, 0.6], [0, 1], 1.0), "sum to 1"),
        (lambda: fx.GaussianMixture([0.5, 0.5], [0, 1], [1, -1]), "semi-definite"),
        (lambda: fx.GaussianMixture([0.5, 0.5], [0, 1], np.eye(2)), "covs need"),
        (
            lambda: fx.Model(
                fx.SDE(0.0, 1.0), sensor, fx.Uniform(0, [1] * 4), **rotation
            ),
            "curved",
        ),
    ):
        with pytest.raises(ValueError, match=words):
            build()
