"""Misses and false alarms, against plain loops and dense quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import filtrax as fx
from tests.export.test_c import check_replay
from tests.helpers import KEY, check_gradient, close
from tests.models import UNIT, walk

TS = np.arange(8.0)
A, Q, R = np.array([[0.9, 0.1], [0, 0.95]]), np.diag([0.3, 0.2]), np.diag([0.2, 0.004])
START, REGION = np.array([-8.0, 0.2]), (np.array([0, -np.pi]), np.array([16, np.pi]))


def polar(t, x, u):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def radar(rate=6.0, slots=20):
    sensor = fx.Sampled(polar, fx.noise.Normal(cov=R), angles=1, detection=0.8)
    clutter = fx.Cluttered(sensor, rate=rate, region=REGION, slots=slots)
    return fx.Model(fx.Discrete(A, Q), clutter, fx.Gaussian(START, 0.5))


def by_hand(ys):
    mean, cov, density, total = START, 0.5 * np.eye(2), 6 / (32 * np.pi), 0
    for k, row in enumerate(np.reshape(ys, (len(ys), -1, 2))):
        mean, cov = (A @ mean, A @ cov @ A.T + Q) if k else (mean, cov)
        r = np.hypot(*mean)
        h = np.array([mean / r, [-mean[1] / r**2, mean[0] / r**2]])
        misses = row[~np.isnan(row[:, 0])] - [r, np.arctan2(mean[1], mean[0])]
        misses[:, 1] = np.angle(np.exp(1j * misses[:, 1]))
        s = h @ cov @ h.T + R
        fits = (
            0.8
            / density
            * np.atleast_1d(scipy.stats.multivariate_normal(cov=s).pdf(misses))
        )
        total += np.log(0.2 + fits.sum()) + len(fits) * np.log(density) - 6
        total -= scipy.special.gammaln(len(fits) + 1)
        betas, gain = fits / (0.2 + fits.sum()), cov @ h.T @ np.linalg.inv(s)
        mixed = betas @ misses
        spread = misses.T * betas @ misses - np.outer(mixed, mixed)
        mean, cov = mean + gain @ mixed, cov + gain @ (spread - betas.sum() * s) @ gain.T
        yield mean, cov, total


@pytest.mark.slow
def test_association_is_that_of_a_plain_loop_and_exports_to_c(tmp_path):
    ys = np.array(fx.simulate(radar(), TS, key=KEY).ys)
    ys[3] = np.nan
    assert (ys[:, 1::2] > 3).any() and (ys[:, 1::2] < -3).any()
    means, covs, totals = zip(*by_hand(ys), strict=True)
    estimate = fx.run(fx.ExtendedKalman(radar()), TS, ys)
    close(estimate.mean, means)
    close(estimate.cov, covs)
    close(estimate.log_likelihood, totals[-1])
    check_replay(fx.ExtendedKalman(radar()), tmp_path, TS, ys)


def test_rows_are_drawn_as_stated_and_a_full_one_keeps_the_target():
    sensor = fx.Cluttered(
        fx.Sampled(1.0, fx.noise.Normal(0.01), detection=0.7), 2.0, (10, 20)
    )
    model = fx.Model(walk().signal, sensor, walk().prior)
    ys = np.reshape(fx.simulate(model, TS, key=KEY, paths=1000).ys, (8000, -1))
    false, true = (ys >= 10).sum(axis=1), ys < 10
    assert abs(false.mean() - 2) < 4 * 0.016 and abs(false.var() - 2) < 4 * 0.035
    assert abs(true.sum(axis=1).mean() - 0.7) < 4 * 0.0052
    assert scipy.stats.kstest(ys[ys >= 10], "uniform", (10, 10)).pvalue > 1e-3
    assert scipy.stats.chisquare(true[false == 2].sum(axis=0)[:3]).pvalue > 1e-3
    tight = fx.Model(
        model.signal, fx.Cluttered(walk().sensor, 5.0, (10, 20), 2), model.prior
    )
    with pytest.warns(fx.FilterWarning, match="Raise slots="):
        assert (
            (fx.simulate(tight, TS, key=KEY, paths=50).ys < 10).sum(axis=-1) == 1
        ).all()
    with pytest.raises(ValueError, match="run out of slots"):
        fx.bounds.optimal(tight, TS, key=KEY)


def near(t, x, u):
    return jax.nn.sigmoid(2 * x[0])


GRID = np.linspace(-8, 8, 4001)
CHANCE, PRIOR = scipy.special.expit(2 * GRID), scipy.stats.norm.pdf(GRID)
BOTH = scipy.stats.norm.pdf(GRID - [[-1], [2]]).sum(axis=0)


@pytest.mark.parametrize(
    "clutter, y, likelihood",
    [
        (False, [np.nan], 1 - CHANCE),
        (False, [0.5], CHANCE * scipy.stats.norm.pdf(GRID - 0.5)),
        (
            True,
            [-1, 2, np.nan],
            (1 - CHANCE + CHANCE * BOTH / 0.05) * np.exp(-1) * 0.05**2 / 2,
        ),
    ],
)
@pytest.mark.slow
def test_a_grid_uses_the_exact_likelihood(clutter, y, likelihood):
    sensor = fx.Sampled(1.0, UNIT, detection=near)
    sensor = fx.Cluttered(sensor, 1.0, (-10, 10), 3) if clutter else sensor
    grid = fx.Grid(fx.Model(walk().signal, sensor, walk().prior), -7, 7, 281)
    estimate, weights = fx.run(grid, [0], [y]), PRIOR * likelihood
    close(estimate.mean, weights @ GRID / weights.sum(), 1e-6)
    close(estimate.log_likelihood, np.log(weights.sum() * 0.004), 1e-6)
    # A row that has not happened yet is no miss.
    close(fx.forecast(grid, [0], [y], [1]).mean, 0.9 * estimate.mean, 1e-3)


@pytest.mark.slow
def test_a_study_with_dropouts_and_its_gradient_in_their_chance():
    def mse(chance):
        world, filter = walk(detection=chance), fx.Kalman(walk())
        return fx.monte_carlo(world, filter, [0], paths=40_000, key=KEY)[
            "Kalman"
        ].mean_mse

    # A reading halves the variance of 1.
    value, slope = jax.value_and_grad(mse)(0.6)
    assert abs(value - 0.7) < 4 * 0.0055 and abs(slope + 0.5) < 4 * 0.016
    with pytest.raises(TypeError, match="part of the answer"):
        jax.grad(lambda p: fx.simulate(walk(detection=p), TS, key=KEY).ys[0, 0])(0.6)


def test_each_reading_has_its_own_chance_and_keeps_its_noise():
    def ys(**options):
        sensor = fx.Sampled(np.ones((3, 1)), UNIT, **options)
        return fx.simulate(
            fx.Model(walk().signal, sensor, walk().prior), TS, key=KEY, paths=500
        ).ys

    some, whole = np.asarray(ys(detection=[1, 0.3, 0])), np.asarray(ys())
    seen = ~np.isnan(some)
    np.testing.assert_allclose(seen.mean(axis=(0, 1)), [1, 0.3, 0], atol=4 * 0.0073)
    close(some[seen], whole[seen])


@pytest.mark.slow
def test_association_has_a_gradient():
    ys = fx.simulate(radar(), TS, key=KEY).ys.at[3].set(jnp.nan)
    check_gradient(
        lambda r: fx.log_likelihood(fx.ExtendedKalman(radar(r)), TS, ys), jnp.array(5.0)
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["particles", "chains"])
def test_the_bracket_knows_of_dropouts(method):
    best = fx.bounds.optimal(
        walk(detection=0.6), [0], key=KEY, method=method, effort=200, paths=2000
    )
    assert (
        best.lower - 4 * best.lower_stderr
        < 0.7
        < best.upper + 4 * best.upper_stderr
        < 0.78
    )
