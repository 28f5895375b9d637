"""One track of many states, which is first filtered on the covariance itself."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import filtrax as fx
from filtrax._checks.precision import cast
from filtrax._driver.setup import as_data
from filtrax._driver.shortcut import quicker_form
from filtrax._driver.step import start, step_row
from filtrax._filters.gaussian.settling import Settling
from filtrax._model.discretisation import prepare

N = 48
RANDOM = np.random.default_rng(0)
TURN = np.linalg.qr(RANDOM.normal(size=(N, N)))[0]
SENSOR = RANDOM.normal(size=(40, N)) / np.sqrt(N)


def linear(transition, q, sensor, r, spread=1.0):
    reads = fx.Sampled(sensor, fx.noise.Normal(cov=r))
    return fx.Model(fx.Discrete(transition, q), reads, fx.Gaussian(np.zeros(N), spread))


def readings(rows, m):
    return np.random.default_rng(1).normal(size=(rows, m))


def textbook(move, q, read, r, ts, ys):
    """From N(0, I). `move` and `read` give a value and a Jacobian."""
    mean, cov, means, covs, total = np.zeros(N), np.eye(N), [], [], 0.0
    for dt, y in zip(np.diff(ts, prepend=ts[0]), ys, strict=True):
        if dt:
            mean, slope = move(mean)
            cov = slope @ cov @ slope.T + q
        if (seen := ~np.isnan(y)).any():
            value, slope = (x[seen] for x in read(mean))
            spread = slope @ cov @ slope.T + r[np.ix_(seen, seen)]
            total += multivariate_normal(value, spread).logpdf(y[seen])
            gain = np.linalg.solve(spread, slope @ cov).T
            mean = mean + gain @ (y[seen] - value)
            cov = cov - gain @ spread @ gain.T
        means.append(mean)
        covs.append(cov)
    return np.array(means), np.array(covs), total


def alone(filter, ts, ys):
    """The quicker form's states and notes, with nothing to fall back on."""
    data = as_data(filter, ts, ys, None)

    @jax.jit
    def rows(times, ys):
        quicker = quicker_form(prepare(cast(filter, ys.dtype), times), times)

        def row(carry, index):
            step = times.step(index, ~jnp.isnan(ys[index]))
            carry, report = step_row(quicker, carry, ys[index], step)
            state = carry.state
            settled = isinstance(quicker, Settling) and state.memory.cycle.is_settled
            return carry, (state.mean, state.cov, report.notes, settled)

        return jax.lax.scan(row, start(quicker, times, None), jnp.arange(len(ys)))[1]

    return jax.tree.map(np.asarray, rows(data.times, data.ys[0]))


def check(found, expected, tolerance):
    means, covs, notes, _ = found
    assert not notes.code.any()
    np.testing.assert_allclose(means, expected[0], atol=tolerance)
    np.testing.assert_allclose(covs, expected[1], atol=tolerance)
    np.testing.assert_allclose(notes.log_likelihood.sum(), expected[2], rtol=tolerance)
    np.testing.assert_array_equal(covs, covs.swapaxes(1, 2))


def _looped_sine(x):
    """It has no reverse derivative."""
    once = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, jnp.sin(c[1])), (0, x))
    return once[1]


@pytest.mark.parametrize(
    ("x64", "sine"), [(True, jnp.sin), (True, _looped_sine), (False, jnp.sin)]
)
@pytest.mark.slow
def test_any_number_of_readings_in_a_row(x64, sine):
    ts, ys, r = np.arange(41.0), readings(41, 40), np.linspace(0.5, 2, 40)
    for count, y in zip(RANDOM.permutation(41), ys, strict=True):
        y[RANDOM.permutation(40)[count:]] = np.nan
    expected = textbook(
        lambda x: (TURN @ np.tanh(x), TURN / np.cosh(x) ** 2),
        0.1 * np.eye(N),
        lambda x: (SENSOR @ np.sin(x), SENSOR * np.cos(x)),
        np.diag(r),
        ts,
        ys,
    )
    with jax.enable_x64(x64):
        model = linear(
            lambda t, x, u: TURN @ jnp.tanh(x), 0.1, lambda t, x, u: SENSOR @ sine(x), r
        )
        check(alone(fx.ExtendedKalman(model), ts, ys), expected, 1e-11 if x64 else 1e-4)


@pytest.mark.parametrize("x64", [True, False])
def test_a_settled_covariance_is_left_at_a_gap_and_at_a_repeated_time(x64):
    ts, ys, r = np.arange(300.0), readings(300, 6), 0.7 * np.eye(6) + 0.3
    ys[100, 2] = np.nan
    ts[200] = ts[199]
    a, h = 0.7 * TURN, SENSOR[:6]
    expected = textbook(lambda x: (a @ x, a), np.eye(N), lambda x: (h @ x, h), r, ts, ys)
    with jax.enable_x64(x64):
        found = alone(fx.Kalman(linear(a, np.eye(N), h, r)), ts, ys)
    check(found, expected, 1e-12 if x64 else 2e-5)
    assert found[3][[99, 199, 299]].all()
    assert not found[3][[100, 101, 200, 201]].any()


