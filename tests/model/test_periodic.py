"""A discrete signal with a period moves by the clock, wherever the rows fall."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close

F = np.array([[1.0, 0.1], [-0.2, 0.9]])
Q = np.diag([0.01, 0.04])
# Two rows in one period, a row on a tick only to rounding, and a gap of several.
TS = 5 + np.array([0, 0.03, 0.07, 0.1 + 0.2, 0.35, 0.4, 0.93])
TICKS = [0, 0, 0, 3, 3, 4, 9]
YS = np.array([0.3, -0.2, np.nan, 1.0, 0.7, 0.9, -0.4])


def model(transition=F, period=0.1):
    signal = fx.Discrete(transition, Q, period=period)
    sensor = fx.Sampled([1, 0], fx.noise.Normal(0.5))
    return fx.Model(signal, sensor, fx.Gaussian([0, 1], 1.0))


def by_rows():
    """The same, with a row for every tick, and where each of `TS` is among those."""
    ticks = np.array([*range(10), *TICKS])
    order = np.argsort(ticks, kind="stable")
    ys = np.array([*[np.nan] * 10, *YS])
    return 5 + 0.1 * ticks[order], ys[order], np.argsort(order)[10:]


def forced(t, x, u):
    return F @ jnp.tanh(x) + jnp.sin(3 * t)


def test_it_is_a_loop_over_whole_periods():
    mean = np.array([0.0, 1])
    cov = np.eye(2)
    means = []
    for moves, y in zip(np.diff(TICKS, prepend=0), YS, strict=True):
        for _ in range(moves):
            mean = F @ mean
            cov = F @ cov @ F.T + Q
        if not np.isnan(y):
            gain = cov[0] / (cov[0, 0] + 0.25)
            mean = mean + gain * (y - mean[0])
            cov = cov - np.outer(gain, cov[0])
        means.append(mean)
    filter = fx.Kalman(model())
    found = fx.run(filter, TS, YS)
    close(found.mean, means, 1e-12)
    close(found.cov[-1], cov, 1e-12)
    live = fx.Online(filter)
    for t, y in zip(TS, YS, strict=True):
        live = live.step(t, y)
    close(live.mean, mean, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [fx.ExtendedKalman, fx.UnscentedKalman])
def test_smoothing_equals_that_with_a_row_for_every_tick(kind):
    ts, ys, rows = by_rows()
    found = fx.smooth(kind(model(forced)), TS, YS)
    expected = fx.smooth(kind(model(forced, None)), ts, ys)
    close(found.mean, expected.mean[rows], 1e-10)
    close(found.cov, expected.cov[rows], 1e-10)


@pytest.mark.slow
def test_a_gradient_passes_through_the_ticks():
    def likelihood(scale, period, ts, ys):
        return fx.log_likelihood(fx.Kalman(model(scale * F, period)), ts, ys)

    found = jax.jit(jax.grad(lambda scale, ts: likelihood(scale, 0.1, ts, YS)))(1.0, TS)
    ends = [likelihood(1 + h, None, *by_rows()[:2]) for h in (-1e-6, 1e-6)]
    close(found, (ends[1] - ends[0]) / 2e-6, 1e-6)


@pytest.mark.slow
def test_a_study_takes_filters_with_other_periods():
    filters = {
        "right": fx.Kalman(model()),
        "coarse": fx.Kalman(model(F @ F, 0.2)),
        "ensemble": fx.EnsembleKalman(model(), 200),
    }
    study = fx.monte_carlo(model(), filters, TS, paths=1000, key=KEY)
    assert study["right"].mean_nees == pytest.approx(2, abs=0.2)
    assert study["ensemble"].mean_mse == pytest.approx(
        float(study["right"].mean_mse), rel=0.05
    )


@pytest.mark.slow
def test_the_information_bound_is_that_with_a_row_for_every_tick():
    def bent(t, x, u):
        return F @ x + 1e-9 * jnp.sin(x)

    found = fx.bounds.information(model(bent), TS, paths=8)
    close(found, fx.run(fx.Kalman(model()), TS, 0 * TS).cov, 1e-6)


@pytest.mark.exhaustive
def test_smoothed_particles_do_not_merge():
    ts = 0.05 * np.arange(400)
    ys = fx.simulate(model(), ts, key=KEY).ys
    exact = fx.smooth(fx.Kalman(model()), ts, ys)
    found = fx.smooth(fx.Particle(model(), 500), ts, ys, key=KEY)
    assert np.sqrt(np.mean(((found.mean - exact.mean) / exact.std) ** 2)) < 0.25


@pytest.mark.slow
def test_other_noise_is_drawn_at_every_tick():
    signal = fx.Discrete(F, Q, noise=fx.noise.Laplace(0.3), period=0.1)
    kicked = fx.Model(signal, model().sensor, model().prior)
    xs = np.asarray(fx.simulate(kicked, TS, key=KEY, paths=4000).xs)
    cov = np.eye(2)
    for _ in range(TICKS[-1]):
        cov = F @ cov @ F.T + Q + 2 * 0.3**2 * np.eye(2)
    assert np.array_equal(xs[:, 0], xs[:, 2])
    assert xs[:, -1].var(axis=0) == pytest.approx(np.diag(cov), rel=0.1)


@pytest.mark.usefixtures("float32")
def test_no_tick_is_lost_in_a_long_float32_run():
    counter = fx.Model(
        fx.Discrete(lambda t, x, u: x + 1, 0.0, period=datetime.timedelta(seconds=0.01)),
        fx.Sampled(1.0, fx.noise.Normal(1.0)),
        fx.Gaussian(0.0, 1.0),
    )
    filter = fx.GainFilter(counter, 0.0)
    steps = np.random.default_rng(0).choice(
        [1, 2, 3, 700], 100_000
    )  # Thirds of a period.
    thirds = np.cumsum(steps) - steps[0]
    gaps = np.full(len(steps), np.nan)
    found = fx.run(filter, 1.7e9 + thirds / 300, gaps).mean[:, 0]
    assert np.array_equal(found, thirds // 3)
    stepper = fx.Stepper(filter)

    def step(state, dt):
        state = stepper.step(state, dt, None)
        return state, state.mean[0]

    _, live = jax.lax.scan(step, stepper.init(), np.diff(thirds, prepend=0) / 300)
    assert np.array_equal(live, thirds // 3)


@pytest.mark.parametrize("period", [0, -1.0, np.nan, [0.1, 0.2], "1s"])
def test_a_period_must_be_one_positive_length(period):
    with pytest.raises(ValueError, match="positive number or duration"):
        fx.Discrete(F, Q, period=period)


def test_a_period_in_another_unit_is_refused():
    with pytest.raises(ValueError, match="unit of the times"):
        fx.run(fx.Kalman(model()), [0, 10**9], [0.0, 0.0])
