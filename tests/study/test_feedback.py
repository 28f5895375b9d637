"""Closed loops, against the formulas of linear-quadratic control and a plain loop."""

import subprocess

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import filtrax as fx
from tests.export.test_c import STRICT, tool
from tests.helpers import KEY, check_gradient, close

A, B, H = np.array([[1, 0.2], [0, 1.02]]), np.array([[0.02], [0.2]]), np.array([[1.0, 0]])
Q, R, EFFORT = np.diag([0.01, 0.04]), 0.09, 0.5
X = scipy.linalg.solve_discrete_are(A, B, np.eye(2), [[EFFORT]])
GAIN = np.linalg.solve(EFFORT + B.T @ X @ B, B.T @ X @ A)
BEFORE = scipy.linalg.solve_discrete_are(A.T, H.T, Q, [[R]])
AFTER = BEFORE - BEFORE @ H.T @ H @ BEFORE / (H @ BEFORE @ H.T + R)
BEST = np.trace(X @ Q) + np.trace(GAIN.T @ (EFFORT + B.T @ X @ B) @ GAIN @ AFTER)
TS = np.arange(15.0)


class Gain(eqx.Module):
    gain: jax.Array

    def __call__(self, t, mean, cov):
        return -self.gain @ mean


def cost(t, x, u):
    return x @ x + EFFORT * u @ u


def plant(leak=0.0):
    """With a leak, the sensor sees the input."""
    sensor = fx.Sampled(lambda t, x, u: x[:1] + leak * u, fx.noise.Normal(cov=R))
    return fx.Model(
        fx.Discrete(fx.Linear(A, B), Q), sensor, fx.Gaussian([0.5, 0], BEFORE)
    )


def loop(gain=GAIN, leak=0.0):
    return fx.Feedback(fx.ExtendedKalman(plant(leak)), Gain(jnp.asarray(gain)))


def test_the_cost_of_the_best_gain_is_that_of_the_formula():
    def settled(t, x, u):
        return jnp.where(t >= 50, 2 * cost(t, x, u), 0)

    loops = {"best": loop(), "timid": loop(GAIN / 2)}
    study = fx.monte_carlo(
        plant(), loops, np.arange(100.0), paths=2000, key=KEY, cost=settled
    )
    assert (
        abs(study["best"].mean_cost - BEST) < 4 * study["best"].cost_stderr < 0.05 * BEST
    )
    assert study.compare("timid", "best", cost=True).interval[0] > 0
    assert "cost over best" in repr(study)


def test_the_sensor_sees_the_input_of_the_row_before():
    model, feedback = plant(0.7), loop(leak=0.7)
    truth, estimate = fx.replay(model, feedback, TS, key=KEY, path=3)
    # The same path with no input gives the noise.
    idle = fx.simulate(model, TS, key=KEY, path=3, inputs=np.zeros((len(TS), 1)))
    x, mean, cov = idle.xs[0], np.array([0.5, 0]), BEFORE
    u = -GAIN @ mean
    for k in range(len(TS)):
        if k:
            x = A @ x + B @ u + idle.xs[k] - A @ idle.xs[k - 1]
            mean, cov = A @ mean + B @ u, A @ cov @ A.T + Q
        y = H @ (x - idle.xs[k]) + 0.7 * u + idle.ys[k]
        gain = cov @ H.T / (H @ cov @ H.T + R)
        mean, cov = mean + gain @ (y - H @ mean - 0.7 * u), cov - gain @ H @ cov
        u = -GAIN @ mean
        found = (truth.xs[k], truth.ys[k], truth.us[k], estimate.mean[k])
        close(np.concatenate(found), np.concatenate([x, y, u, mean]))


