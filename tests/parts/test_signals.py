import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import filtrax as fx
from filtrax import parts

H = 0.7
slow = pytest.mark.slow


def one_step(signal, start, inputs=None, h=H):
    """The mean and the covariance after a step from a known state."""
    sensor = fx.Sampled(1.0, fx.noise.Normal(1.0), reads=signal.names[0])
    filter = fx.ExtendedKalman(fx.Model(signal, sensor, fx.Gaussian(start, 0.0)))
    found = fx.run(filter, [0, h], np.full(2, np.nan), inputs=inputs)
    return np.asarray(found.mean[1]), np.asarray(found.cov[1])


def test_constant_velocity():
    signal = parts.ConstantVelocity(["x", "y"], [0.5, 2])
    assert signal.names == ("x", "y", "vx", "vy")
    mean, cov = one_step(signal, [1, 2, 3, 4])
    np.testing.assert_allclose(mean, [1 + 3 * H, 2 + 4 * H, 3, 4])
    shape = [[H**3 / 3, H**2 / 2], [H**2 / 2, H]]
    np.testing.assert_allclose(cov, np.kron(shape, np.diag([0.25, 4])), atol=1e-14)


@slow
def test_constant_acceleration():
    mean, cov = one_step(parts.ConstantAcceleration("x", 2.0), [1, 2, 3])
    np.testing.assert_allclose(mean, [1 + 2 * H + 1.5 * H**2, 2 + 3 * H, 3])
    powers = H ** (5 - np.add.outer(np.arange(3), np.arange(3)))
    np.testing.assert_allclose(cov, 4 * powers / [[20, 8, 6], [8, 3, 2], [6, 2, 1]])


def test_a_walk_and_a_bias():
    signal = fx.Signals(parts.RandomWalk("w", 3.0), parts.GaussMarkov("bias", 2.0, 0.4))
    mean, cov = one_step(signal, [1, 1])
    np.testing.assert_allclose(mean, [1, np.exp(-H / 0.4)])
    np.testing.assert_allclose(cov, np.diag([9 * H, 4 * (1 - np.exp(-2 * H / 0.4))]))


@slow
def test_singer():
    """Against the expressions in Singer's paper."""
    a = 1 / 1.5
    z = a * H
    e = np.exp(-z)
    mean, cov = one_step(parts.Singer("x", 2.0, 1.5), [0, 0, 1])
    np.testing.assert_allclose(mean, [(z - 1 + e) / a**2, (1 - e) / a, e])
    first = 1 - e**2 + 2 * z + 2 * z**3 / 3 - 2 * z**2 - 4 * z * e
    variances = [first / a**4, (4 * e - 3 - e**2 + 2 * z) / a**2, 1 - e**2]
    np.testing.assert_allclose(np.diag(cov), 4 * np.array(variances))


@slow
def test_both_turns_follow_a_circle():
    heading, speed, rate = 3.0, 3.0, 0.8
    start = speed * np.exp(1j * heading)
    end = start * np.exp(1j * rate * H)
    place = (end - start) / (1j * rate)
    signal = parts.CoordinatedTurn(["x", "y"], 0.5, 0.2, tolerance=1e-10)
    mean, cov = one_step(signal, [0, 0, start.real, start.imag, rate])
    np.testing.assert_allclose(mean, [place.real, place.imag, end.real, end.imag, rate])
    np.testing.assert_allclose(cov[4, 4], 0.04 * H)
    np.testing.assert_allclose(
        cov[2, 2] + cov[3, 3], 0.5 * H + 0.04 * speed**2 * H**3 / 3
    )
    signal = parts.Unicycle(["x", "y"], 0.5, 0.2, tolerance=1e-10)
    mean, cov = one_step(signal, [0, 0, heading, speed, rate])
    np.testing.assert_allclose(mean, [place.real, place.imag, np.angle(end), speed, rate])
    np.testing.assert_allclose(np.diag(cov)[2:], [0.04 * H**3 / 3, 0.25 * H, 0.04 * H])


@slow
def test_a_strapdown_follows_scipy():
    spin, force = np.array([0.3, -0.5, 0.8]), np.array([1, 2, 9.0])
    biases = np.array([0.01, 0.02, -0.03, 0.1, -0.2, 0.3])
    tilt = Rotation.from_rotvec([0.2, 0.1, -0.4])

    def attitude(t):
        return tilt * Rotation.from_rotvec(t * (spin - biases[:3]))

    def rate(t, y):
        return [*y[3:], *(attitude(t).apply(force - biases[3:]) - [0, 0, 9.80665])]

    start = [0, 0, 0, 1, 2, 3]
    expected = solve_ivp(rate, (0, H), start, rtol=1e-11, atol=1e-11).y[:, -1]
    body = parts.Strapdown(
        list("xyz"), 0.1, 0.2, gyro_bias_noise=0, accel_bias_noise=0, substeps=12
    )
    signal = fx.Signals(body, parts.RandomWalk("clock", 2.0))
    state = [*start, *tilt.as_quat(scalar_first=True), *biases, 5]
    mean, cov = one_step(signal, state, np.tile([*spin, *force], (2, 1)))
    np.testing.assert_allclose(mean[:6], expected, atol=1e-6)
    np.testing.assert_allclose(mean[6:10], attitude(H).as_quat(scalar_first=True), 1e-6)
    np.testing.assert_allclose(
        np.diag(cov)[[6, 7, 8, 15]], H * np.r_[[0.01] * 3, 4], 1e-5
    )


