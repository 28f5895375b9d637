"""Models with `past=` and `cross_cov=`, against loops and joint Gaussians in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, check_gradient, close

A = np.array([[0.9, 0.2], [-0.1, 0.7]])
H = np.array([[1.0, 0.0], [0.5, 1.0]])
Q = np.array([[0.5, 0.1], [0.1, 0.3]])
R = np.array([[0.4, -0.1], [-0.1, 0.6]])
S = np.array([[0.3, 0.05], [-0.1, 0.25]])
TS = np.arange(7.0)
YS = np.random.default_rng(0).normal(size=(7, 2))
YS[2] = YS[4, 0] = np.nan


def correlated(cross=S):
    sensor = fx.Sampled(H, fx.noise.Normal(cov=R))
    return fx.Model(
        fx.Discrete(A, Q), sensor, fx.Gaussian([1.0, 0], 1.0), cross_cov=cross
    )


def joint_posterior(ys):
    """Every state and reading is linear in the first state and the noises."""
    rows = len(ys)
    cov = scipy.linalg.block_diag(np.eye(2), *[np.block([[Q, S], [S.T, R]])] * rows)
    pick = np.eye(len(cov)).reshape(-1, 2, len(cov))
    states = [pick[0]]
    for k in range(rows - 1):
        states.append(A @ states[-1] + pick[1 + 2 * k])
    seen = ~np.isnan(ys).ravel()
    x = np.concatenate(states)
    y = np.concatenate([H @ states[k] + pick[2 + 2 * k] for k in range(rows)])[seen]
    gain = np.linalg.solve(y @ cov @ y.T, y @ cov @ x.T).T
    mean = x[:, 0] + gain @ (ys.ravel()[seen] - y[:, 0])
    full = (x @ cov @ x.T - gain @ y @ cov @ x.T).reshape(rows, 2, rows, 2)
    density = scipy.stats.multivariate_normal(y[:, 0], y @ cov @ y.T)
    return (
        mean.reshape(rows, 2),
        np.einsum("kikj->kij", full),
        density.logpdf(ys.ravel()[seen]),
    )


@pytest.mark.parametrize(
    "build",
    [
        fx.Kalman,
        pytest.param(fx.UnscentedKalman, marks=pytest.mark.slow),
        pytest.param(lambda m: fx.IteratedKalman(m, 2, 3), marks=pytest.mark.slow),
    ],
)
def test_correlated_noise_gives_the_joint_gaussians_posterior(build):
    found = fx.smooth(build(correlated()), TS, YS)
    mean, cov, likelihood = joint_posterior(YS)
    close(found.mean, mean)
    close(found.cov, cov)
    close(found.log_likelihood, likelihood)


def test_simulated_noises_have_the_cross_covariance():
    paths = 40_000
    drawn = fx.simulate(correlated(), TS[:3], key=KEY, paths=paths)
    xs, ys = np.asarray(drawn.xs), np.asarray(drawn.ys)
    noises = np.hstack([xs[:, 2] - xs[:, 1] @ A.T, ys[:, 1] - xs[:, 1] @ H.T])
    error = np.cov(noises.T) - np.block([[Q, S], [S.T, R]])
    assert np.abs(error).max() < 4 * 0.6 * np.sqrt(2 / paths)


@pytest.mark.slow
def test_the_steady_error_is_scipys():
    predicted = scipy.linalg.solve_discrete_are(A.T, H.T, Q, R, s=S)
    gain = np.linalg.solve(H @ predicted @ H.T + R, H @ predicted).T
    steady = fx.run(fx.Kalman(correlated(), steady=True), TS, np.ones((7, 2)))
    close(steady.cov, np.broadcast_to(predicted - gain @ H @ predicted, (7, 2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("as_function", [False, True])
def test_one_noise_may_drive_both_continuous_equations(as_function):
    a = np.array([[0.0, 1.0], [-1.0, -0.4]])
    g = np.array([[0.2], [0.7]])
    drift = (lambda t, x, u: a @ x) if as_function else a
    sensor = fx.Continuous([1.0, 3.0], fx.noise.Normal(0.5))
    cross = -0.5 * g
    model = fx.Model(fx.SDE(drift, g), sensor, fx.Gaussian([0, 0], 1.0), cross_cov=cross)
    h = np.array([[1.0, 3.0]])
    p = scipy.linalg.solve_continuous_are(a.T, h.T, g @ g.T, [[0.25]], s=cross)
    ts = np.arange(6000) * 0.002
    study = fx.monte_carlo(model, fx.Kalman(model), ts, key=KEY, paths=4000)
    close(study["Kalman"].mse[-1], np.diag(p), 4 * np.sqrt(2 / 4000))
    close(fx.run(fx.Kalman(model), ts, np.zeros(len(ts))).cov[-1], p, 0.02)


def conditionally_gaussian():
    """One Wiener process in both equations, whose coefficients read the integral of dy."""
    signal = fx.SDE(
        lambda t, x, y: -(1 + jnp.tanh(y) ** 2) * x + jnp.sin(y), [[0.6, 0.8]]
    )
    sensor = fx.Continuous(lambda t, x, y: (2 + jnp.cos(y)) * x, fx.noise.Normal(0.5))
    past = fx.Past(lambda t, p, dy: p + dy[0], 0.0)
    return fx.Model(signal, sensor, fx.Gaussian(0.5, 0.4), cross_cov=0.6 * 0.5, past=past)


def test_a_conditionally_gaussian_model_follows_liptser_and_shiryaevs_equations():
    model = conditionally_gaussian()
    dt = 5e-4
    ts = np.arange(4001) * dt
    dys = np.asarray(fx.simulate(model, ts, key=KEY).ys)[:, 0]
    m, p, y = 0.5, 0.4, 0.0
    for dy in dys[1:]:
        a, h = -(1 + np.tanh(y) ** 2), 2 + np.cos(y)
        gain = (0.3 + p * h) / 0.25
        m += (a * m + np.sin(y)) * dt + gain * (dy - h * m * dt)
        p += (2 * a * p + 1 - gain**2 * 0.25) * dt
        y += dy
    found = fx.run(fx.Kalman(model), ts, dys)
    assert abs(found.mean[-1, 0] - m) < 0.15 * np.sqrt(p)  # One row's kick comes later.
    close(found.cov[-1, 0, 0], p, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["particles", pytest.param("chains", marks=pytest.mark.exhaustive)]
)
def test_the_exact_filters_error_lies_in_the_bracket(method):
    model = conditionally_gaussian()
    ts = np.arange(21) * 0.05
    bracket = fx.bounds.optimal(model, ts, key=KEY, method=method, paths=600)
    paths = fx.simulate(model, ts, key=KEY, paths=2000)
    best = np.mean(fx.run(fx.Kalman(model), ts, paths.ys).cov[:, -1])
    slack = 4 * np.sqrt(2 / 600) * best
    assert best - slack < bracket.lower[-1] < best + slack
    assert best - slack < bracket.upper[-1] < best + slack


def fading(decay=0.8):
    """The gain of the signal and the reading's noise both follow the last readings."""

    def move(t, x, both):
        u, p = both
        return jnp.tanh(p["level"]) * x + u

    def update(t, p, y):
        return {"level": decay * p["level"] + jnp.nan_to_num(y[0])}

    noise = fx.noise.Normal(0.5)
    sensor = fx.Sampled(1.0, noise, scale=lambda t, both: 1 + both[1]["level"] ** 2)
    past = fx.Past(update, {"level": 0.3})
    return fx.Model(fx.Discrete(move, 0.2), sensor, fx.Gaussian(0.0, 1.0), past=past)


