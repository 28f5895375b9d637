"""Workloads for `monte_carlo`."""

import ctypes
import math
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import chaos
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from contest import Workload

import filtrax as fx

PATHS = 32_768


def _saydy():
    problem = fx.problems.get("saydy-1")
    filter = problem.filters["bound-optimal"]
    ts = problem.ts
    gains = fx.run(filter, ts, np.zeros(len(ts)), extras=True).extras["gain"][:, 0, 0]
    return problem.model, filter, jnp.asarray(ts), gains


def _moments(squares):
    return squares.mean(axis=0), squares.std(axis=0) / math.sqrt(PATHS)


def _filtrax(name="saydy-1", filter="bound-optimal", paths=PATHS, wrap=lambda f: f):
    problem = fx.problems.get(name)

    def study(key):
        chosen = {filter: problem.filters[filter]}
        score = fx.monte_carlo(problem.model, chosen, problem.ts, paths=paths, key=key)
        return score[filter].mse[:, 0], score[filter].stderr

    return partial(wrap(study), jax.random.key(0))


def _vmap_of_scan():
    model, _, ts, gains = _saydy()
    f = model.signal.drift
    h = model.sensor.function
    dt = float(ts[1])
    noise = 0.2 * math.sqrt(dt)

    def path(key):
        def step(carry, row):
            (x, m) = carry
            (t, gain, key) = row
            w, v = jax.random.normal(key, (2,))
            x = x + f(t - dt, x, None) * dt + noise * w
            m = m + f(t - dt, m, None) * dt
            m = m + gain * ((h(t, x, None) - h(t, m, None)) * dt + noise * v)
            return (x, m), (x - m) ** 2

        keys = jax.random.split(key, len(ts))
        x = math.sqrt(0.2) * jax.random.normal(keys[0])
        squares = jax.lax.scan(step, (x, 0 * x), (ts[1:], gains[1:], keys[1:]))[1]
        return jnp.append(x**2, squares)

    ensemble = jax.jit(lambda key: _moments(jax.vmap(path)(jax.random.split(key, PATHS))))
    return partial(ensemble, jax.random.key(0))


def _diffrax():
    model, _, ts, gains = _saydy()
    f = model.signal.drift
    h = model.sensor.function
    dt = float(ts[1])

    def gain(t):
        return gains[jnp.round(t / dt).astype(int) + 1]

    def drift(t, y, _):
        x, m = y
        return f(t, x, None), f(t, m, None) + gain(t) * (h(t, x, None) - h(t, m, None))

    def path(key):
        start, noise = jax.random.split(key)
        x = math.sqrt(0.2) * jax.random.normal(start)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(drift(t, y, None))),
            diffrax.ControlTerm(
                lambda t, y, _: lineax.DiagonalLinearOperator(
                    0.2 * jnp.stack([1, gain(t)])
                ),
                diffrax.UnsafeBrownianPath((2,), noise),
            ),
        )
        return diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            ts[0],
            ts[-1],
            None,
            jnp.stack([x, 0 * x]),
            saveat=diffrax.SaveAt(
                t0=True, steps=True, fn=lambda t, y, _: (y[0] - y[1]) ** 2
            ),
            stepsize_controller=diffrax.StepTo(ts),
            max_steps=len(ts) - 1,
            adjoint=diffrax.ForwardMode(),
        ).ys

    ensemble = jax.jit(lambda key: _moments(jax.vmap(path)(jax.random.split(key, PATHS))))
    return partial(ensemble, jax.random.key(0))


def _c_loop():
    _, _, ts, gains = _saydy()
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/saydy.so"
        flags = "-Ofast -march=native -mprefer-vector-width=512 -fopenmp -fPIC -c".split()
        source = Path(__file__).with_name("saydy.c")
        subprocess.run(["cc", *flags, source, "-o", f"{folder}/saydy.o"], check=True)
        link = ["-shared", "-fopenmp", f"{folder}/saydy.o", "-lm", "-o", library]
        subprocess.run(["cc", *link], check=True)
        ensemble = ctypes.CDLL(library).ensemble
    gains = np.array(gains, np.float32)
    dt = ctypes.c_float(float(ts[1]))

    def call():
        sums = np.zeros((len(gains), 2))
        ensemble(PATHS, len(gains), dt, gains.ctypes, sums.ctypes)
        return (sums[:, 0] / PATHS,)

    return call


def _study(name, wrap):
    """A study's MSE as a function of the filter's trainable part, as a user would write it."""
    model, filter, where, ts = chaos.case(name)

    def error(part):
        entrant = {"f": eqx.tree_at(where, filter, part)}
        return fx.monte_carlo(model, entrant, ts, paths=4096, key=chaos.KEY)["f"].mean_mse

    call = wrap(error)
    return lambda: jax.tree.leaves(call(where(filter)))


WORKLOADS = {
    **{
        name: Workload(
            False,
            4096 * rows,
            1e-3,
            {
                "filtrax under jit": partial(_study, name, eqx.filter_jit),
                "filtrax": partial(_study, name, lambda f: f),
                "with its gradient": partial(
                    _study, name, lambda f: eqx.filter_jit(eqx.filter_value_and_grad(f))
                ),
            },
        )
        for name, rows in (("lorenz-63", 1001), ("learned-law", 151))
    },
    "saydy-1": Workload(
        x64=False,
        work=PATHS * 1001,
        tolerance=5 * math.sqrt(2 * 2 / PATHS),  # Five standard errors of a difference.
        contenders={
            "filtrax": _filtrax,
            "filtrax under jit": partial(_filtrax, wrap=jax.jit),
            "vmap of scan": _vmap_of_scan,
            "diffrax": _diffrax,
            "C": _c_loop,
        },
    ),
    "riccati": Workload(
        x64=False,
        work=4096 * 1001,
        tolerance=math.inf,  # These are two different filters.
        contenders={
            "filtrax Riccati": partial(_filtrax, "sdre-pendulum", "Riccati", 4096),
            "filtrax EKF": partial(_filtrax, "sdre-pendulum", "EKF", 4096),
        },
    ),
}
