"""Moving-horizon estimation, against SciPy's solvers on the whole window."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import filtrax as fx
from tests.helpers import KEY, check_gradient, close

A = np.array([[0.9, 0.3], [-0.2, 0.8]])
Q = np.array([[0.09, 0.02], [0.02, 0.04]])
H = np.array([[1.0, 0.5]])
LOW = np.array([0.0, -0.3])
HIGH = np.array([1.0, np.inf])
TS = np.arange(8.0)
YS = np.array([-1.0, 0.4, 2.5, np.nan, 2.0, 0.3, -1.5, np.nan])


def linear(width=0.3, unit=1.0):
    return fx.Model(
        fx.Discrete(A, Q * unit**2),
        fx.Sampled(H / unit, fx.noise.Normal(width)),
        fx.Gaussian([0.2 * unit, 0.0], unit**2),
    )


def box(t, x, u):
    return jnp.concatenate([LOW - x, x - HIGH])


def least_squares(ys):
    """The matrix and the target whose misfit is that of the whole path."""
    rows = len(ys)
    steps = np.eye(2 * rows) - np.kron(np.eye(rows, k=-1), A)
    whiten = np.linalg.inv(np.linalg.cholesky(Q))
    steps = scipy.linalg.block_diag(np.eye(2), *[whiten] * (rows - 1)) @ steps
    seen = ~np.isnan(ys)
    matrix = np.r_[steps, np.kron(np.eye(rows), H)[seen] / 0.3]
    return matrix, np.r_[0.2, np.zeros(2 * rows - 1), ys[seen] / 0.3]


def bounded(ys):
    limits = (np.tile(LOW, len(ys)), np.tile(HIGH, len(ys)))
    return scipy.optimize.lsq_linear(*least_squares(ys), limits, "bvls").x.reshape(-1, 2)


def test_a_window_is_bounded_least_squares():
    found = fx.run(fx.IteratedKalman(linear(), 1, 8, constraints=box), TS, YS)
    close(found.mean, [bounded(YS[: k + 1])[-1] for k in range(8)], 1e-8)
    assert 0 <= found.mean[0, 0] < 1e-12


@pytest.mark.slow
def test_smoothing_is_bounded_least_squares():
    ys = np.random.default_rng(0).normal(0.3, 1.5, 150)
    found = fx.smooth(fx.IteratedKalman(linear(), 1, 2, constraints=box), range(150), ys)
    close(found.mean, bounded(ys), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_in_float32_and_in_any_units(unit, float32):
    filter = fx.IteratedKalman(
        linear(unit=unit), 1, 8, constraints=lambda t, x, u: box(t, x / unit, u)
    )
    expected = [bounded(YS[: k + 1])[-1] for k in range(8)]
    close(fx.run(filter, TS, YS).mean / unit, expected, 1e-3)


@pytest.mark.slow
def test_a_curved_limit():
    def disc(t, x, u):
        return x @ x - 1

    matrix, target = least_squares(YS)
    expected = scipy.optimize.minimize(
        lambda z: np.sum((matrix @ z - target) ** 2),
        np.zeros(16),
        constraints={"type": "ineq", "fun": lambda z: 1 - z[::2] ** 2 - z[1::2] ** 2},
        tol=1e-12,
    )
    found = fx.smooth(fx.IteratedKalman(linear(), window=4, constraints=disc), TS, YS)
    close(found.mean, expected.x.reshape(8, 2), 1e-5)
    assert np.sum(found.mean**2, axis=1).max() < 1 + 1e-9


@pytest.mark.exhaustive
def test_a_gradient_is_the_slope():
    def loss(numbers):
        def limits(t, x, u):
            return box(t, x - numbers[1], u)

        filter = fx.IteratedKalman(linear(numbers[0]), 1, 3, constraints=limits)
        return jnp.sum(fx.run(filter, TS, YS).mean ** 2)

    check_gradient(loss, jnp.array([0.3, 0.05]), 1e-4, h=1e-5)


@pytest.mark.slow
def test_limits_that_cannot_be_met_fail_their_row():
    def closing(t, x, u):
        return jnp.stack([u - x[0], x[0] - 1])

    filter = fx.IteratedKalman(linear(), 1, 3, constraints=closing)
    lows = np.array([0, 0.5, 1, 1, 0, 1.1, 0, 0])
    found = fx.run(filter, TS, YS, inputs=lows, throw=False)
    assert (found.result, found.failed_at) == (fx.Result.INFEASIBLE, 5)
    close(found.mean[2:4, 0], [1, 1], 1e-8)
    with pytest.raises(fx.NumericalError, match="row 5: the constraints cannot be met"):
        fx.run(filter, TS, YS, inputs=lows)


def test_a_condition_in_place_of_a_number_is_refused():
    with pytest.raises(TypeError, match="at most 0"):
        fx.run(fx.IteratedKalman(linear(), constraints=lambda t, x, u: x > 0), TS, YS)


@pytest.mark.slow
def test_haseltine_and_rawlings_reactor():
    """2A → B, read by its total pressure. An EKF settles on a negative pressure of A."""

    def react(t, x, u):
        left = x[0] / (2 * 0.16 * 0.1 * x[0] + 1)
        return jnp.stack([left, x[1] + (x[0] - left) / 2])

    def reactor(prior):
        sensor = fx.Sampled([1, 1], fx.noise.Normal(0.1))
        return fx.Model(fx.Discrete(react, 1e-6), sensor, prior)

    ts = np.arange(101) / 10
    truth = fx.simulate(reactor(fx.Gaussian([3, 1], 0.0)), ts, key=KEY, paths=200)
    model = reactor(fx.Gaussian([0.1, 4.5], 36.0))
    horizon = fx.IteratedKalman(model, window=10, constraints=lambda t, x, u: -x)
    found = fx.run(horizon, ts, truth.ys).mean
    plain = fx.run(fx.ExtendedKalman(model), ts, truth.ys, throw=False).mean

    def is_right(means):
        return np.abs(means - truth.xs)[:, -1].max(axis=1) < 0.3

    assert is_right(found).all() and found.min() > -1e-8
    assert is_right(plain).mean() < 0.5