def test_functions_get_the_past_beside_inputs_by_every_route():
    us = np.linspace(-1, 1, 7)
    m, p, level, means = 0.0, 1.0, 0.3, []
    for k, y in enumerate(YS[:, 0]):
        if k:
            m, p = np.tanh(level) * m + us[k - 1], np.tanh(level) ** 2 * p + 0.2
        if not np.isnan(y):
            gain = p / (p + (0.5 * (1 + level**2)) ** 2)
            m, p = m + gain * (y - m), (1 - gain) * p
        level = 0.8 * level + np.nan_to_num(y)
        means.append(m)
    filter = fx.Kalman(fading())
    close(fx.run(filter, TS, YS[:, 0], inputs=us).mean[:, 0], means)
    online = fx.Online(filter)
    for t, y, u in zip(TS, YS[:, 0], us, strict=True):
        online = online.step(t, y, u)
    close(online.mean[0], means[-1])


@pytest.mark.slow
def test_gradients_pass_through_the_history():
    def likelihood(at):
        decay, cross = at
        first = fx.log_likelihood(fx.Kalman(fading(decay)), TS, YS[:, 0], TS / 7)
        return first + fx.log_likelihood(fx.Kalman(correlated(cross)), TS, YS)

    check_gradient(likelihood, (np.array(0.8), S))


