"""Controlling a live filter: resets, expectations, looking back, and readings by name."""

import datetime
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import filtrax as fx
from tests.helpers import KEY, close

PUSHED = fx.SDE(fx.Linear([[0, 1], [0, 0]], [[0], [1]]), [0, 0.5])
FIX = fx.Sampled([1, 0], fx.noise.Normal(0.5))
SPEED = fx.Sampled([0, 1], fx.noise.Normal(0.1))
PRIOR = fx.Gaussian([0, 0], 1.0)
CART = fx.Kalman(fx.Model(PUSHED, fx.Sensors(fix=FIX, speed=SPEED), PRIOR))
TS = np.array([0.0, 0.4, 0.5, 1.1, 1.5])
YS = np.array([[0.1, 1.0], [0.6, np.nan], [np.nan, 1.2], [1.5, 0.9], [1.7, 0.4]])
US = np.array([[1.0], [-1.0], [0.5], [-2.0], [0.0]])


def fed(live, rows=range(5)):
    for k in rows:
        live = live.step(TS[k], YS[k], US[k])
    return live


def test_the_expected_reading_has_a_closed_form():
    live = fed(fx.Online(CART), range(4))
    dt = 0.7
    move = np.array([[1, dt], [0, 1]])
    noise = 0.25 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    for found in (live.expect(1.8), fx.Stepper(CART, US[0]).expect(live.state, dt)):
        close(found.mean, move @ live.mean - 2 * np.array([dt**2 / 2, dt]), 1e-12)
        close(found.cov, move @ live.cov @ move.T + noise + np.diag([0.25, 0.01]), 1e-12)
    close(fx.Online(CART).expect(3.0, US[0]).cov, np.diag([1.25, 1.01]), 1e-12)
    with pytest.raises(ValueError, match="came after"):
        live.expect(0.5)


def test_a_reset_is_a_new_prior_at_the_same_time():
    mean = np.array([3.0, -1.0])
    cov = np.array([[2.0, 0.3], [0.3, 0.5]])
    again = fx.Kalman(fx.Model(PUSHED, CART.model.sensor, fx.Gaussian(mean, cov)))
    expected = fx.run(again, TS[2:], [[np.nan] * 2, *YS[3:]], inputs=US[2:])
    old = fed(fx.Online(CART, lag=2.0), range(3))
    kept = np.array(old.mean)
    fresh = fx.Online(CART).reset(mean, cov).step(TS[2], None, US[2])
    for start in (old.reset(mean, cov), old.reset(cov=cov).reset(mean), fresh):
        live = fed(start, [3, 4])
        close(live.mean, expected.mean[-1], 1e-12)
        close(live.cov, expected.cov[-1], 1e-12)
        close(live.log_likelihood, expected.log_likelihood, 1e-12)
    close(old.mean, kept, 0)
    with pytest.raises(ValueError, match="was reset"):
        old.reset(mean, cov).step(0.45, YS[0])


@pytest.mark.parametrize(
    ("mean", "cov"),
    [
        ([0, 0, 0], 1.0),
        ([0, np.nan], 1.0),
        ([0, 0], [[1, 2], [2, 1]]),
        ([0, 0], np.eye(3)),
    ],
)
def test_a_bad_reset_is_refused(mean, cov):
    with pytest.raises(ValueError, match=r"mean|cov"):
        fed(fx.Online(CART), [0]).reset(mean, cov)


def test_looking_back_is_smoothing():
    live = fed(fx.Online(CART, lag=1.2), [0, 1, 3, 4, 2])
    whole = fx.smooth(CART, TS, YS, inputs=US)
    for k in (1, 2, 4):
        close(live.smoothed(TS[k]).mean, whole.mean[k], 1e-10)
        close(live.smoothed(TS[k]).cov, whole.cov[k], 1e-10)
    for t in (0.0, 0.45, 2.0):
        with pytest.raises(ValueError, match=r"those from t = 0\.4 to 1\.5"):
            live.smoothed(t)
    with pytest.raises(ValueError, match="lag="):
        fed(fx.Online(CART)).smoothed(1.5)


