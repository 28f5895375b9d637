"""Workloads that users write around the verbs: a gradient, a loop, a sweep and a fit."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from contest import Workload

import filtrax as fx

KEY = jax.random.key(0)
AT = np.array([0.8, 1.2])
ROWS = 300
LONG = 2000
PATHS = 2048
SETTINGS = 512
TREND = 5000


def _oscillator(damping=1.0, noise=1.0):
    """Van der Pol's, with a drifting force as a third state."""

    def move(t, x, u):
        push = damping * (1 - x[0] ** 2) * x[1] - x[0] + x[2]
        return x + 0.05 * jnp.stack([x[1], push, -0.5 * x[2]])

    def read(t, x, u):
        return jnp.stack([x[0], jnp.tanh(x[1])])

    sensor = fx.Sampled(read, fx.noise.Normal(0.3 * noise))
    return fx.Model(
        fx.Discrete(move, [1e-4, 2e-3, 1e-3]), sensor, fx.Gaussian([1.0, 0, 0], 0.1)
    )


def _study(wrap):
    world = _oscillator()
    ts = 0.05 * np.arange(ROWS)

    def error(at):
        entrant = {"f": fx.ExtendedKalman(_oscillator(*at))}
        return fx.monte_carlo(world, entrant, ts, paths=PATHS, key=KEY)["f"].mean_mse

    call = jax.jit(wrap(error))
    return lambda: jax.tree.leaves(call(AT))


def _pushed(t, x, u):
    push = (1 - x[0] ** 2) * x[1] - x[0] + x[2] + u[0]
    return x + 0.05 * jnp.stack([x[1], push, -0.5 * x[2]])


def _loop(closed=False, **options):
    """The policy asks for no push, so that every form gives one answer."""
    plain = _oscillator()
    ts = 0.05 * np.arange(ROWS)
    model = fx.Model(fx.Discrete(_pushed, plain.signal.cov), plain.sensor, plain.prior)
    entrant = fx.ExtendedKalman(model)
    inputs = np.zeros((ROWS, 1))
    if closed:
        entrant = fx.Feedback(entrant, _Gain(jnp.zeros((1, 3))))
        inputs = None
    options |= {"paths": 16 * PATHS, "key": KEY, "inputs": inputs}
    return lambda: (fx.monte_carlo(model, {"f": entrant}, ts, **options)["f"].mean_mse,)


class _Gain(eqx.Module):
    gain: jax.Array

    def __call__(self, t, mean, cov):
        return -self.gain @ mean


def _sweep(engine="auto"):
    ts = 0.05 * np.arange(LONG)
    ys = fx.simulate(_oscillator(), ts, key=KEY).ys
    settings = AT * np.random.default_rng(0).uniform(0.8, 1.2, (SETTINGS, 2))

    @jax.jit
    @jax.vmap
    def likelihood(at):
        with fx.engine(engine):
            filter = fx.ExtendedKalman(_oscillator(*at))
            return fx.run(filter, ts, ys, throw=False).log_likelihood

    return lambda: (likelihood(settings),)


def _trend():
    slope, level, noise = np.random.default_rng(0).normal(size=(3, TREND))
    return np.cumsum(np.cumsum(0.05 * slope) + 0.5 * level) + noise


def _fit():
    signal = fx.Discrete([[1.0, 1], [0, 1]], [1.0, 1.0])
    sensor = fx.Sampled([1.0, 0], fx.noise.Normal(1.0))
    filter = fx.Kalman(fx.Model(signal, sensor, fx.Gaussian([0.0, 0], 1e6)))
    ys = _trend()

    def noises(filter):
        return filter.model.sensor.noise, filter.model.signal.cov

    def call():
        model = fx.fit(filter, np.arange(TREND), ys, where=noises).filter.model
        return (np.append(model.sensor.noise.variance, model.signal.cov),)

    return call


def _statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(_trend(), "local linear trend")
    return lambda: (model.fit(disp=False).params,)


WORKLOADS = {
    "own-gradient": Workload(
        True,
        PATHS * ROWS,
        1e-9,
        {
            "filtrax under jit": partial(_study, lambda f: f),
            "with its gradient": partial(_study, jax.value_and_grad),
        },
    ),
    "closed-loop": Workload(
        True,
        16 * PATHS * ROWS,
        1e-9,
        {
            "open loop": _loop,
            "closed loop": partial(_loop, True),
            "per_path": partial(_loop, per_path=True),
        },
    ),
    "sweep": Workload(
        True, SETTINGS * LONG, 1e-9, {"filtrax": _sweep, "on XLA": partial(_sweep, "xla")}
    ),
    "fit": Workload(True, TREND, 1e-2, {"filtrax": _fit, "statsmodels": _statsmodels}),
}
