import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import filtrax as fx

TS = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.5, 12))
YS = np.random.default_rng(1).normal(size=12)
CART = np.array([[0, 1], [0, -0.3]])
PRIOR = fx.Gaussian([0.5, 0, 0.2], [1, 2, 0.5])
SENSOR = fx.Sampled([1, 0, 1], fx.noise.Normal(0.5))


def assert_same(first, second, atol=1e-10):
    for field in ("mean", "cov", "log_likelihood"):
        np.testing.assert_allclose(
            getattr(first, field), getattr(second, field), atol=atol
        )


def test_linear_members_stay_matrices():
    root = np.array([[0.1], [0.7]])
    signal = fx.Signals(
        fx.SDE(fx.Linear(CART, [0, 1]), root, names=["x", "v"]),
        fx.SDE(-2.0, 0.4, names="bias"),
    )
    assert isinstance(signal, fx.SDE) and signal.names == ("x", "v", "bias")
    assert signal["bias"] is signal.members[1]
    np.testing.assert_array_equal(signal.drift.matrix, block_diag(CART, -2))
    np.testing.assert_array_equal(signal.drift.control, [[0], [1], [0]])
    np.testing.assert_array_equal(signal.diffusion, block_diag(root, 0.4))
    by_hand = fx.SDE(fx.Linear(block_diag(CART, -2), [0, 1, 0]), block_diag(root, 0.4))
    joined, whole = (
        fx.run(fx.Kalman(fx.Model(x, SENSOR, PRIOR)), TS, YS, inputs=np.sin(TS))
        for x in (signal, by_hand)
    )
    assert_same(joined, whole)
    assert joined.names == signal.names


@pytest.mark.slow
def test_discrete_members_get_their_own_states_and_stacks():
    stack = np.linspace(0.5, 1, 11)[:, None, None]
    signal = fx.Signals(
        fx.Discrete(
            lambda t, x, u: jnp.sin(x[::-1]), [[1, 0.5], [0.5, 1]], names=["a", "b"]
        ),
        fx.Discrete(stack, lambda t, x, u: 1 + x**2, names=["c"]),
    )
    by_hand = fx.Discrete(
        lambda t, x, u: jnp.append(jnp.sin(x[1::-1]), (0.5 + 0.05 * t) * x[2]),
        lambda t, x, u: jnp.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1 + x[2] ** 2]]),
    )
    models = (fx.Model(x, SENSOR, PRIOR) for x in (signal, by_hand))
    assert_same(*(fx.run(fx.ExtendedKalman(x), np.arange(12), YS) for x in models))


def swinging(**options):
    def drift(t, x, u):
        return jnp.array([x[1], -jnp.sin(x[0])])

    return fx.SDE(drift, [0, 0.3], names=["angle", "rate"], **options)


def test_a_fast_linear_member_is_exact_beside_long_substeps():
    """One Runge-Kutta step across a hundred time constants would overflow."""
    signal = fx.Signals(swinging(substeps=1), fx.SDE(-400.0, 20.0, names="bias"))
    sensor = fx.Sampled(1.0, fx.noise.Normal(0.5), reads="angle")
    found = fx.run(fx.ExtendedKalman(fx.Model(signal, sensor, PRIOR)), TS, YS)
    alone = fx.Model(swinging(substeps=1), sensor, fx.Gaussian([0.5, 0], [1, 2]))
    expected = fx.run(fx.ExtendedKalman(alone), TS, YS)
    np.testing.assert_allclose(found.mean[:, :2], expected.mean, atol=1e-10)
    np.testing.assert_allclose(found.cov[1:, 2, 2], 20**2 / 800)


@pytest.mark.slow
def test_split_steps_keep_the_correlations():
    signal = fx.Signals(fx.SDE(-2.0, 0.4, names="bias"), swinging(tolerance=1e-9))

    def drift(t, x, u):
        return jnp.array([-2 * x[0], x[2], -jnp.sin(x[1])])

    by_hand = fx.SDE(drift, [0.4, 0, 0.3], tolerance=1e-9)
    models = [fx.Model(x, SENSOR, PRIOR) for x in (signal, by_hand)]
    assert_same(*(fx.smooth(fx.ExtendedKalman(x), TS, YS) for x in models), atol=1e-7)


@pytest.mark.slow
def test_split_draws_have_the_exact_spread():
    signal = fx.Signals(swinging(substeps=3), fx.SDE(-4.0, 2.0, names="bias"))
    model = fx.Model(signal, SENSOR, fx.Gaussian([0, 0, 1], 0.0))
    paths = 4000
    ends = fx.simulate(model, [0, 0.3], key=jax.random.key(0), paths=paths).xs[:, 1, 2]
    variance = (1 - np.exp(-2.4)) / 2
    assert abs(np.mean(ends) - np.exp(-1.2)) < 4 * np.sqrt(variance / paths)
    assert abs(np.var(ends) / variance - 1) < 4 * np.sqrt(2 / paths)


def test_reads_follows_the_names_into_another_model():
    sensor = fx.Sampled([1, 2], fx.noise.Normal(1.0), reads=["c", "a"])
    first = fx.Model(fx.SDE(0, 1, names=["a", "b", "c"]), sensor, PRIOR)
    second = fx.Model(
        fx.SDE(0, 1), first.sensor, PRIOR, names=["c", "a", "b"], angles="b"
    )
    x = jnp.array([1.0, 10, 100])
    assert first.sensor.function(0, x, None) == 102
    assert second.sensor.function(0, x, None) == 21
    assert second.angles == (2,)
    np.testing.assert_array_equal(sensor.function, [[1, 2]])
    swapped = eqx.tree_at(lambda model: model.sensor, second, sensor)
    assert swapped.count_readings(None) == 1


def named(*names):
    return fx.SDE(0, 1, names=names)


def reading(function, reads, signal=None):
    sensor = fx.Sampled(function, fx.noise.Normal(1.0), reads=reads)
    return fx.Model(signal or named("x", "y", "speed"), sensor, PRIOR)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: fx.Signals(), "at least one"),
        (lambda: fx.Signals([named("x")]), "argument 0 is a list"),
        (lambda: fx.Signals(named("x"), fx.SDE(0, 1)), "argument 1 has none"),
        (lambda: fx.Signals(named("x", "y"), named("x")), "'x' stands twice"),
        (lambda: fx.Signals(named("x"), fx.Discrete(1, 1, names="y")), "in one form"),
        (lambda: fx.Signals(named("x"))["z"], "'z', which is none of"),
        (lambda: fx.SDE(0, 1, names={"x", "y"}), "a set has none"),
        (lambda: fx.Model(named("x", "y"), SENSOR, PRIOR), "has the 2 states"),
        (lambda: fx.Model(named(*"abc"), SENSOR, PRIOR, names=list("cba")), "Leave out"),
        (
            lambda: reading(
                1, "x", fx.Signals(fx.SDE(CART, 1, names="x"), named("y", "z"))
            ),
            r"names \['x'\] does not fit",
        ),
        (lambda: reading(1, ["sped"]), "Did you mean 'speed'"),
        (lambda: reading(1, ["x", "x"]), "'x' stands twice"),
        (lambda: reading([1, 0, 0], ["x", "y"]), "Give it 2 columns"),
        (lambda: reading(1, "x", fx.SDE(0, 1)), "have no names"),
    ],
)
def test_what_does_not_fit_is_refused(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()
