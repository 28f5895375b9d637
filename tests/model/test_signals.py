"""Jumps, modes, other process noise and a user's own signal, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, cases, close, van_loan

SPEED = np.array([[0.0, 1.0], [0.0, -0.3]])
SENSOR = fx.Sampled(np.eye(1, 2), fx.noise.Normal(0.5))
AT_REST = fx.Gaussian(np.zeros(2), 0.0)
RATES = np.array([[-0.5, 0.4, 0.1], [0.0, -1.0, 1.0], [2.0, 0.0, -2.0]])


def scalar(signal, prior=None):
    return fx.Model(
        signal, fx.Sampled(1.0, fx.noise.Normal(0.5)), prior or fx.Gaussian(0.0, 0.0)
    )


def within_error(draws, expected):
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4 * error + 1e-12)


def skewed(z):
    return z - jnp.exp(z)  # Its mean is minus Euler's constant, and its variance π²/6.


class Reflected(fx.AbstractSignal):
    inner: fx.SDE

    def sample(self, t, x, u, dt, key):
        return jnp.abs(self.inner.sample(t, x, u, dt, key))


class Coin(fx.AbstractSignal):
    chance: jax.Array
    step: jax.Array

    def sample(self, t, x, u, dt, key):
        return x + self.step * jax.random.bernoulli(key, self.chance)


@pytest.mark.parametrize(
    "drift", cases({"matrix": SPEED, "function": lambda t, x, u: SPEED @ x}, ["matrix"])
)
def test_a_jump_acts_from_its_own_time(drift):
    jumps = fx.Jumps(1.5, fx.noise.Normal([0.0, 2.0]))
    model = fx.Model(fx.SDE(drift, 0.0, jumps=jumps), SENSOR, AT_REST)
    xs = np.asarray(fx.simulate(model, [0.0, 1.0], key=KEY, paths=20_000).xs[:, 1])
    _, cov = van_loan(SPEED, np.diag([0, 1.5 * 4]), 1.0)
    within_error(xs[:, :, None] * xs[:, None], cov)
    within_error((xs[:, 1] == 0).astype(float), np.exp(-1.5))


def test_discrete_noise_has_its_own_distribution():
    model = scalar(fx.Discrete(1.0, 0.0, noise=fx.noise.StudentT(3.0, 0.5)))
    xs = fx.simulate(model, [0.0, 1.0], key=KEY, paths=5000).xs[:, 1, 0]
    assert scipy.stats.kstest(xs, scipy.stats.t(3, scale=0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "pair",
    cases(
        {
            "jumps": lambda: (
                fx.SDE(-1.0, 0.3, jumps=fx.Jumps(2.0, fx.noise.Laplace(0.5))),
                fx.SDE(-1.0, np.sqrt(0.09 + 1)),
            ),
            "noise": lambda: (
                fx.Discrete(0.9, 0.1, noise=fx.noise.Mixture([0.9, 0.1], [0.1, 3.0])),
                fx.Discrete(0.9, 0.1 + 0.009 + 0.9),
            ),
            "skewed noise": lambda: (
                fx.Discrete(0.9, 0.0, noise=fx.noise.Custom(skewed)),
                fx.Discrete(lambda t, x, u: 0.9 * x - np.euler_gamma, np.pi**2 / 6),
            ),
            "skewed jumps": lambda: (
                fx.SDE(-1.0, 0.0, jumps=fx.Jumps(2.0, fx.noise.Custom(skewed))),
                fx.SDE(
                    lambda t, x, u: -x - 2 * np.euler_gamma,
                    np.sqrt(2 * (np.pi**2 / 6 + np.euler_gamma**2)),
                ),
            ),
        },
        ["jumps"],
    ),
)
def test_a_kalman_filter_uses_the_mean_and_the_variance(pair):
    ours, theirs = (
        fx.run(fx.Kalman(scalar(signal)), [0.0, 0.4, 1.0], [[0.1], [1.0], [-0.5]])
        for signal in pair()
    )
    close(ours.mean, theirs.mean, 1e-5)
    close(ours.cov, theirs.cov, 1e-5)


def test_modes_follow_their_rates_and_then_move_the_state():
    levels = [fx.Discrete(lambda t, x, u, k=k: 0 * x + k, 0.0) for k in range(3)]
    start = np.array([0.0, 0.3, 0.7])
    model = scalar(fx.Switching(levels, rates=RATES, start=start))
    ts = np.array([0.0, 0.3, 0.3, 1.5])
    path = fx.simulate(model, ts, key=KEY, paths=20_000)
    expected = [start @ scipy.linalg.expm(RATES * t) for t in ts]
    within_error(np.eye(3)[path.modes], expected)
    np.testing.assert_array_equal(path.xs[:, 1:, 0], path.modes[:, 1:])


def test_a_signal_of_ones_own_can_build_on_an_sde():
    model = scalar(Reflected(fx.SDE(0.0, 2.0)))
    xs = fx.simulate(model, [0.0, 0.1, 0.25], key=KEY, paths=5000).xs[:, 2, 0]
    assert scipy.stats.kstest(xs, scipy.stats.halfnorm.cdf).pvalue > 1e-3


def _blind(model):
    """The mean square of the last state, as the error of a filter that stays at zero."""
    idle = fx.GainFilter(scalar(fx.Discrete(1.0, 1.0)), 0.0)
    study = fx.monte_carlo(model, {"idle": idle}, [0.0, 1.0], paths=100_000, key=KEY)
    return study["idle"].mse[-1, 0]


def _two_sizes(**chain):
    return scalar(fx.Switching([fx.Discrete(1.0, 1.0), fx.Discrete(1.0, 3.0)], **chain))


def _parts(p):
    prior = fx.GaussianMixture(jnp.stack([1 - p, p]), [0.0, 2.0], 0.0)
    return scalar(fx.Discrete(1.0, 0.0), prior)


# A model from one number, and the slope of its mean square at 0.4.
CHANCES = {
    "rate": (
        lambda p: scalar(fx.SDE(0.0, 0.5, jumps=fx.Jumps(p, fx.noise.Normal(2.0)))),
        4,
    ),
    "chances": (lambda p: _two_sizes(chances=jnp.array([[1 - p, p]] * 2)), 2),
    "rates": (
        lambda p: _two_sizes(rates=jnp.array([[0, p], [0, 0]]), start=[1, 0]),
        2 * np.exp(-0.4),
    ),
    "start": (lambda p: _two_sizes(chances=np.eye(2), start=jnp.stack([1 - p, p])), 2),
    "prior": (_parts, 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", cases(CHANCES, ["rate", "chances"]))
def test_a_gradient_through_a_chance_is_right_or_refused(case):
    build, slope = case
    close(jax.grad(lambda p: _blind(build(p)))(0.4), slope, 0.06)
    with pytest.raises(TypeError, match="monte_carlo"):
        jax.grad(lambda p: fx.simulate(build(p), [0.0, 1.0], key=KEY).xs.sum())(0.4)


@pytest.mark.slow
def test_a_gradient_through_a_size_passes_through_single_paths():
    def ends(size):
        signal = fx.SDE(-1.0, 0.0, jumps=fx.Jumps(3.0, fx.noise.Laplace(size)))
        return fx.simulate(scalar(signal), [0.0, 1.0], key=KEY, paths=4).xs.sum()

    value, slope = jax.value_and_grad(ends)(2.0)
    close(slope, value / 2)


@pytest.mark.slow
def test_a_gradient_through_a_users_coin_is_refused():
    def ends(chance, step):
        model = scalar(Coin(jnp.asarray(chance), jnp.asarray(step)))
        return fx.simulate(model, np.arange(9.0), key=KEY).xs[-1, 0]

    value, slope = jax.value_and_grad(ends, 1)(0.5, 2.0)
    close(slope, value / 2)
    with pytest.raises(TypeError, match="Coin.sample jumps"):
        jax.grad(ends)(0.5, 2.0)


JUMPING = fx.SDE(-1.0, 1.0, jumps=fx.Jumps(1.0, fx.noise.Normal()))
STRANGE = {
    "jumps": (JUMPING, None),
    "modes": (fx.Switching([fx.SDE(-1.0, 1.0)] * 2, np.eye(2)), None),
    "own": (Reflected(fx.SDE(-1.0, 1.0)), None),
    "prior": (fx.SDE(-1.0, 1.0), fx.Uniform(0.0, 1.0)),
}


@pytest.mark.parametrize("name", STRANGE)
def test_a_bound_that_needs_gaussians_refuses(name):
    signal, prior = STRANGE[name]
    sensor = fx.Continuous(1.0, fx.noise.Normal())
    model = fx.Model(signal, sensor, prior or fx.Gaussian(0.0, 1.0))
    ts = np.linspace(0, 1, 5)
    for bound in (
        lambda: fx.bounds.information(model, ts),
        lambda: fx.bounds.cone(model, fx.Cone((-1, -1), (1, 1)), ts),
        lambda: fx.bounds.optimal(model, ts, key=KEY, method="chains"),
    ):
        with pytest.raises(ValueError, match=r"bounds\.optimal"):
            bound()


def test_what_cannot_be_right_is_refused():
    walk = fx.Discrete(1.0, 1.0)
    wild = fx.Discrete(1.0, 0.0, noise=fx.noise.Cauchy())
    for build, words in (
        (lambda: fx.Kalman(scalar(STRANGE["modes"][0])), r"InteractingModels\.of"),
        (lambda: fx.ExtendedKalman(scalar(wild)), "finite variance.*Particle"),
        (lambda: fx.Grid(scalar(JUMPING), -1, 1, 9), "Normal jumps"),
        (lambda: fx.Switching([walk, walk]), "either chances"),
        (lambda: fx.Switching([walk, walk], [[0.9, 0.2], [0.1, 0.8]]), "transpose"),
        (lambda: fx.Switching([walk, walk], rates=[[0.9, 0.1], [0.1, 0.9]]), "diagonal"),
        (lambda: scalar(fx.Discrete(1.0, 0.0, noise=fx.noise.Normal([1, 2]))), "shape"),
        (lambda: fx.Jumps(-1.0, fx.noise.Normal()), "rate"),
    ):
        with pytest.raises(ValueError, match=words):
            build()
