"""The likelihood as one number, and draws of whole paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import filtrax as fx
from tests.helpers import KEY, cases, close
from tests.models import UNIT, walk

TS, YS = np.arange(5.0), np.array([0.3, np.nan, 1.5, 2.0, np.nan])


def likelihood(decay, cov=0.19):
    signal = fx.Discrete(lambda t, x, u: decay * x, cov)
    return fx.log_likelihood(
        fx.ExtendedKalman(fx.Model(signal, walk().sensor, walk().prior)), TS, YS
    )


def test_the_likelihood_is_that_of_run_and_a_failure_is_minus_infinity():
    def by_run(decay):
        return fx.run(fx.Kalman(walk(decay=decay)), TS, YS).log_likelihood

    close(likelihood(0.9), by_run(0.9))
    assert likelihood(1e200) == -np.inf
    both = jax.jit(jax.vmap(jax.value_and_grad(likelihood, (0, 1))))
    values, slopes = both(
        jnp.array([0.9, 1e200, 0.9, np.nan]), jnp.array([0.19, 1, -1, 1])
    )
    close(slopes[0][0], (by_run(0.9 + 1e-6) - by_run(0.9 - 1e-6)) / 2e-6, 1e-6)
    assert (values[1:] == -np.inf).all() and not np.array(slopes)[:, 1:].any()


@pytest.mark.slow
def test_the_likelihood_has_a_curvature():
    steps = [likelihood(0.9 + h) for h in (-1e-4, 0, 1e-4)]
    close(jax.hessian(likelihood)(0.9), np.diff(steps, 2)[0] / 1e-8, 1e-5)


F, G = np.array([[1, 0.5], [0, 0.9]]), np.array([0.0, 0.6])
SINGULAR = fx.Model(
    fx.Discrete(F, np.outer(G, G)),
    fx.Sampled([1.0, 0], UNIT),
    fx.Gaussian([0.0, 1], [1.0, 0.5]),
)


@pytest.mark.parametrize(
    "filter",
    cases(
        {
            "Kalman": fx.Kalman(SINGULAR),
            "iterated": fx.IteratedKalman(SINGULAR, 1, 1),
            "particle": fx.Particle(SINGULAR, 40_000),
        },
        quick=["Kalman"],
    ),
)
def test_draws_have_the_joint_covariance_of_the_dense_posterior(filter):
    powers = [
        [np.linalg.matrix_power(F, max(i - j, 0)) * (i >= j) for j in range(5)]
        for i in range(5)
    ]
    spread, seen = np.block(powers), ~np.isnan(YS)
    prior = (
        spread
        @ scipy.linalg.block_diag(np.diag([1, 0.5]), *[np.outer(G, G)] * 4)
        @ spread.T
    )
    h = np.eye(10)[::2][seen]
    gain = np.linalg.solve(h @ prior @ h.T + np.eye(3), h @ prior).T
    mean, cov = (
        spread[:, 1] + gain @ (YS[seen] - h @ spread[:, 1]),
        prior - gain @ h @ prior,
    )
    draws = np.asarray(fx.sample(filter, TS, YS, key=KEY, draws=8000))
    close(draws[:, 1:, 0], draws[:, :-1] @ F[0], 1e-3)
    flat, sizes = draws.reshape(8000, 10), np.sqrt(np.diag(cov))
    assert (abs(flat.mean(axis=0) - mean) < 5 * sizes / np.sqrt(8000)).all()
    assert (
        abs(np.cov(flat.T) - cov) < 5 * np.outer(sizes, sizes) * np.sqrt(2 / 8000)
    ).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_particle_gradient_is_the_kalman_filters():
    ts = np.arange(20.0)
    ys = fx.simulate(walk(fx.noise.Normal(0.4)), ts, key=KEY).ys

    def slope(build, key=None):
        def value(numbers):
            model = walk(fx.noise.Normal(numbers[0]), numbers[1])
            return fx.log_likelihood(build(model), ts, ys, key=key)

        return jax.grad(value)(jnp.array([0.5, 0.6]))

    keys = jax.random.split(KEY, 40)
    found = jax.lax.map(lambda key: slope(lambda m: fx.Particle(m, 4000), key), keys)
    stderr, exact = found.std(axis=0) / np.sqrt(40), slope(fx.Kalman)
    assert (abs(found.mean(axis=0) - exact) < 3 * stderr).all()
    assert (stderr < 0.05 * abs(exact).max()).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{}, {"proposal": "guided"}])
def test_the_particle_gradient_of_a_study_is_the_kalman_filters(options):
    world, ts = walk(fx.noise.Normal(0.4)), np.arange(10.0)

    def errors(scale, key):
        model = walk(fx.noise.Normal(scale))
        filters = {"ours": fx.Particle(model, 1000, **options), "exact": fx.Kalman(model)}
        study = fx.monte_carlo(world, filters, ts, paths=16, key=key)
        return jnp.stack([study[name].mean_mse for name in filters])

    keys = jax.random.split(KEY, 30)
    ours, exact = jax.lax.map(lambda key: jax.jacfwd(errors)(0.8, key), keys).T
    stderr = (ours - exact).std() / np.sqrt(30)
    assert abs((ours - exact).mean()) < 3 * stderr < 0.1 * abs(exact.mean())


@pytest.mark.parametrize("make", [fx.Kalman, lambda model: fx.Particle(model, 8)])
def test_too_many_draws_are_refused_before_anything_is_made_for_each(make):
    sensor = fx.Sampled(1.0, fx.noise.Normal(0.5))
    filter = make(fx.Model(fx.Discrete(0.9, 0.3), sensor, fx.Gaussian(0.0, 1.0)))
    ts = np.arange(10_000.0)
    # This is the message of the check that comes while tracing, when nothing has run.
    with pytest.raises(ValueError, match="300,000,000 draws would take"):
        fx.sample(filter, ts, np.ones(len(ts)), key=jax.random.key(0), draws=3 * 10**8)
