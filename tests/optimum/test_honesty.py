"""A yardstick is valid or refused, and its intervals cover."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.spatial

import filtrax as fx
from filtrax._optimum.sides import Task, moments_of, sides_of
from tests.models import spinning, walk

TS, KEY = np.arange(6.0), jax.random.key(0)
VERSION_1 = Path(__file__).parents[1] / "storage" / "version-1"


def level(noise=1.0, centre=0.0, spread=1.0):
    sensor = fx.Sampled(1.0, fx.noise.Normal(cov=noise))
    return fx.Model(fx.Discrete(1.0, 0.04), sensor, fx.Gaussian(centre, spread))


def variances(noise, spread, gain=None, seen=1.0):
    """Of the Kalman filter, or of a constant gain that is applied with a probability."""
    found = []
    for row in range(len(TS)):
        spread += 0.04 * bool(row)
        k = spread / (spread + noise) if gain is None else gain
        spread += seen * ((1 - k) ** 2 * spread + k**2 * noise - spread)
        found.append(spread)
    return np.array(found)


def bracket(model, **options):
    options = {"method": "particles", "effort": 100, "paths": 400} | options
    return fx.bounds.optimal(model, TS, key=KEY, seconds=1, **options)


@pytest.mark.filterwarnings("ignore:The bracket is wide")
@pytest.mark.parametrize("centre, spread", [(0.0, 1e11), (8e6, 1.0)])
@pytest.mark.slow
def test_float32_gives_no_false_side(centre, spread, float32):
    best = bracket(level(0.04, centre, spread), at=-1)
    exact = variances(0.04, spread)[-1]
    assert best.lower - 4 * best.lower_stderr < exact < best.upper + 4 * best.upper_stderr


@pytest.mark.slow
def test_a_bracket_knows_its_model_after_saving_and_in_either_precision(tmp_path):
    fx.save(tmp_path / "best.npz", bracket(level()))

    def study(model):
        return fx.monte_carlo(
            model, fx.Kalman(model), TS, paths=500, key=KEY, reference=best
        )

    with jax.enable_x64(False):
        best = fx.load(tmp_path / "best.npz")
        assert study(level()).gap("Kalman").excess_interval[0] == 0
        for other in (level(noise=1.1), level(spread=1.1)):
            with pytest.raises(ValueError, match="another model"):
                study(other)


@pytest.mark.slow
def test_brackets_of_format_version_1_still_serve():
    best, study = (
        fx.load(VERSION_1 / f"{x}.npz") for x in ("bracket", "bracketed-study")
    )
    lower = [0.49262424, 0.36958636, 0.32520462, 0.3121561]
    np.testing.assert_allclose(best.lower, lower, 1e-6)
    np.testing.assert_allclose(study.gap("gain").excess, [0.68932104, 0.72517306], 1e-5)
    again = fx.monte_carlo(
        level(), fx.Kalman(level()), TS[:4], paths=99, key=KEY, reference=best
    )
    assert again.optimum.paths == 500


def test_lucky_rows_do_not_lower_the_upper_side():
    best = dataclasses.replace(bracket(level()), upper=jnp.ones(len(TS)))
    measured = 1 + 0.1 * np.array([[-2.0], [-1], [0], [1], [2], [-6]])
    upper = best.tightened(measured, np.full_like(measured, 0.1)).upper
    np.testing.assert_allclose(upper, [1, 1, 1, 1, 1, 0.7])


def test_an_interval_from_four_paths_covers():
    model, exact = level(), np.mean(variances(1, 1, 0.5) - variances(1, 1, 0.45))
    filters = {gain: fx.GainFilter(model, float(gain)) for gain in ("0.5", "0.45")}

    def interval(key):
        study = fx.monte_carlo(model, filters, TS, paths=4, key=key)
        return study.compare("0.5", "0.45").interval

    low, high = jax.jit(jax.vmap(interval))(jax.random.split(KEY, 1000))
    # The differences are skewed, which costs a few points. A normal interval has 0.8.
    assert np.mean((low < exact) & (exact < high)) > 0.88


def test_a_reading_that_a_sensor_drops_is_a_gap():
    def sample(t, x, u, key):
        noise, coin = jax.random.split(key)
        return jnp.where(
            jax.random.bernoulli(coin, 0.7), x + jax.random.normal(noise), jnp.nan
        )

    sensor = fx.Likelihood(lambda t, x, u, y: -((y - x) ** 2) / 2, sample)
    world = fx.Model(level().signal, sensor, level().prior)
    found = fx.monte_carlo(
        world, {"f": fx.GainFilter(level(), 0.4)}, TS, paths=8000, key=KEY
    )["f"]
    assert abs(found.mean_mse - variances(1, 1, 0.4, 0.7).mean()) < 4 * found.mean_stderr


@pytest.mark.parametrize(
    "method", ["particles", pytest.param("chains", marks=pytest.mark.exhaustive)]
)
@pytest.mark.slow
def test_a_known_excess_is_covered_sharply(method, tmp_path):
    model, keys = level(), jax.random.split(KEY, 20)
    exact = variances(1, 1, 0.3)[-1] / variances(1, 1)[-1] - 1
    assert 0.03 < exact < 0.1

    def interval(key):
        best = fx.bounds.optimal(
            model, TS, key=key, at=-1, method=method, effort=300, paths=400
        )
        fx.save(tmp_path / "best.npz", best, overwrite=True)
        filters, best = {"f": fx.GainFilter(model, 0.3)}, fx.load(tmp_path / "best.npz")
        study = fx.monte_carlo(model, filters, TS, paths=400, key=key, reference=best)
        fx.save(tmp_path / "study.npz", study, overwrite=True)
        return fx.load(tmp_path / "study.npz").gap("f").excess_interval

    low, high = np.array([interval(key) for key in keys]).T
    assert np.mean((low < exact) & (exact < high)) >= 0.85
    # The study's own 400 paths would leave 25 points.
    assert np.median(high - low) < 0.06


@pytest.mark.slow
def test_a_rotation_with_two_opposite_modes_has_no_false_lower_side():
    """Draws half a turn apart are at best a quarter turn from any one point."""
    rotation, still = fx.spaces.Rotation(), jnp.eye(1, 4)[0]
    turns = np.outer([0, 0, 3.14, -3.14], np.ones(3) / np.sqrt(3))
    model, draws = spinning(), [rotation.plus(still, turn) for turn in jnp.asarray(turns)]
    moments = [moments_of(model, draw, still, still) for draw in draws]
    averages = jax.tree.map(lambda *xs: sum(xs) / 4, *moments)
    lower = sides_of(Task(model, None, KEY, jnp.ones(3)), averages, still).sides[0]
    assert 1 < lower < (np.pi / 2) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("weights", [(1, 0, 0), (1, 0.05, 3), (1, 1, 1)])
@pytest.mark.parametrize("size", [1e-3, 1.0])
def test_no_rotation_beats_the_lower_side_under_any_weights(weights, size):
    rotations = scipy.spatial.transform.Rotation
    turns = size * np.random.default_rng(0).normal(size=(400, 3)) * [0.02, 1, 0.5]
    draws = rotations.from_rotvec(turns)

    def error(centre):
        errors = (rotations.from_rotvec(centre).inv() * draws).as_rotvec()
        return np.mean(errors**2 @ weights) / size**2

    starts = [np.zeros(3), *2 * np.eye(3)]
    best = min(
        scipy.optimize.minimize(error, x, method="Nelder-Mead").fun for x in starts
    )
    qs = jnp.asarray(draws.as_quat()[:, [3, 0, 1, 2]])

    @jax.jit
    def lower():
        moments = jax.vmap(lambda q: moments_of(spinning(), q, qs[0], qs[1]))(qs)
        averages = jax.tree.map(lambda x: x.mean(axis=0), moments)
        task = Task(spinning(), None, KEY, jnp.asarray(weights, float))
        return sides_of(task, averages, qs[0]).sides[0] / size**2

    assert (0.5 if size == 1 else 0.99) * best < lower() <= best


@pytest.mark.slow
def test_an_excess_that_rare_outliers_carry_is_covered():
    """The bracket's 200 paths often hold no outlier at the row that counts."""
    world = walk(fx.noise.Mixture([0.995, 0.005], [0.5, 5.0]))
    filters = {"plain": fx.Kalman(walk(fx.noise.Normal(0.5)))}
    options = {"at": -1, "paths": 200, "effort": 300, "method": "particles"}
    # Outliers add 0.005 (5² - 0.5²) 0.8² to an error of 0.2. The optimum avoids over half of that.
    for k in range(8):
        best = fx.bounds.optimal(world, [0.0], key=jax.random.key(k), **options)
        study = fx.monte_carlo(
            world, filters, [0.0], paths=20_000, key=KEY, reference=best
        )
        assert study.gap("plain").excess_interval[1] > 0.2
