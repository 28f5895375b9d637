import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

import filtrax as fx
from filtrax.noise import Laplace, Normal, StudentT

KEY = jax.random.key(0)
TS = np.arange(12) / 4
GPS_COV = np.array([[0.5, 0.2], [0.2, 0.4]])
SIGNAL = fx.SDE([[-0.1, 0.3], [-0.3, -0.1]], 0.4, names=["x", "y"])
PRIOR = fx.Gaussian([4, 3], [0.5, 0.3])


def distance(t, x, u):
    return jnp.hypot(x[0], x[1])


def bearing(t, x, u):
    return jnp.arctan2(x[1], x[0])


MEMBERS = {
    "range": fx.Sampled(distance, Normal(0.2)),
    "gps": fx.Sampled(1.0, Normal(cov=GPS_COV), reads=["y", "x"]),
    "bearing": fx.Sampled(bearing, Normal(0.1), angles=0),
}
STACKED = fx.Sampled(
    lambda t, x, u: jnp.array([distance(t, x, u), x[1], x[0], bearing(t, x, u)]),
    Normal(cov=block_diag(0.04, GPS_COV, 0.01)),
    angles=3,
)


def model_of(sensor=None, prior=PRIOR, signal=SIGNAL, **members):
    return fx.Model(signal, sensor or fx.Sensors(**members), prior)


def readings():
    rng = np.random.default_rng(0)
    ys = np.array([5, 3, 4, 0.6]) + 0.2 * rng.normal(size=(len(TS), 4))
    ys[::3, 3] += 2 * np.pi
    ys[rng.uniform(size=ys.shape) < 0.35] = np.nan
    ys[5] = np.nan
    return ys


