import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax import parts

XY = ["x", "y"]
STATE = jnp.array([9.0, 4, 6, 1, -2])  # A stranger, and then x, y, vx, vy.


def bound(sensor):
    signal = fx.Signals(parts.RandomWalk("other", 1), parts.ConstantVelocity(XY, 1))
    return fx.Model(signal, sensor, fx.Gaussian(STATE, 1.0))


@pytest.mark.parametrize(
    ("build", "expected", "angles"),
    [
        (lambda: parts.Range(XY, 1, [[1, 2], [4, 4]]), [5, 2], ()),
        (lambda: parts.Range(XY, 1, lambda t, u: u[:2]), [5], ()),
        (lambda: parts.Bearing(XY, 1, [[4, 0], [5, 7]]), np.radians([90, -135]), (0, 1)),
        (lambda: parts.Bearing(["y", "x"], 1), [np.arctan(4 / 6)], (0,)),
        (lambda: parts.RangeBearing(XY, [1, 1], [1, 2]), [5, np.arctan(4 / 3)], (1,)),
        (lambda: parts.RangeRate(XY, 1, [1, 2]), [-1], ()),
        (lambda: parts.RangeRate(XY, 1, lambda t, u: u), [-2.6], ()),
    ],
)
def test_a_sighting_reads_its_geometry(build, expected, angles):
    model = bound(build())
    u = jnp.array([1.0, 2, 0, 2])
    np.testing.assert_allclose(model.sensor.function(0.0, STATE, u), expected)
    assert model.sensor.angles == angles
    assert model.count_readings(u) == len(expected)


def test_counts_are_poisson():
    sensor = bound(parts.Counts(["vy", "vx"], [3, 5], [[1, 0], [0.5, 2]])).sensor
    expected = stats.poisson.logpmf([0, 7], [3 * np.exp(-2), 5 * np.exp(1)])
    np.testing.assert_allclose(
        sensor.log_prob(0, STATE, None, jnp.array([0.0, 7])), expected
    )


@pytest.mark.slow
def test_simulated_counts_have_their_mean():
    sensor = parts.Counts("x", lambda t, u: u)
    model = fx.Model(parts.RandomWalk("x", 0), sensor, fx.Gaussian(1.0, 0.0))
    exposures = np.tile([0.0, 2], 1000)
    ys = fx.simulate(model, np.arange(2000), key=jax.random.key(0), inputs=exposures).ys
    assert not ys[::2].any()
    assert abs(ys[1::2].mean() - 2 * np.e) < 4 * np.sqrt(2 * np.e / 1000)


@pytest.mark.slow
def test_fit_finds_where_a_beacon_stands():
    def model(origin):
        sensors = fx.Sensors(
            gps=fx.Sampled(1.0, fx.noise.Normal(0.01), reads=XY),
            beacon=parts.Range(XY, 0.01, origin),
        )
        return fx.Model(
            parts.GaussMarkov(XY, 5.0, 200.0), sensors, fx.Gaussian([0, 0], 1.0)
        )

    ts = np.arange(300)
    ys = fx.simulate(model([30, 20]), ts, key=jax.random.key(0)).ys
    start = fx.ExtendedKalman(model([28, 23]))
    fitted = fx.fit(start, ts, ys, where=lambda f: f.model.sensor["beacon"].origin)
    np.testing.assert_allclose(
        fitted.filter.model.sensor["beacon"].origin, [30, 20], 0.01
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: parts.Range(XY, 1, [1, 2, 3]), "each of the 2 names"),
        (lambda: parts.Range(XY, "loud"), "noise must be"),
        (lambda: parts.Range(XY, 1, lambda t, x, u: u), r"function of \(t, u\)"),
        (lambda: parts.Bearing("x", 1), "all 2 states"),
        (lambda: bound(parts.Bearing(XY, 1, lambda t, u: jnp.eye(2))), "one place"),
        (lambda: bound(parts.RangeRate(["x", "other"], 1)), "'vother'"),
        (lambda: bound(parts.Counts(XY, [1, 2, 3])), "rate has shape"),
        (lambda: bound(parts.Counts(XY, 1, [1, 2, 3])), "Give it 2 columns"),
    ],
)
def test_what_does_not_fit_is_refused(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()