@pytest.mark.slow
def test_a_loop_ships_as_a_stepper_a_live_filter_a_file_and_c(tmp_path):
    feedback = loop(leak=0.7)
    truth = fx.simulate(plant(0.7), TS, key=KEY, feedback=feedback)
    fx.save(tmp_path / "loop.npz", feedback)
    feedback = fx.load(tmp_path / "loop.npz", like=loop(0 * GAIN, 0.7))
    stepper, live = fx.Stepper(feedback), fx.Online(feedback)
    state = stepper.init()
    for k, (y, u) in enumerate(zip(truth.ys, truth.us, strict=True)):
        state, live = stepper.step(state, min(k, 1), y), live.step(k, y)
        close([state.u, live.u], [u, u])
        if k == 4:
            fx.save(tmp_path / "live.npz", live)
            live = fx.load(tmp_path / "live.npz", like=feedback)
    source = fx.export_c(feedback, tmp_path)[1]
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "tracker.h"\n'
        "int main(void) { tracker_state s; double y; tracker_init(&s);\n"
        'while (scanf("%lf", &y) == 1) { tracker_step(&s, s.rows > 0, &y, NULL);\n'
        'printf("%.17g ", s.u[0]); } return 0; }\n'
    )
    program = tmp_path / "main"
    subprocess.run(
        [tool("cc"), *STRICT, source, f"{program}.c", "-lm", "-o", program], check=True
    )
    text = " ".join(map(str, truth.ys[:, 0].tolist()))
    printed = subprocess.run([program], input=text, capture_output=True, text=True).stdout
    close(np.array(printed.split(), float), truth.us[:, 0])


@pytest.mark.slow
def test_gradients_pass_through_the_whole_loop():
    def loss(numbers):
        model, feedback = plant(numbers[0]), loop(numbers[1:][None], numbers[0])
        study = fx.monte_carlo(model, feedback, TS, paths=20, key=KEY, cost=cost)
        return study["Feedback"].mean_cost

    with fx.engine("kernel"):
        check_gradient(loss, jnp.array([0.3, 0.6, 1.0]))


@pytest.mark.slow
def test_a_policy_that_returns_nan_is_named():
    broken = fx.Feedback(loop().filter, lambda t, mean, cov: jnp.sqrt(mean[:1]))
    for verb in (
        lambda: fx.monte_carlo(plant(), broken, TS, paths=50, key=KEY),
        lambda: fx.tune(
            broken, plant(), TS, where=lambda f: f.filter.model.signal, key=KEY
        ),
        lambda: fx.Online(broken).step(0, -9.0),
    ):
        with pytest.raises(fx.NumericalError, match="policy returned NaN"):
            verb()


def test_a_closed_loop_takes_no_bracket_and_no_recording():
    one = jnp.ones(1)
    best = fx.bounds.Bracket(*[one] * 7, jnp.zeros(1, int), jnp.ones(2), 9, "")
    with pytest.raises(ValueError, match="by feedback"):
        fx.monte_carlo(plant(), loop(), TS, paths=9, key=KEY, reference=best)
    with pytest.raises(ValueError, match="need a model"):
        fx.monte_carlo(fx.Trajectory(np.ones((15, 2)), np.ones(15)), loop(), TS)
    with pytest.raises(TypeError, match="already taken"):
        fx.forecast(loop(), TS, np.ones(15), [15.0])


@pytest.mark.slow
def test_tune_finds_the_best_gain_from_a_poor_one():
    options = {"where": lambda f: f.policy, "key": KEY, "cost": cost, "burn_in": 30}
    tuned = fx.tune(loop([[0.05, 0.3]]), plant(), np.arange(120.0), paths=128, **options)
    assert tuned.before > 2 * BEST and abs(tuned.after / BEST - 1) < 0.02


class Look(eqx.Module):
    angle: jax.Array

    def __call__(self, t, x, u):
        return jnp.cos(self.angle) * x[:1] + jnp.sin(self.angle) * x[1:]


@pytest.mark.slow
def test_tune_turns_a_sensor_to_the_widest_direction():
    cov = np.array([[2.0, 1], [1, 2]])
    sensor = fx.Sampled(Look(jnp.array(0.1)), fx.noise.Normal(0.5))
    model = fx.Model(fx.Discrete(0.0, cov), sensor, fx.Gaussian([0.0, 0], cov))
    tuned = fx.tune(
        fx.ExtendedKalman(model),
        None,
        TS,
        where=lambda f: f.model.sensor.function,
        key=KEY,
    )
    assert abs(tuned.filter.model.sensor.function.angle - np.pi / 4) < 0.05
