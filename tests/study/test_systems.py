"""Studies of recorded runs, of filters with states of their own, and of tails."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, close
from tests.models import UNIT, constant_velocity, walk

TS, MODEL = np.arange(12.0), constant_velocity(fx.noise.Normal(3.0))
KALMAN, LEVEL = fx.Kalman(MODEL), fx.Kalman(walk(fx.noise.Normal(3.0), 1.0, 100.0))


def position(truth, mean):
    return truth[:1] - mean[:1]


@pytest.fixture(scope="module")
def runs():
    return fx.simulate(MODEL, TS, key=KEY, paths=37)


@pytest.mark.parametrize(
    "filters",
    [KALMAN, pytest.param(fx.Particle(MODEL, 2000), marks=pytest.mark.exhaustive)],
)
@pytest.mark.filterwarnings("ignore:Particle")
def test_a_study_of_simulated_paths_is_the_study_of_their_model(runs, filters):
    options = {"key": KEY, "lost": 4.0, "per_path": True}
    drawn = fx.monte_carlo(MODEL, filters, TS, paths=37, **options)
    given = fx.monte_carlo(runs, filters, TS, **options)
    for found, expected in zip(*map(jax.tree.leaves, (given, drawn)), strict=True):
        close(found, expected, 1e-8)


@pytest.mark.slow
def test_runs_of_their_own_lengths_with_unknown_truth(runs):
    lengths, holes = [12, 5, 9], np.random.default_rng(0).random((3, 12)) < 0.3
    xs = np.where(holes[..., None] | [False, True], np.nan, runs.xs[:3])
    given = [fx.Trajectory(xs[i, :k], runs.ys[i, :k]) for i, k in enumerate(lengths)]
    study = fx.monte_carlo(given, KALMAN, [TS[:k] for k in lengths], lost=1.0)
    squares = (xs - np.asarray(fx.run(KALMAN, TS, runs.ys[:3]).mean))[..., 0] ** 2
    own = [row[:k][~np.isnan(row[:k])] for row, k in zip(squares, lengths, strict=True)]
    found, means = study["Kalman"], [x.mean() for x in own]
    close(found.mean_mse, np.mean(means))
    close(found.mean_stderr, scipy.stats.sem(means))
    close(found.mse[0, 0], np.nanmean(squares[:, 0]))
    close(found.lost, np.mean([x[-1] > 1 for x in own]))
    assert np.isnan(found.mse[:, 1]).all() and found.nees is None
    assert study.ts.tolist() == TS.tolist() and "Kalman" in repr(study)


@pytest.mark.slow
def test_gradients_pass_through_a_study_of_runs_with_holes(runs):
    xs = runs.xs.at[:, 3].set(jnp.nan)

    def loss(cov, ys):
        filter = eqx.tree_at(
            lambda f: f.model.signal.cov, LEVEL, cov * LEVEL.model.signal.cov
        )
        return fx.monte_carlo(fx.Trajectory(xs, ys), filter, TS, error=position)[
            "Kalman"
        ].mean_mse

    both = jax.jit(jax.value_and_grad(loss))
    slope = (both(1 + 1e-6, runs.ys)[0] - both(1 - 1e-6, runs.ys)[0]) / 2e-6
    close(both(1.0, runs.ys)[1], slope, 1e-5)


@pytest.mark.slow
def test_filters_with_states_of_their_own(runs):
    def distance(truth, mean):
        return jnp.abs(truth[0] - mean[0])

    filters = {"whole": KALMAN, "level": LEVEL, "unsigned": KALMAN}
    errors = {"level": position, "unsigned": distance}
    study = fx.monte_carlo(MODEL, filters, TS, paths=37, key=KEY, error=errors)
    estimate = fx.run(LEVEL, TS, runs.ys)
    squares = (runs.xs[..., :1] - estimate.mean) ** 2
    close(study["level"].mse, squares.mean(axis=0))
    close(study["level"].nees, (squares / estimate.cov[..., 0]).mean(axis=0)[:, 0])
    close(study["unsigned"].mse, study["whole"].mse[:, :1])
    assert study["unsigned"].nees is None


def test_the_worst_path_is_named_and_replayed(runs, tmp_path):
    study = fx.monte_carlo(MODEL, KALMAN, TS, paths=37, key=KEY, per_path=True, lost=5.0)
    fx.save(tmp_path / "study.npz", study)
    found, means = (
        fx.load(tmp_path / "study.npz")["Kalman"],
        fx.run(KALMAN, TS, runs.ys).mean,
    )
    squares = np.sum((runs.xs - means) ** 2, axis=-1)
    close(found.path_mse, squares.mean(axis=1))
    worst, lost = squares.mean(axis=1).argmax(), int(np.sum(squares[:, -1] > 25))
    interval = scipy.stats.binomtest(lost, 37).proportion_ci(method="wilsoncc")
    close(found.lost_interval, interval, 1e-6)
    assert found.worst()[0] == worst and f"  {worst}, " in repr(study)
    truth, estimate = fx.replay(MODEL, KALMAN, TS, key=KEY, path=found.worst()[0])
    close(truth.xs, runs.xs[worst])
    close(estimate.mean, means[worst])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"filters": LEVEL}, "truth has 2 states.*error="),
        ({"error": {"other": position}}, "error names 'other'"),
        (
            {"error": lambda truth, mean: truth - mean[:1].repeat(3)},
            r"truth of shape \(2,\)",
        ),
        ({"paths": 38}, "there are 37 runs"),
        ({"cost": lambda t, x, u: x[0]}, "need a model"),
        (
            {
                "filters": [
                    KALMAN,
                    fx.ExtendedKalman(
                        fx.Model(MODEL.signal, fx.Sampled(1.0, UNIT), MODEL.prior)
                    ),
                ]
            },
            "1 readings in a row",
        ),
    ],
)
def test_what_does_not_fit_is_refused(runs, options, message):
    with pytest.raises(ValueError, match=message):
        fx.monte_carlo(runs, ts=TS, **{"filters": KALMAN} | options)


@pytest.mark.slow
def test_tune_takes_a_filter_with_a_state_of_its_own():
    start = fx.Kalman(walk(fx.noise.Normal(3.0), 1.0, 1.0))
    tuned = fx.tune(
        start,
        MODEL,
        TS,
        where=lambda f: f.model.signal.cov,
        key=KEY,
        error=position,
        burn_in=1,
    )
    # Trusting each reading alone has the error 9, and a level that lags does far worse.
    assert tuned.before > 100 and tuned.after < 9.2
