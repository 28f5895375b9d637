import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import filtrax as fx
from tests.helpers import KEY, close, oscillator

PENDULUM = fx.problems.get("sdre-pendulum").model


def sinc_form(t, x, u):
    return jnp.array([[0, 1], [-jnp.sinc(x[0] / jnp.pi), -0.2]])


@pytest.mark.parametrize("factorisation", [None, fx.sdre.Factorisation(drift=sinc_form)])
def test_reference_solutions(factorisation):
    filter, upper = fx.StateDependentRiccati(PENDULUM, factorisation), np.triu_indices(2)
    close(filter.solution([0, 0])[upper], [0.02670198, 0.03564980, 0.12902398], 1e-7)
    close(filter.solution([2.5, 0])[upper], [0.02893974, 0.04187544, 0.13648938], 1e-7)


@pytest.mark.exhaustive
def test_warm_starts_match_scipy_at_every_step():
    a = np.array([[-1, 1, 0], [0, -0.5, 1], [0.3, 0, 0.2]])
    signal = fx.SDE(lambda t, x, u: (a - jnp.diag(x**2)) @ x, 1.0)
    model = fx.Model(
        signal,
        fx.Continuous([1, 0, 0], fx.noise.Normal(0.2)),
        fx.Gaussian([1, -1, 0.5], 1),
    )
    ts = 0.02 * np.arange(40)
    ys = fx.simulate(model, ts, key=KEY).ys
    run = fx.run(fx.StateDependentRiccati(model), ts, ys, extras=True)
    for x, gain in zip(run.predicted_mean[1:], run.extras["gain"][1:], strict=True):
        v = scipy.linalg.solve_continuous_are(
            (a - np.diag(x**2)).T, np.eye(3, 1), np.eye(3), 0.04
        )
        close(gain, v[:, :1] / 0.04)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_it_tends_to_the_steady_kalman_filter_on_a_linear_model():
    def gap(steps):
        model, ts = oscillator(), np.linspace(0, 4, steps + 1)
        ys = fx.simulate(model, ts, key=KEY, paths=50).ys
        a, b = (
            fx.run(f, ts, ys).mean
            for f in (fx.StateDependentRiccati(model), fx.Kalman(model, steady=True))
        )
        return np.sqrt(np.mean((a - b) ** 2))

    assert gap(1000) < gap(100) / 8 < 0.002


def test_losing_detectability_is_reported():
    signal = fx.SDE(1.0, 1.0)
    sensor = fx.Continuous(lambda t, x, u: x * (t < 0.45), fx.noise.Normal(1.0))
    filter = fx.StateDependentRiccati(fx.Model(signal, sensor, fx.Gaussian(1.0, 1.0)))
    with pytest.raises(fx.NumericalError, match="row 5.*no stabilising"):
        fx.run(filter, np.arange(10) / 10, np.zeros(10))


@pytest.mark.slow
def test_a_learned_factorisation_still_factorises():
    learned = fx.sdre.LearnedFactorisation(PENDULUM, key=KEY)
    learned = eqx.tree_at(
        lambda f: f.network.bias, learned, jax.random.normal(KEY, (2, 2, 2))
    )
    x = jnp.array([1.2, -0.7])
    a = learned.matrices(PENDULUM, jnp.zeros(()), x, None)[0]
    close(a @ x, PENDULUM.signal.drift(0, x, None))
    assert abs(a - sinc_form(0, x, None)).max() > 0.1


@pytest.mark.exhaustive
def test_in_one_dimension_the_costate_is_x_over_v():
    sensor = fx.Continuous(lambda t, x, u: x + 0.3 * jnp.sin(x), fx.noise.Normal(0.5))
    model = fx.Model(fx.SDE(lambda t, x, u: jnp.tanh(x), 1.0), sensor, fx.Gaussian(0, 1))
    filter = fx.StateDependentRiccati(model)
    region, xs = (
        fx.sdre.region_of_stability(filter, 3.0),
        np.array([[-2.0], [0.5], [2.5]]),
    )
    assert not region.bounded
    close(region.lyapunov(xs)[1], [x / filter.solution(x)[0] for x in xs], 1e-4)


def _bounded_system():
    """The sensor is blind at x₁ = ±π, where the filter has further equilibria."""
    signal = fx.SDE([[0, 1], [0, -0.5]], [[0], [0.5]])
    sensor = fx.Continuous(lambda t, x, u: jnp.sin(x[0]), fx.noise.Normal(0.3))
    return fx.Model(signal, sensor, fx.Gaussian([0, 0], 0.1))


@pytest.mark.parametrize(
    "model, radius, bounded", [(PENDULUM, 3.0, False), (_bounded_system(), 5.0, True)]
)
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_the_unforced_filter_converges_from_inside_its_region(model, radius, bounded):
    filter = fx.StateDependentRiccati(model)
    region = fx.sdre.region_of_stability(filter, radius, rays=32, stops=32)
    assert (
        region.bounded == bounded and np.linalg.norm(region.boundary, axis=1).min() > 0.5
    )
    assert region.contains(0.95 * region.boundary).all()
    assert not region.contains(1.1 * region.boundary).any()

    @jax.jit
    @jax.vmap
    def end(x):
        started, ts = (
            eqx.tree_at(lambda f: f.model.prior.mean, filter, x),
            np.arange(3000) / 100,
        )
        return jnp.linalg.norm(fx.run(started, ts, np.zeros(3000), throw=False).mean[-1])

    assert np.all(end(region.boundary) < 1e-3)
    if bounded:
        assert not np.all(end(3 * region.boundary) < 1e-3)
