"""A Lorenz-63 ensemble under an EKF, and a small learned law. Only released calls are used,
so that `against.py` can time them on another checkout.
"""

import jax
import jax.numpy as jnp
import numpy as np

import filtrax as fx

KEY = jax.random.key(0)


def _lorenz(t, x, u):
    return jnp.stack(
        [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
    )


def lorenz_63(diffusion=1.0, noise=0.5):
    sensor = fx.Continuous(np.eye(2, 3), fx.noise.Normal(noise))
    signal = fx.SDE(_lorenz, np.full(3, diffusion))
    return fx.Model(signal, sensor, fx.Gaussian([1.0, 1, 20], 0.25))


def noises(filter):
    return filter.model.signal.diffusion, filter.model.sensor.noise


def case(name):
    """The model, the filter, the part to train, and the times."""
    if name == "lorenz-63":
        return (
            lorenz_63(),
            fx.ExtendedKalman(lorenz_63(3.0, 0.25)),
            noises,
            0.005 * np.arange(1001),
        )
    problem = fx.problems.get("absolute-drift")
    return problem.model, problem.tunable, problem.where, problem.ts


def ensemble(name, paths):
    model, filter, _, ts = case(name)
    return lambda: (
        fx.monte_carlo(model, {"f": filter}, ts, paths=paths, key=KEY)["f"].mean_mse,
    )


def default_tune(name, rows):
    model, filter, where, ts = case(name)
    return lambda: (fx.tune(filter, model, ts[:rows], where=where, key=KEY).after,)
