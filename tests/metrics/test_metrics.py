"""One metric gives one number in `monte_carlo` and in `tune`, on every kind of world."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._learning.parameters import Parameters
from filtrax._learning.tune.objective import Objective
from filtrax._learning.tune.splits import make_splits
from filtrax._study.worlds import as_setting
from tests.helpers import KEY, close, oscillator
from tests.models import walk

TS = np.arange(8.0) / 2
MODEL = oscillator(fx.Sampled)
FILTER = fx.GainFilter(MODEL, np.array([[0.4, 0.1], [0.0, 0.3]]))


class LateMiss(fx.metrics.AbstractMetric):
    def __call__(self, snapshot):
        return jnp.abs(snapshot.error)

    def weight(self, t, is_last):
        return t


def misses(runs):
    return np.abs(np.asarray(runs.xs) - fx.run(FILTER, TS, runs.ys).mean)


def test_a_metric_of_ones_own_matches_numpy_and_is_saved(tmp_path):
    filters = {"gain": FILTER, "Kalman": fx.Kalman(MODEL)}
    metrics = {"miss": LateMiss()}
    study = fx.monte_carlo(MODEL, filters, TS, paths=50, key=KEY, metrics=metrics)
    fx.save(tmp_path / "study.npz", study)
    loaded = fx.load(tmp_path / "study.npz")
    rows = misses(fx.simulate(MODEL, TS, key=KEY, paths=50)).sum(-1)
    each = np.average(rows, 1, TS)
    score = loaded["gain"].metrics["miss"]
    close(score.curve, rows.mean(0))
    close([score.mean, score.stderr], [each.mean(), each.std(ddof=1) / 50**0.5])
    gap = loaded.compare("gain", "Kalman", metric="miss")
    close(gap.difference, each.mean() - study["Kalman"].metrics["miss"].mean)
    assert repr(loaded) == repr(study)


def test_each_part_is_averaged_over_the_runs_that_know_it_in_both_verbs():
    runs = fx.simulate(MODEL, TS, key=KEY, paths=12)
    xs = np.array(runs.xs)
    xs[:8, :, 1] = np.nan
    runs = fx.Trajectory(xs, runs.ys)
    right = np.nanmean(np.average(misses(runs), 1, TS), 0).sum()
    study = fx.monte_carlo(runs, {"gain": FILTER}, TS, metrics={"miss": LateMiss()})
    close(study["gain"].metrics["miss"].mean, right)

    setting = as_setting(runs, [FILTER], TS, None, 0, False)
    samples = make_splits(FILTER, setting, None, KEY, 12, 0).draw("train")
    parameters = Parameters(FILTER, lambda f: f.gain, np.float64)
    objective = Objective(parameters, setting.times, LateMiss(), False, None)
    value, (slope,) = objective.value_and_grad(parameters.origin, samples)
    close(value, right)
    ends = [objective.value((np.full_like(slope, h),), samples) for h in (1e-6, -1e-6)]
    close(slope.sum(), (ends[0] - ends[1]) / 2e-6, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("combine", ["mean", "worst"])
def test_a_study_of_several_models_takes_a_loss(combine):
    # A gain of one passes the noise on, whose mean size is sigma √(2/π).
    worlds = [walk(fx.noise.Normal(sigma)) for sigma in (1.0, 3.0)]
    study = fx.monte_carlo(
        worlds,
        {"raw": fx.GainFilter(worlds[0], 1.0)},
        TS,
        paths=2000,
        key=KEY,
        loss=lambda t, x, mean: jnp.abs(x - mean),
        combine=combine,
    )
    score = study["raw"].metrics["loss"]
    right = {"mean": 2, "worst": 3}[combine] * (2 / np.pi) ** 0.5
    assert abs(score.mean - right) < 4 * score.stderr < 0.05 * right


@pytest.mark.slow
def test_tune_lowers_a_metric_of_ones_own():
    class Dishonesty(fx.metrics.AbstractMetric):
        def __call__(self, snapshot):
            return snapshot.nees + jnp.log(snapshot.cov[0, 0])

    start = fx.Kalman(walk(fx.noise.Normal(3.0)))
    where = lambda f: f.model.sensor.noise  # noqa: E731
    tuned = fx.tune(start, walk(), TS, where=where, key=KEY, metric=Dishonesty())
    close(tuned.filter.model.sensor.noise.variance, 1, 0.1)


@pytest.mark.slow
def test_a_cost_below_zero_keeps_its_order_and_one_not_finite_is_told():
    signal = fx.Discrete(fx.Linear([[1.0]], [[1.0]]), 0.1)
    model = fx.Model(signal, fx.Sampled(1.0, fx.noise.Normal(0.3)), fx.Gaussian(0.0, 1.0))
    loops = {
        "good": fx.Feedback(fx.Kalman(model), lambda t, mean, cov: -mean),
        "idle": fx.Feedback(fx.Kalman(model), lambda t, mean, cov: 0 * mean),
    }

    def study(cost):
        return fx.monte_carlo(model, loops, TS, paths=500, key=KEY, cost=cost)

    gap = study(lambda t, x, u: x @ x - 5).compare("idle", "good", cost=True)
    assert 0 < gap.excess_interval[0] < gap.excess < gap.excess_interval[1]
    with pytest.warns(fx.FilterWarning, match="cost of .* is not finite"):
        assert study(lambda t, x, u: jnp.log(x))["good"].mean_cost == np.inf


@pytest.mark.slow
def test_a_gradient_at_the_edge_of_a_chance_is_warned_of():
    def mse(chance):
        model = walk(detection=chance)
        study = fx.monte_carlo(model, fx.Kalman(model), [0], paths=10**5, key=KEY)
        return study["Kalman"].mean_mse

    # The error is 1/2 if the row is read, and 1 if not.
    close(jax.grad(mse)(0.8), -0.5, 0.1)
    with pytest.warns(fx.FilterWarning, match="edge of its range"):
        jax.grad(mse)(1.0)