@pytest.mark.slow
def test_looking_back_keeps_the_ticks_of_a_period_on_dates():
    signal = fx.Discrete([[1, 0.3], [0, 0.9]], [0.01, 0.1], period=0.3)
    filter = fx.Kalman(fx.Model(signal, CART.model.sensor, PRIOR))
    dates = [datetime.datetime(2020, 1, 1) + datetime.timedelta(seconds=t) for t in TS]
    live = fx.Online(filter, lag=1.2)
    for t, y in zip(dates, YS, strict=True):
        live = live.step(t, y)
    close(live.smoothed(dates[2]).mean, fx.smooth(filter, dates, YS).mean[2], 1e-10)


def test_a_late_reading_has_its_own_nis_and_the_input_of_its_time(tmp_path):
    live = fed(fx.Online(CART, lag=2.0), [0, 1, 4])
    on_time = fed(fx.Online(CART), [0, 1]).step(1.3, {"fix": 9.0}, US[1])
    expected = live.expect(1.3)
    late = live.step(1.3, {"fix": 9.0})
    close(late.nis, on_time.nis, 1e-12)
    close(late.nis, (9 - expected.mean[0]) ** 2 / expected.cov[0, 0], 1e-12)
    # An input that comes later still is the one that holds over the fix.
    late = fed(late, [3])
    right = fed(fx.Online(CART), [0, 1, 3]).step(1.3, [9.0, np.nan], US[3])
    fx.save(tmp_path / "live.npz", late)
    loaded = fx.load(tmp_path / "live.npz", like=CART)
    for found in (late, loaded, pickle.loads(pickle.dumps(late))):
        close(found.mean, fed(right, [4]).mean, 1e-12)


def test_readings_by_name():
    expected = fed(fx.Online(CART), range(3))
    named = [{"speed": 1.0, "fix": [0.1]}, {"fix": 0.6, "speed": None}, {"speed": 1.2}]
    live = fx.Online(CART)
    stepper = fx.Stepper(CART, US[0])
    state = stepper.init()
    for k, y in enumerate(named):
        live = live.step(TS[k], y, US[k])
        state = stepper.step(state, np.diff(TS, prepend=0)[k], y, US[k])
    close(live.mean, expected.mean, 1e-12)
    close(state.mean, expected.mean, 1e-12)
    with pytest.raises(ValueError, match="no sensor 'gps'"):
        live.step(2.0, {"gps": 1.0}, US[0])
    with pytest.raises(ValueError, match="'fix' has 1 readings"):
        live.step(2.0, {"fix": [1.0, 2.0]}, US[0])


def test_merged_streams_go_to_the_sensors_of_their_names():
    streams = {"speed": (TS, YS[:, 1]), "fix": (TS, YS[:, 0])}
    found = fx.run(CART, fx.merge(streams, inputs=(TS, US)))
    close(found.mean, fx.run(CART, TS, YS, inputs=US).mean, 1e-12)
    streams["gps"] = streams.pop("fix")
    with pytest.raises(ValueError, match="one stream for each"):
        fx.run(CART, fx.merge(streams, inputs=(TS, US)))


@pytest.mark.slow
def test_labelled_readings_under_another_sensor_are_refused():
    frame = pd.DataFrame({"speed": YS[:, 1], "fix": YS[:, 0]})
    long = frame.assign(id=0, t=TS, u=US[:, 0])
    tracks = fx.Tracks.from_frame(long, "id", "t", ["speed", "fix"], ["u"])
    stepper = fx.Stepper(CART, US[0])
    for call in (
        lambda: fx.run(CART, TS, frame, inputs=US),
        lambda: fx.forecast(CART, TS, frame, [2.0], inputs=np.ones((6, 1))),
        lambda: fx.smooth(CART, tracks),
        lambda: fx.run(CART, tracks[0]),
        lambda: fx.log_likelihood(CART, fx.Tracks([TS], [frame], [US])),
        lambda: fx.Online(CART).step(0.0, frame.iloc[0], US[0]),
        lambda: stepper.step(stepper.init(), 0.0, frame.iloc[0], US[0]),
    ):
        with pytest.raises(ValueError, match="'speed' is not in the columns"):
            call()
    found = fx.run(CART, TS, frame[["fix", "speed"]], inputs=US)
    close(found.mean, fx.run(CART, TS, YS, inputs=US).mean, 0)


@pytest.mark.slow
def test_tracks_give_the_residuals_of_one_sensor():
    tracks = fx.Tracks([TS, TS[:3]], [YS, YS[:3]], [US, US[:3]])
    found = fx.run(CART, tracks).of_sensor("speed")
    alone = fx.run(CART, TS, YS, inputs=US)
    close(found[1].innovation, alone.innovation[:3, 1:], 1e-12)
    assert "6 readings" in str(fx.diagnose(found))