@pytest.mark.slow
def test_a_gap_that_ruins_the_past_is_named():
    model = fx.Model(
        fx.Discrete(lambda t, x, p: x + p, 1.0),
        fx.Sampled(1.0, fx.noise.Normal(1.0)),
        fx.Gaussian(0.0, 1.0),
        past=fx.Past(lambda t, p, y: y, 0.0),
    )
    with pytest.raises(fx.NumericalError, match="Past gave a p"):
        fx.run(fx.Kalman(model), TS, YS[:, 0])
    ahead = fx.forecast(fx.Kalman(model), [0.0], [2.0], [1.0, 2.0])
    close(ahead.mean[:, 0], [3.0, 5.0])


def test_what_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="too large"):
        correlated(3 * S)
    with pytest.raises(ValueError, match="a row for each of the 2 states"):
        correlated(0.1)
    with pytest.raises(ValueError, match="gives 2 readings"):
        fx.run(fx.ExtendedKalman(correlated(S[:, :1])), TS, YS)
    with pytest.raises(ValueError, match="independent of the readings"):
        fx.bounds.information(correlated(), TS)


@pytest.mark.slow
def test_an_impossible_correlation_fails_under_jit():
    result = jax.jit(
        lambda s: fx.run(fx.Kalman(correlated(s)), TS, YS, throw=False).result
    )
    assert result(S) == 0 and result(3 * S) == fx.Result.NON_FINITE


@pytest.mark.slow
def test_constraints_get_the_past():
    def limits(t, x, both):
        return x - both[1]["level"]

    filter = fx.IteratedKalman(fading(), 1, 2, constraints=limits)
    found = jax.eval_shape(
        lambda ys: fx.run(filter, TS, ys, inputs=TS / 7).mean, YS[:, 0]
    )
    assert found.shape == (7, 1)


@pytest.mark.slow
def test_each_model_of_a_bank_keeps_its_own_past():
    plain = fx.Model(
        fx.Discrete(lambda t, x, u: x / 2 + u, 1.0),
        fx.Sampled(2.0, fx.noise.Normal(1.0)),
        fx.Gaussian(0, 1),
    )
    filters = [fx.Kalman(x) for x in (fading(0.8), fading(-0.5), plain)]
    rows = fx.merge({"y": (TS, YS[:, 0])}, inputs=(TS, TS / 7))
    alone = [fx.smooth(filter, rows, extras=True) for filter in filters]
    found = fx.smooth(fx.InteractingModels(filters, np.eye(3)), rows, extras=True)
    weights = np.exp([x.log_likelihood for x in alone])
    close(found.log_likelihood, np.log(weights.mean()))
    close(found.mean, np.average([x.mean for x in alone], 0, weights))
    # Before any reading the models are equally likely.
    means = np.array([x.reading_mean[0, 0] for x in alone])
    variances = np.array([x.reading_cov[0, 0, 0] for x in alone])
    close(found.reading_mean[0, 0], means.mean())
    close(found.reading_cov[0, 0, 0], variances.mean() + means.var())


@pytest.mark.slow
def test_a_corrected_function_gets_the_past():
    model = fading()
    move = model.signal.function
    states = np.linspace(-1, 1, 9)
    corrected = fx.Corrected(move, model, key=KEY, states=states, inputs=TS, width=2)
    arguments = (0.0, jnp.ones(1), (0.5, model.past.start))
    close(corrected(*arguments), move(*arguments))


def test_a_step_that_the_history_needs_whole_is_not_split():
    sensor = fx.Sampled(1.0, fx.noise.Normal(1.0))
    shared = fx.Model(fx.SDE(-1.0, 1.0), sensor, fx.Gaussian(0, 1), cross_cov=0.3)
    rows = fx.merge({"y": (TS, YS[:, 0])}, at=[1.5])
    for model in (shared, conditionally_gaussian()):
        with pytest.raises(ValueError, match="drop at="):
            fx.sample(fx.Kalman(model), rows, key=KEY, draws=1)