def assert_same(first, second, fields=("mean", "cov", "log_likelihood"), atol=1e-9):
    for field in fields:
        found = getattr(first, field)
        np.testing.assert_allclose(
            found, getattr(second, field), atol=atol, err_msg=field
        )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def rare(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize(
    ("build", "verb"),
    [
        (fx.ExtendedKalman, fx.run),
        slow(fx.UnscentedKalman, fx.smooth),
        rare(fx.AssumedDensity, fx.run),
        rare(lambda model: fx.IteratedKalman(model, 2, 2), fx.run),
        rare(lambda model: fx.EnsembleKalman(model, 20), fx.run),
        rare(lambda model: fx.Particle(model, 50, proposal="guided"), fx.run),
        rare(
            lambda model: fx.InteractingModels([fx.ExtendedKalman(model)], [[1]]), fx.run
        ),
    ],
)
def test_members_give_the_answer_of_one_sensor(build, verb):
    joined, whole = (
        verb(build(model), TS, readings(), key=KEY)
        for model in (model_of(**MEMBERS), model_of(STACKED))
    )
    assert_same(joined, whole)
    assert_same(joined, whole, ["innovation"] + ["nis"] * (whole.nis is not None))


@pytest.mark.slow
def test_a_silent_sensor_is_not_called():
    calls = []

    def camera(t, x, u):
        jax.debug.callback(lambda t: calls.append(float(t)), t)
        return x**2

    model = model_of(camera=fx.Sampled(camera, Normal(1.0)), gps=MEMBERS["gps"])
    ys = np.full((len(TS), 4), 3.0)
    ys[TS != 1, :2] = np.nan
    for filter in (fx.ExtendedKalman(model), fx.Particle(model, 400)):
        calls.clear()
        ys[TS == 1, :2] = 12
        fx.run(filter, TS, ys, key=KEY).mean.block_until_ready()
        assert set(calls) == {1.0}


@pytest.mark.slow
def test_a_count_stands_beside_a_kalman_update():
    """On one state and one row, the posterior is a plain integral."""
    clicks = fx.Likelihood(
        lambda t, x, u, y: jax.scipy.stats.poisson.logpmf(y, jnp.exp(x)),
        lambda t, x, u, key: jax.random.poisson(key, jnp.exp(x)),
        reads="level",
    )
    signal = fx.SDE(0, 1, names=["other", "level"])
    meter = fx.Sampled(1.0, Normal(0.7), reads="level")
    model = model_of(None, fx.Gaussian([0, 1], 0.5), signal, clicks=clicks, meter=meter)
    x = np.linspace(-6, 8, 4001)
    joint = stats.norm.pdf(x, 1, 0.5**0.5) * stats.norm.pdf(0.4, x, 0.7)
    joint *= stats.poisson.pmf(5, np.exp(x)) * (x[1] - x[0])
    found = fx.run(fx.AssumedDensity(model), [0.0], [[5, 0.4]])
    np.testing.assert_allclose(found.mean[0], [0, x @ joint / joint.sum()], atol=1e-5)
    np.testing.assert_allclose(found.log_likelihood, np.log(joint.sum()), atol=1e-5)
    np.testing.assert_allclose(found.innovation, [[np.nan, -0.6]])
    with pytest.raises(ValueError, match="sensor 'clicks'.*AssumedDensity"):
        fx.ExtendedKalman(model)


@pytest.mark.slow
def test_clutter_stays_with_its_own_sensor():
    target = fx.Sampled(1.0, Normal(0.3), reads="x", detection=0.8)
    radar = fx.Cluttered(target, 1.0, (-10, 10), slots=3)
    meter = fx.Sampled(1.0, Normal(0.5), reads="y")
    signal = fx.SDE(-0.1, 0.4, names=["x", "y"])
    ys = np.array([[4.1, -3, np.nan, 2], [np.nan] * 3 + [2.5], [7, 3.9, 4.4, np.nan]])
    both, first, second = (
        fx.run(fx.Kalman(model_of(sensor, signal=signal)), TS[:3], own, extras=True)
        for sensor, own in [
            (fx.Sensors(radar=radar, meter=meter), ys),
            (radar, ys[:, :3]),
            (meter, ys[:, 3]),
        ]
    )
    np.testing.assert_allclose(both.mean[:, 0], first.mean[:, 0])
    np.testing.assert_allclose(both.mean[:, 1], second.mean[:, 1])
    total = first.log_likelihood + second.log_likelihood
    np.testing.assert_allclose(both.log_likelihood, total)
    np.testing.assert_allclose(
        both.extras["radar_association"], first.extras["association"]
    )


@pytest.mark.slow
def test_increments_stand_beside_samples():
    flow = fx.Continuous([1, 0], Normal(0.3))
    ys = readings()[:, 1:3] * [0.25, 1]
    mixed = model_of(flow=flow, meter=fx.Sampled([0, 1], Normal(0.5)))
    found = fx.run(fx.Kalman(mixed), TS, ys)
    ys[0, 0] = np.nan
    by_hand = model_of(fx.Sampled(np.diag([0.25, 1]), Normal([0.3 * 0.25**0.5, 0.5])))
    expected = fx.run(fx.Kalman(by_hand), TS, ys)
    assert_same(found, expected, ("mean", "cov", "log_likelihood", "innovation"))


@pytest.mark.slow
def test_a_gate_judges_each_sensor_alone():
    ys = readings()
    ys[3] = [5, 3, 40, 0.6]
    model = model_of(**MEMBERS)
    gated = fx.run(fx.ExtendedKalman(model, gate=1 - 1e-12), TS[:4], ys[:4])
    np.testing.assert_array_equal(gated.rejected[3], [False, True, True, False])
    left = np.where(gated.rejected, np.nan, ys[:4])
    assert_same(gated, fx.run(fx.ExtendedKalman(model), TS[:4], left))


@pytest.mark.slow
def test_simulated_members_are_independent():
    noises = {
        "a": Normal(1.0),
        "b": Laplace(1.0),
        "c": Normal(2.0),
        "d": StudentT(9, 1.0),
    }
    chances = {"c": 0.5, "d": 0.5}
    members = {
        k: fx.Sampled([0, 0], x, detection=chances.get(k)) for k, x in noises.items()
    }
    rows = 4000
    ys = np.asarray(fx.simulate(model_of(**members), np.arange(rows), key=KEY).ys)
    series = np.c_[np.nan_to_num(ys), np.isnan(ys[:, 2:])]
    assert np.abs(np.corrcoef(series.T) - np.eye(6)).max() < 4 / np.sqrt(rows)
    spreads = [np.sqrt(float(noise.variance)) for noise in noises.values()]
    np.testing.assert_allclose(np.nanstd(ys, axis=0), spreads, rtol=0.08)


@pytest.mark.slow
def test_a_member_may_wait_for_inputs():
    offset = fx.Sampled(lambda t, x, u: x - u[0], Normal(0.5))
    model = model_of(offset=offset, meter=fx.Sampled([1, 1], Normal(0.2)))
    stacked = fx.Sampled(
        lambda t, x, u: jnp.append(x - u[0], x.sum()), Normal([0.5, 0.5, 0.2])
    )
    joined, whole = (
        fx.run(fx.Kalman(x), TS, readings()[:, :3], inputs=TS[:, None])
        for x in (model, model_of(stacked))
    )
    assert_same(joined, whole)


def test_a_saved_filter_comes_back(tmp_path):
    def build(sigma, reads="x"):
        meter = fx.Sampled(1.0, Normal(sigma), reads=reads)
        signal = fx.Signals(fx.SDE(0, sigma, names="x"), fx.SDE(0, 1, names="y"))
        return fx.Kalman(model_of(signal=signal, meter=meter, gps=MEMBERS["gps"]))

    fx.save(tmp_path / "filter.npz", build(0.25))
    loaded = fx.load(tmp_path / "filter.npz", build(1.0)).model
    assert loaded.sensor["meter"].noise.scale == loaded.signal["x"].diffusion == 0.25
    with pytest.raises(ValueError, match="does not match"):
        fx.load(tmp_path / "filter.npz", build(1.0, "y"))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: fx.Sensors(), "by name"),
        (lambda: fx.Sensors(STACKED), "by name"),
        (lambda: fx.Sensors(gps=Normal(1.0)), "gps= must be a sensor"),
        (lambda: fx.Sensors(**MEMBERS)["gnss"], "no sensor 'gnss'"),
        (lambda: model_of(a=fx.Sampled([1, 0, 0], Normal(1.0))), "In the sensor 'a'"),
        (
            lambda: model_of(a=fx.Sampled(1, Normal(1.0), reads="z")),
            "sensor 'a' names 'z'",
        ),
        (lambda: fx.Kalman(model_of(**MEMBERS)), "not linear"),
        (
            lambda: fx.Kalman(model_of(a=fx.Sampled(1, StudentT(1, 1.0)))),
            "sensor 'a'.*no finite variance",
        ),
    ],
)
def test_what_does_not_fit_is_refused(build, words):
    with pytest.raises((ValueError, TypeError, KeyError), match=words):
        build()