@pytest.mark.slow
def test_a_bank_expects_a_mixture_of_its_sensors():
    def member(gain, noise):
        sensor = fx.Sampled(gain, fx.noise.Normal(noise))
        return fx.Kalman(fx.Model(fx.SDE(0.0, 0.0), sensor, fx.Gaussian(2.0, 1.0)))

    members = [member(1.0, 0.5), member(3.0, 5.0)]
    bank = fx.InteractingModels(members, np.eye(2), [0.75, 0.25])
    variance = 0.75 * (1 + 0.25 + 1) + 0.25 * (9 + 25 + 9)
    expected = fx.Online(bank).expect(0.0)
    close(expected.mean, [3.0], 1e-12)
    close(expected.cov, [[variance]], 1e-12)
    ahead = fx.forecast(bank, [0.0], [np.nan], [1.0])
    close(ahead.reading_mean, [[3.0]], 1e-12)
    close(ahead.reading_cov, [[[variance]]], 1e-12)


def test_a_row_inside_the_step_of_an_increment_is_refused():
    sensors = fx.Sensors(fix=FIX, way=fx.Continuous([0, 1], fx.noise.Normal(0.1)))
    filter = fx.Kalman(fx.Model(fx.SDE([[0, 1], [0, 0]], [0, 1]), sensors, PRIOR))
    with pytest.raises(ValueError, match="row 2 inside a step of reading 1"):
        fx.run(filter, fx.merge({"fix": ([0.45], [1.0]), "way": (TS, TS)}))


@pytest.mark.slow
def test_only_a_sensor_that_was_asked_can_miss():
    def shy(side):
        chance = lambda t, x, u: jax.nn.sigmoid(3 * side * x[0])  # noqa: E731
        return fx.Sampled(1.0, fx.noise.Normal(1.0), detection=chance)

    sensors = fx.Sensors(left=shy(-1), right=shy(1))
    model = fx.Model(fx.SDE(0.0, 0.0), sensors, fx.Gaussian(0.0, 1.0))
    live = fx.Online(fx.Grid(model, -6, 6, 301))
    xs = np.linspace(-6, 6, 301)
    weights = np.exp(-(xs**2) / 2) / (1 + np.exp(3 * xs))
    close(live.step(0.0, {"right": np.nan}).mean[0], weights @ xs / weights.sum(), 1e-6)
    assert abs(live.step(0.0, {}).mean[0]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("kind", [fx.Sampled, fx.Continuous])
def test_a_bank_shows_its_probabilities(kind):
    sensor = kind(1.0, fx.noise.Normal(0.3))
    prior = fx.Gaussian(0.0, 1.0)
    filters = [fx.Kalman(fx.Model(fx.SDE(0.0, q), sensor, prior)) for q in (0.1, 3.0)]
    rates = np.array([[0, 0.2], [0.5, 0]])
    bank = fx.InteractingModels(filters, probabilities=[0.8, 0.2], rates=rates)
    close(fx.Stepper(bank).init().probabilities, [0.8, 0.2], 1e-12)
    live = fx.Online(bank).step(0.0)
    ahead = np.array([0.8, 0.2]) @ scipy.linalg.expm(2 * (rates - np.diag(rates.sum(1))))
    close(live.step(2.0).probabilities, ahead, 1e-10)
    for t, y in zip(TS[1:], YS[1:, 0], strict=True):
        live = live.step(t, y)
    whole = fx.run(bank, TS, [np.nan, *YS[1:, 0]], extras=True)
    close(live.probabilities, whole.extras["probabilities"][-1], 1e-12)
    close(live.reset(1.0, 2.0).probabilities, [0.8, 0.2], 1e-12)


@pytest.mark.slow
def test_a_stepper_resets_and_expects_under_vmap():
    model = fx.Model(fx.SDE(-0.5, 0.1), fx.Sampled(2.0, FIX.noise), fx.Gaussian(0.0, 1.0))
    stepper = fx.Stepper(fx.Particle(model, 4000), key=KEY)
    failed = stepper.step(stepper.init(), 0.0, np.inf)

    def expected(mean):
        return stepper.expect(stepper.reset(failed, mean, 0.01), 2.0).mean

    means = jnp.array([[1.0], [-3.0]])
    close(jax.jit(jax.vmap(expected))(means), 2 * means / np.e, 0.02)
