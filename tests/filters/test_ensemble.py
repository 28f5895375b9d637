"""Each way of analysing an ensemble, against the Kalman update of its own covariance."""

import equinox as eqx
import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax._filters.ensemble.draws import MemberStream, first_members
from filtrax._numerics.random import Stream
from tests.helpers import KEY, check_gradient, close
from tests.models import lorenz_96, ring

slow = pytest.mark.slow


def constants(matrix, noise):
    sensor = fx.Sampled(matrix, fx.noise.Normal(noise))
    prior = fx.Gaussian(np.zeros(matrix.shape[1]), 1.0)
    return fx.Model(fx.Discrete(1.0, 0.0), sensor, prior)


def before_and_after(filter, y):
    estimate = fx.run(filter, [0, 1], [np.nan * y, y], key=KEY)
    return np.asarray(estimate.mean, float), np.asarray(estimate.cov, float), estimate


@pytest.mark.parametrize(
    "members, n, m, rotate",
    [
        (300, 2, 1, True),
        pytest.param(50, 18, 3, True, marks=slow),
        pytest.param(6, 8, 20, True, marks=slow),
        pytest.param(6, 8, 4, False, marks=slow),
        pytest.param(20, 3, 2, False, marks=slow),
    ],
)
def test_an_analysis_is_the_kalman_update_however_sharp(members, n, m, rotate, float32):
    rng = np.random.default_rng(0)
    h = rng.normal(size=(m, n))
    y = h @ rng.normal(size=n) / 10
    for sharpest, inflation in [(1.0, 1.0), (1.0, 1.2), (1e-5, 1.0)]:
        noise = np.append(np.full(m - 1, 0.8), sharpest)
        filter = fx.EnsembleKalman(constants(h, noise), members, inflation, rotate=rotate)
        means, covs, estimate = before_and_after(filter, y)
        values, vectors = np.linalg.eigh(covs[0])
        root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-5]
        read = h @ root
        spread = read @ read.T + np.diag(noise**2)
        gain = root @ np.linalg.solve(spread, read).T
        miss = y - h @ means[0]
        after = root @ root.T - gain @ spread @ gain.T
        unread = root @ (root - root @ np.linalg.pinv(read) @ read).T
        close(means[1], means[0] + gain @ miss, 5e-3)
        close(covs[1], unread + inflation**2 * (after - unread), 5e-3)
        nis = miss @ np.linalg.solve(spread, miss)
        log_volume = np.linalg.slogdet(2 * np.pi * spread)[1]
        close(estimate.log_likelihood, -(nis + log_volume) / 2, 5e-3)


@slow
@pytest.mark.parametrize("members", [5, 30])
def test_an_inflation_of_one_has_a_gradient(members):
    model = constants(np.array([[1.0, 0.5, 0], [0, 1, -1]]), 1.0)
    ys = np.random.default_rng(0).normal(size=(4, 2))

    def loss(inflation):
        filter = fx.EnsembleKalman(model, members, inflation)
        return fx.run(filter, range(4), ys, key=KEY).log_likelihood

    check_gradient(loss, np.array(1.0))


SEED = np.array([1, 2], np.uint32)


def test_members_draw_the_numbers_of_any_stream():
    def draws(kind):
        def one(path, step):
            return kind(SEED, path, step).normal(3, float, fold=1)

        many = jax.vmap(jax.vmap(one, (0, None)), (None, 0))
        return jax.jit(many)(np.arange(4), np.arange(2))

    close(draws(MemberStream), draws(Stream), 1e-12)


@slow
def test_a_large_prior_is_drawn_rightly_whether_or_not_it_is_diagonal():
    n = 130
    model = constants(np.eye(n)[:1], 1.0)
    diagonal = np.diag(np.linspace(0.5, 2, n))
    shared = np.ones((n, n))

    @jax.jit
    def members(cov):
        return first_members(eqx.tree_at(lambda x: x.prior.cov, model, cov), SEED, 3)

    normals = np.asarray(members(np.eye(n)))

    def expected(cov):
        return normals @ np.linalg.cholesky(cov).T

    for cov in (diagonal, diagonal + shared):
        close(members(cov), expected(cov), 1e-9)
    slope = (
        expected(diagonal + 1e-7 * shared) - expected(diagonal - 1e-7 * shared)
    ) / 2e-7
    close(jax.jvp(members, (diagonal,), (shared,))[1], slope, 1e-5)


def on_a_line(model, members, **options):
    neighbours = np.clip(np.arange(model.size)[:, None] + [-1, 0, 1], 0, model.size - 1)
    return fx.LearnedEnsemble(
        model, members, lambda i, j: i - 2 * j, neighbours, key=KEY, **options
    )


@slow
def test_untrained_it_has_the_local_filters_means_and_variances():
    model = constants(np.eye(7)[::2] + 0.3 * np.eye(7, k=1)[::2], 0.6)
    y = np.array([0.5, np.nan, -1.0, 0.3])
    learned = on_a_line(model, 6, inflation=1.0, half_width=2.0)
    classical = fx.EnsembleKalman(model, 6, 1.0, fx.GaspariCohn(2.0, learned.distance))
    ours, theirs = (before_and_after(x, y)[2] for x in (learned, classical))
    close(ours.mean, theirs.mean, 1e-6)
    close(ours.std, theirs.std, 1e-6)


@pytest.mark.parametrize(
    "neighbours, complaint",
    [
        ([[0, 1]], "each of the 2 states"),
        ([[0.0], [1]], "whole"),
        ([[-1], [0]], "modulo"),
    ],
)
def test_neighbours_are_checked(neighbours, complaint):
    with pytest.raises(ValueError, match=complaint):
        fx.LearnedEnsemble(constants(np.eye(2), 1.0), 5, ring(2), neighbours, key=KEY)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_defaults_train_it_and_the_result_can_be_stored(tmp_path, float32):
    model = lorenz_96(12)
    model = fx.Model(model.signal, model.sensor, fx.Gaussian(np.full(12, 2.0), 4.0))
    neighbours = (np.arange(12)[:, None] + np.arange(-2, 3)) % 12
    filter = fx.LearnedEnsemble(model, 4, ring(12), neighbours, key=KEY)
    ts = 0.05 * np.arange(40)
    tuned = fx.tune(
        filter, model, ts, where=lambda f: f.network, key=KEY, paths=8, steps=50
    )
    assert tuned.after < 0.8 * tuned.before
    fx.save(tmp_path / "filter.npz", tuned.filter)
    loaded = fx.load(tmp_path / "filter.npz", like=filter)
    jax.tree.map(np.testing.assert_array_equal, loaded.network, tuned.filter.network)
