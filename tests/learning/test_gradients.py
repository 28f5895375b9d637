"""A gradient is right, or refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import filtrax as fx
from filtrax._learning.parameters import Parameters
from filtrax._learning.tune.objective import Objective
from filtrax._learning.tune.splits import make_splits
from filtrax._study.worlds import as_setting
from tests.helpers import KEY, cases, close, oscillator, scalar, swing
from tests.models import counts, spinning, walk


@pytest.mark.slow
def test_at_an_equilibrium():
    model = scalar(drift=lambda t, x, u: -jnp.sin(x), sensor=fx.Sampled)

    def last(gain):
        return fx.run(fx.GainFilter(model, gain), [0.0, 6, 12], [1, None, None]).mean[
            -1, 0
        ]

    close(jax.jit(jax.grad(last))(0.0), np.exp(-12), 0.01)


def test_a_failure_still_raises_under_jit_and_grad():
    def likelihood(scale):
        return fx.run(
            fx.Kalman(walk(fx.noise.Normal(scale))), range(3), jnp.array([0, jnp.inf, 0])
        ).log_likelihood

    with pytest.raises(Exception, match="infinite"):
        jax.jit(jax.grad(likelihood))(1.0).block_until_ready()


def test_in_the_rate_of_outliers():
    def mse(rate):
        model = walk(fx.noise.Mixture(jnp.stack([1 - rate, rate]), [0.3, 3.0]))
        return fx.monte_carlo(
            model, {"f": fx.GainFilter(model, 1.0)}, range(9), paths=20_000, key=KEY
        )["f"].mean_mse

    close(jax.jit(jax.grad(mse))(0.1), 9 - 0.09, 0.05)


def test_through_a_count_it_is_refused():
    with pytest.raises(TypeError, match="jumps"):
        jax.grad(lambda cov: fx.simulate(counts(cov=cov), range(3), key=KEY).ys.sum())(
            0.1
        )


SWINGING = fx.Model(
    fx.SDE(swing, [0.0, 0.5]),
    fx.Sampled([1, 0], fx.noise.Normal(0.3)),
    fx.Gaussian([1.0, 0], 0.2),
)
HEAVY = walk(fx.noise.StudentT(4.0, 0.5))
BANK = fx.InteractingModels(
    [fx.Kalman(walk(cov=q)) for q in (0.1, 1.0)], [[0.9, 0.1], [0.3, 0.7]]
)


def corrected(model):
    function = fx.Corrected(0.8, model, key=KEY, width=3)
    return fx.ExtendedKalman(eqx.tree_at(lambda m: m.signal.transition, model, function))


# Each is the world, a filter, and the part to differentiate.
KINDS = {
    "matrices": lambda: (
        oscillator(fx.Sampled),
        fx.Kalman(oscillator(fx.Sampled)),
        lambda f: f.model,
    ),
    "sub-steps": lambda: (
        SWINGING,
        fx.ExtendedKalman(SWINGING),
        lambda f: (f.model.signal, f.model.prior),
    ),
    "sigma points": lambda: (
        spinning(),
        fx.UnscentedKalman(spinning()),
        lambda f: f.model.signal.cov,
    ),
    "limiter": lambda: (
        HEAVY,
        fx.Kalman(HEAVY, limiter=fx.limiters.Spline()),
        lambda f: f.limiter,
    ),
    "noise's shape": lambda: (
        HEAVY,
        fx.Kalman(HEAVY, limiter=fx.limiters.Score()),
        lambda f: f.model.sensor.noise,
    ),
    "learned noise": lambda: (
        HEAVY,
        fx.AssumedDensity(walk(fx.noise.Learned())),
        lambda f: f.model.sensor.noise,
    ),
    "quadrature": lambda: (HEAVY, fx.AssumedDensity(HEAVY), lambda f: f.model),
    "likelihood": lambda: (
        counts(),
        fx.AssumedDensity(counts()),
        lambda f: f.model.signal,
    ),
    "network": lambda: (walk(), corrected(walk()), lambda f: f.model.signal.transition),
    "gain": lambda: (
        walk(),
        fx.GainFilter(walk(), fx.gains.Scheduled(0.3, [0, 1, 3])),
        lambda f: f.gain,
    ),
    "chances": lambda: (walk(), BANK, lambda f: f.transition),
    "iterations": lambda: (
        walk(),
        fx.IteratedKalman(walk(cov=0.5), 2, 2),
        lambda f: f.model.signal,
    ),
}


@pytest.mark.parametrize(
    "kind",
    cases(
        KINDS,
        {
            "matrices",
            "sub-steps",
            "limiter",
            "learned noise",
            "network",
            "gain",
            "chances",
        },
    ),
)
def test_each_kind_of_parameter_against_differences(kind):
    world, filter, where = kind()
    setting = as_setting(world, [filter], np.arange(6.0) / 2, None, 0, False)
    splits = make_splits(filter, setting, None, KEY, 16, None)
    parameters, samples = Parameters(filter, where, np.float64), splits.draw("train")
    objective = Objective(
        parameters, splits.times, fx.metrics.SquaredError(), False, None
    )
    rng = np.random.default_rng(0)
    at, direction = (
        [size * rng.normal(size=x.shape) for x in parameters.origin] for size in (0.1, 1)
    )

    def both(h):
        with fx.engine("kernel"):
            return objective.value_and_grad(
                tuple(np.asarray(x + h * d) for x, d in zip(at, direction, strict=True)),
                samples,
            )

    slope = sum(np.vdot(g, d) for g, d in zip(both(0)[1], direction, strict=True))
    assert slope != 0
    close(slope, (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, 2e-3)


@pytest.mark.parametrize(
    "optimizer",
    [optax.MultiSteps(optax.adam(0.2), 2), optax.lookahead(optax.adam(0.2), 3, 0.5)],
)
def test_optimisers_that_wrap_others(optimizer):
    start = fx.GainFilter(walk(), 0.05)
    tuned = fx.tune(
        start,
        walk(),
        range(9),
        where=lambda f: f.gain,
        key=KEY,
        steps=10,
        paths=32,
        optimizer=optimizer,
    )
    assert tuned.after < tuned.before