@pytest.mark.slow
def test_a_settled_covariance_is_left_at_another_step():
    ts = np.cumsum(np.where(np.arange(200) == 100, 0.25, 1.0))
    sensor = fx.Sampled(SENSOR[:6], fx.noise.Normal(1.0))
    model = fx.Model(
        fx.SDE(0.2 * TURN - np.eye(N), 1.0), sensor, fx.Gaussian(np.ones(N), 1.0)
    )
    factored = fx.run(fx.Kalman(model), ts, readings(200, 6), extras=True)
    found = alone(fx.Kalman(model), ts, readings(200, 6))
    check(found, (factored.mean, factored.cov, factored.log_likelihood), 1e-12)
    assert found[3][[99, 199]].all()


def test_a_slow_drift_never_passes_for_settled():
    """An unread variance gains only a few units of rounding in each row."""
    q = np.append(np.ones(N - 1), 2.0**-49)
    model = linear(np.append(np.full(N - 1, 0.5), 1), q, np.eye(2, N), 1.0)
    _, covs, _, settled = alone(fx.Kalman(model), np.arange(300.0), readings(300, 2))
    assert not settled.any()
    np.testing.assert_allclose(covs[-1, -1, -1] - 1, 299 * q[-1], rtol=1e-6)


def test_a_model_that_changes_late_never_settles():
    model = linear(0.5, lambda t, x, u: jnp.where(t < 98, 1.0, 4.0), np.eye(2, N), 1.0)
    covs = alone(fx.Kalman(model), np.arange(100.0), readings(100, 2))[1]
    np.testing.assert_allclose(covs[-2:, -1, -1], [4 / 3, 4 + 1 / 3])


@pytest.mark.parametrize(("x64", "spread"), [(True, 1e14), (False, 1e6)])
@pytest.mark.slow
def test_a_vague_prior_keeps_its_digits(x64, spread):
    """The mean of k readings has the variance 0.3 / k, where subtraction leaves rounding."""
    ys, counts = readings(5, 2), np.arange(1, 6)
    with jax.enable_x64(x64):
        filter = fx.Kalman(linear(1.0, 0.0, np.eye(2, N), 0.3, spread))
        estimate = fx.run(filter, np.arange(5.0), ys)
    np.testing.assert_allclose(estimate.cov[:, 0, 0], 0.3 / counts, rtol=1e-5)
    np.testing.assert_allclose(estimate.mean[:, 0], ys[:, 0].cumsum() / counts, rtol=1e-5)


def test_a_sharp_reading_of_a_difference_is_given_up():
    """No variance shrinks much, so the loss shows only when the difference is read again."""
    difference = np.eye(1, N) - np.eye(1, N, 1)
    filter = fx.Kalman(linear(1.0, 0.0, difference, 1e-12))
    assert alone(filter, np.arange(3.0), np.zeros((3, 1)))[2].code[1] != 0


@pytest.mark.slow
def test_a_failure_is_reported_at_its_row():
    ys = readings(6, 2)
    ys[3, 1] = np.inf
    filter = fx.Kalman(linear(0.5, 1.0, np.eye(2, N), 1.0))
    with pytest.raises(ValueError, match="failed at row 3"):
        fx.run(filter, np.arange(6.0), ys)


def test_a_check_in_the_model_sees_no_run_that_was_given_up():
    def checked(t, x, u):
        return eqx.error_if(x, jnp.isnan(x).any(), "The state is lost.")

    filter = fx.ExtendedKalman(linear(checked, 0.0, np.eye(2, N), 0.3, 1e14))
    estimate = fx.run(filter, np.arange(3.0), readings(3, 2))
    np.testing.assert_allclose(estimate.cov[-1, 0, 0], 0.1)


@pytest.mark.slow
def test_transformations_give_the_value_and_the_slope():
    ts, ys = np.arange(8.0), readings(8, 40)

    def likelihood(rate):
        model = linear(lambda t, x, u: rate * jnp.tanh(x), 0.1, SENSOR, 1.0)
        return fx.run(fx.ExtendedKalman(model), ts, ys, throw=False).log_likelihood

    value, slope = jax.jit(jax.value_and_grad(likelihood))(0.8)
    rates = 0.8 + np.array([-1e-5, 0, 1e-5])
    exported = jax.export.export(jax.jit(jax.vmap(likelihood)))(rates)
    below, at, above = exported.call(rates)
    np.testing.assert_allclose(value, at, rtol=1e-12)
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6)