@pytest.mark.parametrize("index", [1, -2])
def test_an_index_past_the_states_that_are_read_is_refused(index):
    def model(index):
        sensor = fx.Sampled(lambda t, x, u: x[index], Normal(1.0), reads="y")
        return fx.Model(SIGNAL, fx.Sensors(height=sensor), PRIOR)

    model(-1)
    with pytest.raises(ValueError, match=rf"takes x\[{index}\], but reads="):
        model(index)


@pytest.mark.slow
def test_a_diagnosis_names_the_sensor_at_fault():
    """The two are read in the same rows, so only their shares of the NIS tell them apart."""

    def model(sigma):
        first = fx.Sampled(1.0, Normal(0.5), reads="x")
        return model_of(speed=first, gyro=fx.Sampled(1.0, Normal(sigma), reads="y"))

    ts = np.arange(600) / 20
    ys = fx.simulate(model(0.5), ts, key=KEY).ys
    estimate = fx.run(fx.Kalman(model(0.25)), ts, ys, extras=True)
    assert "residuals of gyro are larger" in fx.diagnose(estimate).checks["size"].advice
    assert "size" not in fx.diagnose(estimate.of_sensor("speed")).failed
    gyro = estimate.of_sensor("gyro")  # It is first by name, so its share is its own NIS.
    np.testing.assert_allclose(
        gyro.nis, gyro.innovation[:, 0] ** 2 / gyro.reading_cov[:, 0, 0]
    )
    with pytest.raises(KeyError, match="only .'speed', 'gyro'"):
        estimate.of_sensor("gps")


@pytest.mark.slow
def test_particles_keep_a_residual_beside_a_count():
    meter = fx.Sampled(1.0, Normal(0.7), reads="x")
    model = model_of(clicks=fx.parts.Counts("y"), meter=meter)
    found = fx.run(fx.Particle(model, 4000), [0.0], [[20, 4.5]], key=KEY)
    np.testing.assert_allclose(
        found.innovation, [[np.nan, 0.5]], atol=4 * (0.5 / 4000) ** 0.5
    )


@pytest.mark.slow
def test_a_reading_is_expected_beside_a_count():
    meter = fx.Sampled(1.0, Normal(0.7), reads="x")
    filter = fx.AssumedDensity(model_of(clicks=fx.parts.Counts("y"), meter=meter))
    expected = fx.Online(filter).expect(0.0)
    np.testing.assert_allclose(expected.mean, [np.nan, 4])
    np.testing.assert_allclose(expected.cov, [[np.nan, np.nan], [np.nan, 0.5 + 0.7**2]])


@pytest.mark.slow
def test_marginalised_particles_take_each_member_in_its_own_way():
    """Only the state that is counted is sampled, so the other has its exact update."""
    meter = fx.Sampled(1.0, Normal(0.5), reads="x")
    model = model_of(clicks=fx.parts.Counts("y"), meter=meter)
    found = fx.run(fx.RaoBlackwellised(model, 4000, ["y"]), [0.0], [[20, 5.5]], key=KEY)
    y = np.linspace(0, 6, 2001)
    weights = stats.norm.pdf(y, 3, 0.3**0.5) * stats.poisson.pmf(20, np.exp(y))
    np.testing.assert_allclose(found.mean[0, 0], 4 + 1.5 * 0.5 / 0.75)
    assert abs(found.mean[0, 1] - y @ weights / weights.sum()) < 4 * 0.25 / 1000**0.5
    with pytest.raises(ValueError, match=r"sensor 'clicks'.*sampled=\['y'\]"):
        fx.RaoBlackwellised(model, 10)


@pytest.mark.exhaustive
def test_members_suit_a_state_that_is_too_large_for_the_kernel():
    signal = fx.parts.Season(52, 0.1)
    prior = fx.Gaussian(np.zeros(51), 1.0)
    members = {k: fx.Sampled(1.0, Normal(1.0), reads=k) for k in ("season", "season_1")}
    joined, whole = (
        fx.run(fx.Kalman(model_of(sensor, prior, signal)), TS, readings()[:, :2])
        for sensor in (fx.Sensors(**members), fx.Sampled(np.eye(2, 51), Normal(1.0)))
    )
    assert_same(joined, whole)