def sum_of(signal, prior, sigma, *names):
    sensor = fx.Sampled(np.ones(len(names)), fx.noise.Normal(sigma), reads=names)
    return fx.Kalman(fx.Model(signal, sensor, prior))


def likelihood(filter, ys):
    return fx.log_likelihood(filter, np.arange(len(ys)), np.asarray(ys, float))


@pytest.fixture(scope="module")
def sm():
    return pytest.importorskip("statsmodels.api")


@slow
@pytest.mark.parametrize("slope", [None, 3.0])
def test_a_trend_gives_statsmodels_likelihood(sm, slope):
    ys = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    kind = "local level" if slope is None else "local linear trend"
    theirs = sm.tsa.UnobservedComponents(ys, kind, use_exact_diffuse=True)
    expected = theirs.loglike(np.square([120, 38] + [slope] * bool(slope)))
    signal = parts.Trend(38.0, slope)
    prior = fx.Gaussian(np.zeros(len(signal.names)), np.inf)
    assert abs(likelihood(sum_of(signal, prior, 120.0, "level"), ys) - expected) < 1e-6


@slow
@pytest.mark.parametrize("harmonics", [None, 2])
def test_a_season_gives_statsmodels_likelihood(sm, harmonics):
    ys = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()
    season = {"seasonal": 12}
    if harmonics:
        season = {"freq_seasonal": [{"period": 12, "harmonics": harmonics}]}
    theirs = sm.tsa.UnobservedComponents(ys, "lltrend", use_exact_diffuse=True, **season)
    theirs.ssm.tolerance = 0  # Or it stops updating a covariance that has nearly settled.
    expected = theirs.loglike(np.square([0.15, 0.2, 0.003, 0.02]))
    signal = fx.Signals(
        parts.Trend(0.2, 0.003), parts.Season(12, 0.02, harmonics=harmonics)
    )
    prior = fx.Gaussian(np.zeros(len(signal.names)), np.inf)
    found = likelihood(sum_of(signal, prior, 0.15, "level", "season"), ys)
    assert abs(found - expected) < 1e-6


@slow
def test_arma_gives_statsmodels_likelihood_and_slope(sm):
    ys = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy() - 50
    theirs = sm.tsa.SARIMAX(ys, order=(2, 0, 2))
    theirs.ssm.tolerance = 0

    def ours(p):
        signal = parts.ARMA(p[:2], p[2:4], jnp.sqrt(p[4]))
        prior = fx.Gaussian(0.0, signal.steady_cov)
        return likelihood(sum_of(signal, prior, 0.0, "arma"), ys)

    numbers = np.array([1.4, -0.7, -0.1, 0.06, 270])
    value, slope = jax.value_and_grad(ours)(numbers)
    assert abs(value - theirs.loglike(numbers)) < 1e-6
    np.testing.assert_allclose(slope, theirs.score(numbers), 1e-5)


def test_every_harmonic_gives_any_pattern():
    transition = parts.Season(6, 1.0, harmonics=3).transition
    powers = [np.linalg.matrix_power(transition, k) for k in range(7)]
    np.testing.assert_allclose(powers[6], np.eye(5), atol=1e-12)
    np.testing.assert_allclose(sum(powers[:6]), 0, atol=1e-12)
    assert np.linalg.matrix_rank([power[0] for power in powers]) == 5


@slow
def test_fit_moves_a_part_and_leaves_its_structure():
    def model(sigma, tau):
        signal = fx.Signals(
            parts.RandomWalk("x", 0.0), parts.GaussMarkov("b", sigma, tau)
        )
        sensor = fx.Sampled([1, 1], fx.noise.Normal(0.1))
        return fx.Model(signal, sensor, fx.Gaussian([0, 0], 1.0))

    ts = np.arange(4000) / 2
    ys = fx.simulate(model(2.0, 3.0), ts, key=jax.random.key(0)).ys
    fitted = fx.fit(
        fx.Kalman(model(1.0, 1.0)), ts, ys, where=lambda f: f.model.signal["b"]
    )
    bias = fitted.filter.model.signal["b"]
    # The estimate of tau has a relative deviation of about sqrt(2 tau / duration).
    np.testing.assert_allclose(
        [bias.sigma, bias.tau], [2, 3], rtol=4 * np.sqrt(6 / ts[-1])
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: parts.ConstantVelocity(["x", "y"], [1, 2, 3]), "each of the 2 names"),
        (lambda: parts.ConstantVelocity(["x", "vx"], 1), "'vx' stands twice"),
        (lambda: parts.ConstantVelocity(2, 1), "with text"),
        (lambda: parts.RandomWalk("x", -1), "zero or positive"),
        (lambda: parts.GaussMarkov("b", 1, 0), "tau must be positive"),
        (lambda: parts.CoordinatedTurn(list("xyz"), 1, 1), "all 2 states"),
        (lambda: parts.Season(12.5, 1), "Without harmonics="),
        (lambda: parts.Season(12, 1, harmonics=7), "at most 6"),
        (lambda: parts.ARMA(1.0, [], 1).steady_cov, "not stationary"),
        (lambda: fx.Signals(parts.Trend(1, period=1), parts.Season(4, 1)), "same period"),
        (
            lambda: one_step(parts.Strapdown(list("xyz"), 1, 1), np.eye(10)[6]),
            r"inputs= of shape \(T, 6\)",
        ),
    ],
)
def test_what_does_not_fit_is_refused(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()
