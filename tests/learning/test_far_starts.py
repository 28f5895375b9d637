"""Default `tune` ends within 1% of the best from far away, or says that it did not."""

import numpy as np
import pytest
import scipy.optimize

import filtrax as fx
from filtrax._learning.tune import tune as tuning
from filtrax._storage import archive
from tests.helpers import KEY

pytestmark = pytest.mark.optimised
TS, slow = np.arange(20.0), pytest.mark.exhaustive
F, Q, H = np.array([[1, 0.01], [0, 1]]), np.diag([1e-4, 1]), np.array([[1.0, 0]])
R, PRIOR = 0.01, np.diag([0.01, 10])


def track(q=Q, r=R):
    sensor = fx.Sampled(H, fx.noise.Normal(cov=r))
    return fx.Model(fx.Discrete(F, q), sensor, fx.Gaussian([0, 0], PRIOR))


def error_of(gain):
    """The mean-square error of a constant gain, by Joseph's recursion."""
    gain, cov, total = np.reshape(gain, (2, 1)), PRIOR, 0
    rest = np.eye(2) - gain @ H
    for _ in TS:
        cov = rest @ cov @ rest.T + R * gain @ gain.T
        total, cov = total + np.trace(cov), F @ cov @ F.T + Q
    return total / len(TS)


BEST = scipy.optimize.minimize(error_of, [0.3, 5], method="Nelder-Mead")


def tune_gain(factors, **options):
    start = fx.GainFilter(track(), (BEST.x * factors)[:, None])
    return fx.tune(start, track(), TS, where=lambda f: f.gain, key=KEY, **options)


@pytest.mark.parametrize(
    "factors", [(1e-3, 1e-3), (1e3, 1e3), (1e3, 1e-3), (1e-3, 1e3), (-1, 1e-3)]
)
@pytest.mark.slow
def test_a_gain(factors):
    assert error_of(tune_gain(factors).filter.gain) < 1.01 * BEST.fun


@slow
def test_a_variance_on_a_plateau():
    start = fx.Kalman(track(r=1e-6 * R))
    tuned = fx.tune(start, track(), TS, where=lambda f: f.model.sensor.noise, key=KEY)
    assert tuned.filter.model.sensor.noise.cov == pytest.approx(R, rel=0.2)


@slow
def test_a_gain_and_a_threshold_of_which_only_the_product_counts():
    sensor = fx.Sampled(1.0, fx.noise.Normal(1.0))
    model = fx.Model(fx.Discrete(0.0, 1.0), sensor, fx.Gaussian(0.0, 1.0))
    start = fx.GainFilter(model, 400.0, fx.limiters.Huber(2e-3))
    tuned = fx.tune(start, model, TS, where=lambda f: (f.gain, f.limiter), key=KEY)
    # The best is half the reading, with an error of 1/2. Its sign alone gives 0.68.
    assert tuned.after == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
def test_noises_that_are_all_far_too_large_with_a_correlation():
    sensor = fx.Sampled(H, fx.noise.Normal(cov=1.0))
    cov = 0.1 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    signals = [fx.Discrete([[1, 1], [0, 1]], x) for x in (cov, 100 * np.eye(2))]
    world, guess = (fx.Model(x, sensor, fx.Gaussian([0, 0], 1.0)) for x in signals)

    def where(f):
        return f.model.signal.cov, f.model.sensor.noise

    tuned = fx.tune(fx.Kalman(guess), world, TS, where=where, key=KEY)
    filters = {"tuned": tuned.filter, "best": fx.Kalman(world)}
    study = fx.monte_carlo(world, filters, TS, paths=4000, key=KEY)
    assert study.compare("tuned", "best").excess < 0.01


def test_running_out_of_steps_is_warned_of(monkeypatch):
    monkeypatch.setattr(tuning, "_MOST_STEPS", 10)
    with pytest.warns(fx.FilterWarning, match="did not converge"):
        tune_gain((0.2, 0.2))


def test_a_checkpoint_resumes_with_its_scaling_or_without(tmp_path):
    file = tmp_path / "run.npz"
    first = tune_gain((1e-3, 1e-3), checkpoint=file)
    assert np.all(
        tune_gain((1e-3, 1e-3), checkpoint=file).filter.gain == first.filter.gain
    )
    header, arrays = archive.read(file)
    header |= {"version": 2, "structure": {}}
    arrays = {k: x for k, x in arrays.items() if not k.startswith(".scaling")}
    archive.write(file, header.pop("kind"), header, arrays)
    assert np.all(
        tune_gain((1e-3, 1e-3), checkpoint=file).filter.gain == first.filter.gain
    )
