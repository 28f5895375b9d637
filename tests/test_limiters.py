"""Limiters for each reading, and on the length of the whole innovation."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.limiters import Huber, PerReading, Radial, Score, Spline
from tests.export.test_c import check_replay
from tests.helpers import check_gradient, close

TS = np.arange(10.0)
NOISE = fx.noise.Normal(0.5)


def walks(sight=None, noise=NOISE, n=2):
    sensor = fx.Sampled(np.eye(n) if sight is None else sight, noise)
    return fx.Model(fx.Discrete(0.9, 0.3), sensor, fx.Gaussian(np.zeros(n), 1.0))


def readings():
    ys = np.random.default_rng(0).normal(size=(len(TS), 2))
    ys[2] = [30, -8]
    ys[4] = ys[6, 0] = np.nan
    ys[6, 1] = 12
    return ys


def test_each_reading_has_its_own_limiter():
    shapes = [Huber(1.0), Score()]
    both = fx.run(fx.Kalman(walks(), limiter=PerReading(shapes)), TS, readings())
    for i, limiter in enumerate([Huber(1.0), None]):
        alone = fx.run(fx.Kalman(walks(n=1), limiter=limiter), TS, readings()[:, i])
        close(both.mean[:, i], alone.mean[:, 0])
        close(both.cov[:, i, i], alone.cov[:, 0, 0])


@pytest.mark.slow
def test_the_members_of_sensors_get_the_limiters_of_their_columns():
    plain = walks()
    sensors = fx.Sensors(z=fx.Sampled([1, 0], NOISE), a=fx.Sampled([0, 1], NOISE))
    joined = fx.Model(plain.signal, sensors, plain.prior)
    limiter = PerReading([Huber(1.0), Score()])
    close(
        *(
            fx.run(fx.Kalman(x, limiter=limiter), TS, readings()).mean
            for x in (joined, plain)
        )
    )


def test_a_radial_limiter_shortens_the_whitened_innovation():
    sight = np.array([[1.0, 0.4], [0.7, -1.0]])
    _, gain, information = map(float, Huber(2.0).calibrate(NOISE))
    mean = np.zeros(2)
    cov = np.eye(2)
    expected = []
    for row, y in enumerate(readings()):
        if row:
            mean = 0.9 * mean
            cov = 0.81 * cov + 0.3 * np.eye(2)
        if (seen := ~np.isnan(y)).any():
            h = sight[seen]
            error = y[seen] - h @ mean
            precision = np.linalg.inv(h @ cov @ h.T + np.eye(len(h)) / information)
            length = np.sqrt(error @ precision @ error / information / len(h)) / 0.5
            weight = gain / information * min(1, 2 / length)
            mean = mean + weight * cov @ h.T @ precision @ error
            cov = cov - cov @ h.T @ precision @ h @ cov
        expected.append(mean)
    filter = fx.Kalman(walks(sight), limiter=Radial(Huber(2.0)))
    close(fx.run(filter, TS, readings()).mean, expected)


@pytest.mark.slow
def test_a_gain_filter_uses_them_as_they_stand():
    def first(limiter):
        return fx.run(fx.GainFilter(walks(), 1.0, limiter), [0.0], [[30.0, -40.0]]).mean[
            0
        ]

    close(first(Radial(Huber(2.0))), np.sqrt(2) * np.array([0.6, -0.8]))
    close(first(PerReading([Huber(2.0), Huber(4.0)])), [1, -2])


@pytest.mark.parametrize("wrap", [Radial, lambda x: PerReading([x, Huber()])])
@pytest.mark.exhaustive
def test_they_have_gradients_and_save_and_export(wrap, tmp_path):
    def filter(values):
        spline = eqx.tree_at(lambda x: x.values, Spline(5), values)
        return fx.Kalman(walks([[1.0, 0.4], [0.7, -1.0]]), limiter=wrap(spline))

    ys = readings()
    ys[0] = 0  # An innovation of no length.
    values = Spline(5).values * jnp.linspace(1, 0.5, 5)
    check_gradient(lambda x: jnp.sum(fx.run(filter(x), TS, ys).mean ** 2), values)
    fx.save(tmp_path / "filter.npz", filter(values))
    loaded = fx.load(tmp_path / "filter.npz", like=filter(Spline(5).values))
    assert eqx.tree_equal(loaded, filter(values))
    check_replay(loaded, tmp_path, TS, ys)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="for 3 readings.*gives 2"):
        fx.run(fx.Kalman(walks(), limiter=PerReading([Huber()] * 3)), TS, readings())
    with pytest.raises(TypeError, match="alike and alone"):
        PerReading([Radial(Huber())])
    with pytest.raises(TypeError, match="list of limiters"):
        PerReading(Huber())
