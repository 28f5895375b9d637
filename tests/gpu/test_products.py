"""Unless a float32 matrix product asks for full precision, a GPU may round it to 10 bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import filtrax as fx
from tests.helpers import KEY

TS = np.arange(4.0)
POINTS = np.eye(4, dtype=np.float32)
WEIGHTS = np.full(4, 0.25, np.float32)


def loose_products(jaxpr):
    """Where each product that leaves its precision to the device was written."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        is_product = equation.primitive.name in ("dot_general", "conv_general_dilated")
        if is_product and "HIGHEST" not in str(equation.params["precision"]):
            yield [
                x for x in str(equation.source_info.traceback).split() if "filtrax" in x
            ]
        inner = [x.jaxpr for name, x in equation.params.items() if name == "body"]
        for part in (*jaxprs_in_params(equation.params), *inner):
            yield from loose_products(part)


def linear(s, sensor=fx.Sampled, n=2):
    noise = fx.noise.Normal(cov=s * np.eye(n))
    signal = fx.SDE(s * (np.eye(n, k=1) - np.eye(n)), np.eye(n))
    return fx.Model(signal, sensor(np.eye(n), noise), fx.Gaussian(np.zeros(n), 1.0))


def scalar(s):
    sensor = fx.Continuous(1.0, fx.noise.Normal(s))
    return fx.Model(fx.SDE(-s, 1.0), sensor, fx.Gaussian(0.0, 1.0))


def running(make, verb=fx.run, sensor=fx.Sampled, n=2):
    return lambda s: verb(make(linear(s, sensor, n)), TS, np.ones((4, n)), key=KEY).mean


def stepping(s):
    stepper = fx.Stepper(fx.Kalman(linear(s, n=17)))
    return stepper.step(stepper.init(0.0), 1.0, jnp.ones(17))


def matrices(solver, count):
    return lambda s: solver(*(s * jnp.eye(2) / 2,) * count)


def learned_gain(s):
    return fx.gains.Learned(1.0, scalar(1.0), key=KEY)._log_factor(s, s[None])


def learned_factorisation(s):
    model = linear(1.0, fx.Continuous)
    learned = fx.sdre.LearnedFactorisation(model, key=KEY)
    return learned.matrices(model, s, s * jnp.ones(2), None)


# The eager calls around a verb, and the methods that users call themselves.
QUICK = {
    "kalman_bucy": lambda s: fx.gains.kalman_bucy(linear(s, fx.Continuous)),
    "continuous_are": matrices(fx.riccati.solve_continuous_are, 4),
    "discrete_are": matrices(fx.riccati.solve_discrete_are, 4),
    "continuous_lyapunov": matrices(fx.riccati.solve_continuous_lyapunov, 2),
    "discrete_lyapunov": matrices(fx.riccati.solve_discrete_lyapunov, 2),
    "score": lambda s: linear(s).sensor.noise.score(jnp.ones(2)),
    "log_prob": lambda s: linear(s, n=17).sensor.noise.log_prob(jnp.ones(17)),
    "Linear": lambda s: fx.Linear(np.eye(17), np.eye(17))(s, *[s * jnp.ones(17)] * 2),
    "flat moments": lambda s: fx.spaces.Euclidean(4).moments(s * POINTS, WEIGHTS),
    "flat centre": lambda s: fx.spaces.Angle().centre(s * POINTS[:, :1], WEIGHTS),
    "curved centre": lambda s: fx.spaces.Rotation().centre(s * POINTS, WEIGHTS),
    "curved spread": lambda s: fx.spaces.Rotation().spread(s * POINTS, WEIGHTS),
    "learned gain": learned_gain,
    "learned factorisation": learned_factorisation,
    "run": running(fx.Kalman),
}
SLOW = {
    "kalman_bucy over time": lambda s: fx.gains.kalman_bucy(linear(s, fx.Continuous), TS),
    "information": lambda s: fx.bounds.information(linear(s), TS),
    "cone": lambda s: fx.bounds.cone(scalar(s), fx.Cone((-1, -1), (1, 1)), TS),
    "bobrovsky_zakai": lambda s: fx.bounds.bobrovsky_zakai(scalar(s), TS),
    "simulate": lambda s: fx.simulate(linear(s, n=17), TS, key=KEY),
    "large run": running(fx.Kalman, n=17),
    "steady": running(lambda model: fx.Kalman(model, steady=True)),
    "smooth": running(fx.UnscentedKalman, fx.smooth),
    "ensemble": running(lambda model: fx.EnsembleKalman(model, 8)),
    "particle": running(lambda model: fx.Particle(model, 8)),
    "sdre": running(fx.StateDependentRiccati, sensor=fx.Continuous),
    "sample": lambda s: fx.sample(fx.Kalman(linear(s)), TS, np.ones((4, 2)), key=KEY),
    "likelihood": lambda s: fx.log_likelihood(fx.Kalman(linear(s)), TS, np.ones((4, 2))),
    "monte_carlo": lambda s: fx.monte_carlo(
        linear(s), [fx.Kalman(linear(s))], TS, paths=8, key=KEY
    ),
    "Stepper": stepping,
}


def test_the_walk_finds_a_loose_product():
    program = jax.make_jaxpr(jax.jit(lambda x: x @ x))(jnp.eye(2))
    assert len(list(loose_products(program))) == 1


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_every_product_and_its_gradient_ask_for_full_precision(name):
    def total(s):
        leaves = jax.tree.leaves((QUICK | SLOW)[name](s))
        return sum(x.sum() for x in leaves if jnp.issubdtype(x.dtype, jnp.floating))

    with jax.enable_x64(False):
        program = jax.make_jaxpr(jax.value_and_grad(total))(jnp.float32(1))
    assert not list(loose_products(program))
