"""A bound is valid or refused."""

import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, cases, close, scalar

JUMPS = {
    "sign": jnp.sign,
    "where": lambda x: jnp.where(x > 0.3, 1.0, -1.0),
    "cast": lambda x: (4 * x).astype(int) / 4,
    "look-up": lambda x: jnp.array([-1.0, 0, 1])[
        jnp.searchsorted(jnp.array([-0.5, 0.5]), x)
    ],
    "remainder": lambda x: x % 1,
}


@pytest.mark.parametrize("jump", cases(JUMPS, {"where"}))
@pytest.mark.slow
def test_a_jump_is_found_however_it_is_written(jump):
    model, ts = scalar(drift=lambda t, x, u: -x + jump(x)), np.linspace(0, 1, 11)
    for bound in (
        lambda: fx.bounds.cone(model, fx.Cone((-1, -1), (1, 1)), ts),
        lambda: fx.bounds.estimate_cone(model, (-3, 3), ts),
        lambda: fx.bounds.bobrovsky_zakai(model, ts, paths=64),
        lambda: fx.bounds.information(model, ts, paths=64),
    ):
        with pytest.raises(ValueError, match="jump"):
            bound()
    with pytest.raises(ValueError, match="linear model"):
        fx.Kalman(model)


def test_a_kink_is_no_jump():
    model = scalar(drift=lambda t, x, u: jnp.where(x > 0, -x, -2 * x))
    assert fx.bounds.information(model, [0, 0.1], paths=64)[-1, 0, 0] > 0


def test_the_bound_on_an_angle_stays_below_the_error_of_knowing_nothing():
    sensor = fx.Sampled(lambda t, x, u: jnp.sin(x), fx.noise.Normal(10.0))
    model = fx.Model(fx.SDE(0.0, 1.0), sensor, fx.Gaussian(0.0, 0.1), angles=0)
    assert 0 < fx.bounds.information(model, np.arange(31.0), paths=64)[-1] < np.pi**2 / 3


@pytest.mark.exhaustive
def test_sub_steps_add_no_variance_to_an_oscillator():
    def pendulum(t, x, u):
        return jnp.stack([x[1], -jnp.sin(x[0])])

    rest = fx.Sampled([1, 0], fx.noise.Normal(1e-3)), fx.Gaussian([0, 0], 1e-6)
    bounds = [
        fx.bounds.information(
            fx.Model(fx.SDE(drift, [0, 1e-5]), *rest), np.arange(0, 100, 0.5), paths=16
        )[-1]
        for drift in (pendulum, [[0, 1], [-1, 0]])
    ]
    close(*bounds, 0.01)


@pytest.mark.filterwarnings("ignore:.*(NEES|carry)")
@pytest.mark.exhaustive
def test_the_information_bound_without_process_noise():
    problem = fx.problems.get("re-entry")
    floor = fx.bounds.information(problem.model, problem.ts, paths=256)[-1, 0, 0]
    score = fx.monte_carlo(
        problem.model, {"f": problem.filters["UKF"]}, problem.ts, paths=500, key=KEY
    )["f"]
    assert 0.3 * score.mse[-1, 0] < floor < score.mse[-1, 0] + 3 * score.stderr[-1, 0]


def test_a_model_that_varies_has_no_limiting_gain():
    with pytest.raises(ValueError, match="ts"):
        fx.gains.kalman_bucy(scalar(drift=lambda t, x, u: (6 * jnp.exp(-t) - 5) * x))


@pytest.mark.slow
def test_bounds_keep_their_digits_at_unix_times(float32):
    model, ts = scalar(), np.linspace(0, 3, 31)
    near, far = (
        fx.bounds.cone(model, fx.Cone((-1, -1), (1, 1)), ts + start).lower
        for start in (0, 1.7e9)
    )
    close(far, near, 1e-4)
