import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax import parts

TS = np.arange(15.0)
YS = 0.2 * TS**2 + np.random.default_rng(0).normal(size=15)
CHANCES = [[0.9, 0.1], [0.2, 0.8]]


def kalman(signal, sensor, mean, cov, **options):
    sensor = fx.Sampled(sensor, fx.noise.Normal(1.0))
    return fx.Kalman(fx.Model(signal, sensor, fx.Gaussian(mean, cov), **options))


@pytest.mark.slow
@pytest.mark.parametrize("verb", [fx.run, fx.smooth])
def test_a_bank_matches_states_by_name(verb):
    """Neither model has every state, and they list the shared ones in other orders."""
    backward = fx.SDE([[0, 0, 0], [0, -1, 0], [1, 0, 0]], [0.1, 1, 0])
    named = [
        kalman(parts.ConstantAcceleration("x", 0.3), [1, 0, 0], [0, 1, 0.5], [1, 2, 3]),
        kalman(backward, [0, 1, 1], [2, -1, 0], [5, 6, 4], names=["vx", "bias", "x"]),
    ]
    # By hand: each holds the state that it lacks, with the other's prior for it.
    first = fx.SDE(np.diag([1.0, 1, 0], 1), [0, 0, 0.3, 0])
    second = fx.SDE(np.diag([1.0, 0, 0], 1) - np.diag([0, 0, 0, 1]), [0, 0.1, 0, 1])
    padded = [
        kalman(first, [1, 0, 0, 0], [0, 1, 0.5, -1], [1, 2, 3, 6]),
        kalman(second, [1, 0, 0, 1], [0, 2, 0.5, -1], [4, 5, 3, 6]),
    ]
    bank = fx.InteractingModels(named, CHANCES)
    assert all(x is y for x, y in zip(bank.filters, named, strict=True))
    found = verb(bank, TS, YS)
    expected = verb(fx.InteractingModels(padded, CHANCES), TS, YS)
    assert found.names == ("x", "vx", "ax", "bias")
    for field in ("mean", "cov", "log_likelihood"):
        np.testing.assert_allclose(
            getattr(found, field), getattr(expected, field), atol=1e-9
        )


@pytest.mark.slow
def test_a_mode_holds_the_state_that_it_lacks():
    modes = [parts.RandomWalk("x", 1.0), parts.ConstantVelocity("x", 1.0)]
    signal = fx.Switching(modes, CHANCES)
    model = kalman(modes[1], [1, 0], [0, 1], 1.0).model
    model = fx.Model(signal, model.sensor, model.prior)
    path = fx.simulate(model, np.arange(60), key=jax.random.key(0))
    assert model.names == ("x", "vx")
    np.testing.assert_array_equal(np.diff(path.xs[:, 1]) == 0, path.modes[1:] == 0)


def test_other_words_for_the_same_states_go_by_position():
    filters = [
        kalman(fx.SDE(0, 1), [1, 0], [0, 0], 1, names=x) for x in (["x", "v"], ["p", "s"])
    ]
    assert fx.InteractingModels(filters, CHANCES).model.names == ("x", "v")


def test_unequal_states_without_names_are_refused():
    filters = [kalman(fx.SDE(0, 1), np.eye(1, n), np.zeros(n), 1) for n in (1, 2)]
    with pytest.raises(ValueError, match="give each model names="):
        fx.InteractingModels(filters, CHANCES)
