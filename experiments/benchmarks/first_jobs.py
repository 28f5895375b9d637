"""What `first_calls.py` times, one job to a process. It prints the seconds as JSON."""

import time

BEGAN = time.perf_counter()

import json  # noqa: E402
import statistics  # noqa: E402
import sys  # noqa: E402
import warnings  # noqa: E402

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

TS = np.linspace(0, 10, 101)


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def build(name):
    """A model with functions that have just been defined, and its process noise."""
    import tracks

    import filtrax as fx

    if name != "pendulum":
        return tracks.model_of(name), lambda f: f.model.signal.cov

    def swing(t, x, u):
        return jnp.stack([x[1], -jnp.sin(x[0]) - 0.2 * x[1]])

    sensor = fx.Sampled(lambda t, x, u: jnp.sin(x[0]), fx.noise.Normal(0.1))
    model = fx.Model(fx.SDE(swing, [0.0, 0.5]), sensor, fx.Gaussian([1.0, 0.0], 0.1))
    return model, lambda f: f.model.signal.diffusion


def session(name):
    import filtrax as fx

    warnings.simplefilter("ignore", fx.FilterWarning)
    model, process_noise = build(name)
    key = jax.random.key(0)
    ekf = fx.ExtendedKalman(model)
    filters = [ekf, fx.UnscentedKalman(model)]
    found = {"import": time.perf_counter() - BEGAN}
    drawn = []
    found["simulate"] = seconds(lambda: drawn.append(fx.simulate(model, TS, key=key).ys))
    ys = np.asarray(drawn[0]).reshape(len(TS), -1)
    calls = {
        "run": lambda: fx.run(ekf, TS, ys).mean,
        "run on 77 rows": lambda: fx.run(ekf, TS[:77], ys[:77]).mean,
        "smooth": lambda: fx.smooth(ekf, TS, ys).mean,
        "monte_carlo": lambda: fx.monte_carlo(model, filters, TS, paths=2000, key=key),
        "fit": lambda: fx.fit(ekf, TS, ys, where=lambda f: f.model.sensor.noise),
        "tune": lambda: fx.tune(ekf, model, TS, where=process_noise, key=key, steps=20),
    }
    return found | {label: seconds(call) for label, call in calls.items()}


def again(name):
    import filtrax as fx

    def run(filter, rows):
        return seconds(lambda: fx.run(filter, TS[:rows], ys[:rows]).mean)

    def run_redefined():
        return fx.run(fx.ExtendedKalman(build(name)[0]), TS[:100], ys[:100]).mean

    model = build(name)[0]
    ekf = fx.ExtendedKalman(model)
    ys = np.asarray(fx.simulate(model, TS, key=jax.random.key(0)).ys)
    ys = ys.reshape(len(TS), -1)
    return {
        "first": run(ekf, 100),
        "lengths": sum(run(ekf, rows) for rows in range(10, 100, 3)),
        "redefined": statistics.median(seconds(run_redefined) for _ in range(9)),
        "warm": statistics.median(run(ekf, 100) for _ in range(99)),
    }


def first_run(states, library):
    """An EKF on 100 rows of Lorenz-96, in float64, with every other state read."""
    jax.config.update("jax_enable_x64", True)
    n = int(states)
    ys = np.random.default_rng(0).normal(3, 1, (100, n // 2))

    def f(x):
        return x + 0.01 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)

    def h(x):
        return x[::2]

    if library == "filtrax":
        import filtrax as fx

        def likelihood():
            signal = fx.Discrete(lambda t, x, u: f(x), np.full(n, 0.01))
            sensor = fx.Sampled(lambda t, x, u: h(x), fx.noise.Normal(1.0))
            model = fx.Model(signal, sensor, fx.Gaussian(np.ones(n), 1.0))
            return fx.run(fx.ExtendedKalman(model), TS[:100], ys).log_likelihood
    else:
        from dynamax import nonlinear_gaussian_ssm as peer

        def likelihood():
            parts = (np.ones(n), np.eye(n), f, 0.01 * np.eye(n), h, np.eye(n // 2))
            filtered = peer.extended_kalman_filter(
                peer.ParamsNLGSSM(*parts), jnp.asarray(ys)
            )
            return filtered.marginal_loglik

    jax.devices()  # Starting JAX's runtime counts as importing.
    imported = time.perf_counter()
    answer = float(np.ravel(likelihood())[-1])
    call = time.perf_counter() - imported
    return {"import": imported - BEGAN, "call": call, "answer": answer}


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (session, again, first_run)}
    print(json.dumps(jobs[sys.argv[1]](*sys.argv[2:])))
