"""The marginalised particle filter, against sums over every hidden draw."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, cases, check_gradient, close, oscillator, van_loan

TRANSITIONS = np.array([[[1, 1], [0, 0.9]], [[1, 0.5], [-0.5, 0.2]]])
NOISES = np.array([np.diag([0.01, 0.04]), [[1, 0.3], [0.3, 2]]])
CHANCES = np.array([[0.85, 0.15], [0.3, 0.7]])
START = np.array([0.8, 0.2])
SIGHT = np.array([[1.0, 0.0]])
TS = np.arange(6.0)


def switching(chances=CHANCES, width=0.5):
    modes = [fx.Discrete(*pair) for pair in zip(TRANSITIONS, NOISES, strict=True)]
    return fx.Model(
        fx.Switching(modes, chances, start=START),
        fx.Sampled(SIGHT, fx.noise.Normal(width)),
        fx.Gaussian(np.zeros(2), 1.0),
    )


def summed(sequences, ys):
    """The last row's mean and covariance, and the log-likelihood, of readings (..., T).

    Each sequence is its chance, each step's transition and noise, and each row's variance.
    """
    weights = []
    means = []
    covs = []
    for chance, steps, variances in sequences:
        mean = np.zeros((*ys.shape[:-1], 2))
        cov = np.eye(2)
        moves = [(np.eye(2), 0), *steps]
        for y, (f, q), r in zip(np.moveaxis(ys, -1, 0), moves, variances, strict=True):
            mean = mean @ f.T
            cov = f @ cov @ f.T + q
            if not np.isnan(y).any():
                s = cov[0, 0] + r
                chance = chance * scipy.stats.norm.pdf(y, mean[..., 0], np.sqrt(s))
                mean = mean + (y - mean[..., 0])[..., None] * cov[0] / s
                cov = cov - np.outer(cov[0], cov[0]) / s
        weights.append(chance)
        means.append(mean)
        covs.append(cov)
    total = np.sum(weights, axis=0)
    weights = np.array(weights) / total
    mean = np.einsum("k...,k...i", weights, means)
    apart = np.array(means) - mean
    cov = np.einsum("k...,kij", weights, covs)
    cov += np.einsum("k...,k...i,k...j", weights, apart, apart)
    return mean, cov, np.log(total)


def every_sequence_of_modes(chances=CHANCES):
    for modes in itertools.product(range(2), repeat=len(TS)):
        chance = START[modes[0]] * np.prod(chances[modes[:-1], modes[1:]])
        yield chance, [(TRANSITIONS[k], NOISES[k]) for k in modes[1:]], [0.25] * len(TS)


YS = np.array([0.3, 1.2, np.nan, 5.0, 3.1, 2.9])


def check_against(filter, expected, ys, tolerance):
    estimate = fx.run(filter, np.arange(float(len(ys))), ys[:, None], key=KEY)
    found = estimate.mean[-1], estimate.cov[-1], estimate.log_likelihood
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, tolerance)


def test_it_agrees_with_the_sum_over_every_sequence_of_modes():
    expected = summed(every_sequence_of_modes(), YS)
    check_against(fx.RaoBlackwellised(switching(), 1000), expected, YS, 2e-3)


@pytest.mark.slow
def test_so_do_plain_particles_and_nearly_a_bank():
    expected = summed(every_sequence_of_modes(), YS)
    check_against(fx.Particle(switching(), 100_000), expected, YS, 0.05)
    check_against(fx.InteractingModels.of(switching()), expected, YS, 0.1)


@pytest.mark.slow
def test_the_bracket_holds_the_error_of_that_sum():
    model = switching()
    ys = np.asarray(fx.simulate(model, TS, key=KEY, paths=20_000).ys[..., 0])
    errors = np.trace(summed(every_sequence_of_modes(), ys)[1], axis1=1, axis2=2)
    bracket = fx.bounds.optimal(model, TS, key=KEY, at=-1, paths=2000, effort=1000)
    slack = 4 * np.hypot(bracket.upper_stderr[0], errors.std() / np.sqrt(len(errors)))
    assert bracket.lower[0] - slack < errors.mean() < bracket.upper[0] + slack
    assert bracket.upper[0] < 1.1 * bracket.lower[0]


LEVELS = np.array([-1.0, 0.5, 2.0])
RATES = np.array([[0, 0.5, 0.1], [1.0, 0, 0], [0.3, 0.3, 0]])
UNEVEN = np.cumsum(0.1 + 0.05 * np.sin(np.arange(30)))


def chain(rates=RATES):
    modes = [fx.Discrete(lambda t, x, u, a=a: jnp.full_like(x, a), 0.0) for a in LEVELS]
    signal = fx.Switching(modes, rates=rates, start=[0, 0, 1])
    return fx.Model(
        signal, fx.Continuous(1.0, fx.noise.Normal(0.4)), fx.Gaussian(2.0, 0.0)
    )


@pytest.mark.parametrize(
    "build",
    cases(
        {
            "marginalised": lambda model: fx.RaoBlackwellised(model, 7),
            "bank": fx.InteractingModels.of,
        },
        ["marginalised", "bank"],
    ),
)
@pytest.mark.slow
def test_a_chain_in_white_noise_has_wonhams_filter(build):
    ys = np.asarray(fx.simulate(chain(), UNEVEN, key=KEY).ys)
    estimate = fx.run(build(chain()), UNEVEN, ys, key=KEY, extras=True)
    generator = RATES - np.diag(RATES.sum(axis=1))
    rows = [np.eye(3)[2]]
    total = 0
    for dt, y in zip(np.diff(UNEVEN), ys[1:], strict=True):
        fits = scipy.stats.norm.pdf(y, LEVELS * dt, 0.4 * np.sqrt(dt))
        joint = rows[-1] @ scipy.linalg.expm(generator * dt) * fits
        rows.append(joint / joint.sum())
        total += np.log(joint.sum())
    close(estimate.extras["probabilities"][1:], rows[1:])
    close(estimate.mean[:, 0], rows @ LEVELS)
    close(estimate.log_likelihood, total)


@pytest.mark.exhaustive
def test_its_gradient_through_a_rate_is_the_slope():
    ys = fx.simulate(chain(), UNEVEN[:8], key=KEY).ys

    def likelihood(logs):
        filter = fx.RaoBlackwellised(chain(RATES * jnp.exp(logs)), 6)
        return fx.log_likelihood(filter, UNEVEN[:8], ys, key=KEY)

    check_gradient(likelihood, np.zeros((3, 3)))


@pytest.mark.slow
def test_with_nothing_to_sample_it_is_the_kalman_filter():
    model = oscillator()
    ys = fx.simulate(model, UNEVEN, key=KEY).ys.at[4, 0].set(np.nan)
    ours = fx.run(fx.RaoBlackwellised(model, 2), UNEVEN, ys, key=KEY)
    theirs = fx.run(fx.Kalman(model), UNEVEN, ys)
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(ours, name), getattr(theirs, name))


def _scales(distribution):
    """A heavy tail as a fine mixture, from the distribution of its variance."""
    edges = np.geomspace(1e-4, 1e5, 46)
    middles = np.sqrt(edges[1:] * edges[:-1])
    weights = distribution.pdf(middles) * middles * np.log(edges[1] / edges[0])
    return list(zip(weights, middles, strict=True))


# Each noise, and the chances of the variances given which it is Gaussian.
TAILS = {
    "mixture": (fx.noise.Mixture([0.9, 0.1], [0.5, 4.0]), [(0.9, 0.25), (0.1, 16)]),
    "Student": (
        fx.noise.StudentT(3.0, 0.5),
        _scales(scipy.stats.invgamma(1.5, scale=3 / 8)),
    ),
    "Cauchy": (fx.noise.Cauchy(0.5), _scales(scipy.stats.invgamma(0.5, scale=1 / 8))),
    "Laplace": (fx.noise.Laplace(0.5), _scales(scipy.stats.expon(scale=0.5))),
}
STEP = TRANSITIONS[0], NOISES[0]


@pytest.mark.slow
@pytest.mark.parametrize("tail", cases(TAILS, ["mixture", "Student"]))
def test_an_outlier_is_explained_by_its_hidden_scale(tail):
    noise, parts = tail
    ys = np.array([0.5, 9.0])
    sequences = (
        (p * q, [STEP], [a, b]) for (p, a), (q, b) in itertools.product(parts, repeat=2)
    )
    model = fx.Model(fx.Discrete(*STEP), fx.Sampled(SIGHT, noise), switching().prior)
    check_against(fx.RaoBlackwellised(model, 20_000), summed(sequences, ys), ys, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("tail", cases(TAILS, ["Laplace"]))
def test_process_noise_is_gaussian_given_its_scale(tail):
    noise, parts = tail
    ys = np.array([0.5, 3.0])
    pairs = itertools.product(parts, repeat=2)
    sequences = (
        (p * q, [(STEP[0], STEP[1] + np.diag([a, b]))], [0.25] * 2)
        for (p, a), (q, b) in pairs
    )
    base = switching()
    model = fx.Model(fx.Discrete(*STEP, noise=noise), base.sensor, base.prior)
    mean, _, likelihood = summed(sequences, ys)
    estimate = fx.run(fx.RaoBlackwellised(model, 20_000), [0, 1.0], ys[:, None], key=KEY)
    close(estimate.mean[-1], mean, 0.02)
    close(estimate.log_likelihood, likelihood, 0.01)


COASTING = np.eye(2, k=1)


def jumping(drift=COASTING, rate=0.3):
    signal = fx.SDE(drift, [0, 0.2], jumps=fx.Jumps(rate, fx.noise.Normal([0, 3.0])))
    return fx.Model(signal, switching().sensor, switching().prior)


def every_set_of_jumps(rate):
    """Up to three in one step, at the nodes of a quadrature."""
    f, q = van_loan(COASTING, np.diag([0, 0.04]), 1.0)
    nodes, masses = np.polynomial.legendre.leggauss(8)
    each = [9 * np.outer([s, 1], [s, 1]) for s in (nodes + 1) / 2]
    for count in range(4):
        for picks in itertools.product(range(8), repeat=count):
            chance = scipy.stats.poisson.pmf(count, rate) * np.prod(
                masses[list(picks)] / 2
            )
            yield chance, [(f, q + sum(each[k] for k in picks))], [0.25] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "drift",
    cases({"matrix": COASTING, "function": lambda t, x, u: COASTING @ x}, ["matrix"]),
)
def test_it_agrees_with_the_sum_over_jumps(drift):
    ys = np.array([0.5, 4.5])
    expected = summed(every_set_of_jumps(0.3), ys)
    check_against(fx.RaoBlackwellised(jumping(drift), 20_000), expected, ys, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    cases({"marginalised": fx.RaoBlackwellised, "plain": fx.Particle}, ["marginalised"]),
)
def test_the_gradient_through_the_rate_of_jumps_is_that_of_the_sum(kind):
    ys = np.array([0.5, 4.0])

    def likelihood(rate):
        filter = kind(jumping(rate=rate), 50_000)
        return fx.log_likelihood(filter, [0.0, 1.0], ys[:, None], key=KEY)

    ahead, behind = (summed(every_set_of_jumps(0.3 + h), ys)[2] for h in (1e-4, -1e-4))
    close(jax.grad(likelihood)(0.3), (ahead - behind) / 2e-4, 0.1)


def _swing(t, x, u):
    return jnp.stack(
        [0.9 * x[0] - 0.3 * jnp.sin(x[1]), x[1] + 0.5 * jnp.cos(x[1]) * x[0]]
    )


def bent(prior=None, transition=_swing, **options):
    return fx.Model(
        fx.Discrete(transition, [[0.2, 0.1], [0.1, 0.15]]),
        fx.Sampled(lambda t, x, u: x[0] * jnp.tanh(x[1]) + x[1], fx.noise.Normal(0.4)),
        prior or fx.Gaussian([0.5, 0.2], [[0.5, 0.2], [0.2, 0.4]]),
        names=["speed", "angle"],
        **options,
    )


PRIORS = {
    "Gaussian": None,
    "mixture": fx.GaussianMixture([0.3, 0.7], [[1, -1], [-0.5, 1]], [0.2, 0.3]),
    "uniform": fx.Uniform([-1, 0], [1, 1.5]),
}


@pytest.mark.slow
@pytest.mark.parametrize("prior", cases(PRIORS, ["mixture"]))
def test_with_a_sampled_state_it_agrees_with_the_grid(prior):
    model = bent(prior)
    ys = np.array([0.4, 0.9, np.nan, 0.2])
    exact = fx.run(fx.Grid(model, -5, 5, 121), np.arange(4.0), ys[:, None])
    expected = exact.mean[-1], exact.cov[-1], exact.log_likelihood
    check_against(fx.RaoBlackwellised(model, 50_000, "angle"), expected, ys, 0.03)


def test_a_state_that_is_not_linear_is_refused_by_name():
    with pytest.raises(ValueError, match=r"is not linear in 'angle'\. "):
        fx.RaoBlackwellised(bent(), 10, "speed")
    with pytest.raises(ValueError, match="no such state"):
        fx.RaoBlackwellised(bent(), 10, "heading")


def _with(signal=None, sensor=None):
    base = switching()
    return fx.Model(signal or fx.Discrete(*STEP), sensor or base.sensor, base.prior)


FAULTS = {
    "product": (
        _with(fx.SDE(lambda t, x, u: x * x[::-1], 1.0)),
        "state 0, state 1 together",
    ),
    "step": (
        _with(fx.Discrete(lambda t, x, u: x + jnp.sign(x[1]), 1.0)),
        r"in state 1\.",
    ),
    "diffusion": (_with(fx.SDE(0.0, lambda t, x, u: x[0])), r"depends on state 0\."),
    "density": (
        _with(sensor=fx.Sampled([0.0, 1], fx.noise.Custom(lambda z: -(z**4)))),
        r"depend on state 1\. Try sampled=\[1\]",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_so_is_every_other_kind_of_fault(name):
    model, words = FAULTS[name]
    with pytest.raises(ValueError, match=words):
        fx.RaoBlackwellised(model, 10)


@pytest.mark.slow
def test_a_bend_that_shows_only_later_fails_that_row():
    model = _with(fx.Discrete(lambda t, x, u: jnp.where(t > 1.5, jnp.sin(x), x), 1.0))
    filter = fx.RaoBlackwellised(model, 4)
    estimate = fx.run(filter, TS, YS[:, None], key=KEY, throw=False)
    assert (estimate.result, estimate.failed_at) == (fx.Result.NOT_LINEAR, 3)


@pytest.mark.slow
def test_particles_that_are_never_resampled_move_independently():
    walk = fx.Model(
        fx.Discrete(1.0, 1.0), fx.Sampled(1.0, fx.noise.Normal()), fx.Gaussian(0, 1)
    )
    filter = fx.RaoBlackwellised(walk, 5000, sampled=0)
    estimate = fx.run(filter, TS, np.full((6, 1), np.nan), key=KEY)
    np.testing.assert_allclose(estimate.cov[:, 0, 0], 1 + TS, 4 * np.sqrt(2 / 5000))


@pytest.mark.slow
def test_tuning_a_bank_finds_the_chances_of_the_world():
    start = fx.InteractingModels.of(switching(np.array([[0.3, 0.7], [0.7, 0.3]])))
    tuned = fx.tune(
        start,
        switching(),
        np.arange(20.0),
        where=lambda f: f.transition,
        key=KEY,
        steps=60,
    )
    assert tuned.filter.transition[0, 0] > 0.6


def test_a_filter_on_modes_is_saved_with_its_chances(tmp_path):
    fx.save(tmp_path / "modes.npz", fx.RaoBlackwellised(switching(), 10))
    like = fx.RaoBlackwellised(switching(np.eye(2)), 10)
    close(fx.load(tmp_path / "modes.npz", like=like).model.signal.chances, CHANCES)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::filtrax.FilterWarning")
@pytest.mark.parametrize("name", ["jumping-target", "manoeuvring-target", "terrain"])
def test_a_tenth_of_the_particles_is_no_worse_than_plain_ones(name):
    problem = fx.problems.get(name)
    filters = {k: problem.filters[k] for k in ("marginalised", "particle")}
    assert 10 * filters["marginalised"].particles == filters["particle"].particles
    study = fx.monte_carlo(problem.model, filters, problem.ts, paths=200, key=KEY)
    ours, theirs = (study[k].mse.mean(axis=0) @ problem.weights for k in filters)
    assert ours < theirs
