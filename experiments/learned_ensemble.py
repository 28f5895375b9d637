"""A learned ensemble filter on the Lorenz-96 of Bach and others (arXiv 2504.17836).

There are 40 states, and every fourth is read each 0.15. A run's score is the time-mean of
its RMS error over the time-mean of the truth's RMS. The network is trained with 10 members
and a noise of 1. The other settings use that one, unless `--refine` trains it on in each.
"""

import argparse
import time

import equinox as eqx
import jax
import numpy as np
from common import Experiment, heading, interval

import filtrax as fx

STATES = 40
PERIOD = 0.15
READ = np.arange(0, STATES, 4)
NEIGHBOURS = (np.arange(STATES)[:, None] + np.arange(-3, 4)) % STATES
PUBLISHED = {(10, 1.0): 0.342, (5, 1.0): 0.371, (20, 1.0): 0.312, (10, 0.7): 0.257}
LOST = 0.75  # A stretch of 100 rows that scores more is little better than no readings.


def _shift(places):
    return np.roll(np.eye(STATES, dtype=np.float32), places, axis=1)


def slope(x):
    # Under a gradient, XLA is quicker with these products than with `roll`.
    return (x @ (_shift(-1) - _shift(2))) * (x @ _shift(1)) - x + 8


def move(t, x, u, h=PERIOD / 5):
    def runge_kutta(_, x):
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))

    return jax.lax.fori_loop(0, 5, runge_kutta, x)


def distance(state, reading):
    apart = abs(state - 4 * reading)
    return jax.numpy.minimum(apart, STATES - apart)


@jax.jit
def on_the_attractor(key):
    start = 2 + jax.random.normal(key, (STATES,))
    return jax.lax.fori_loop(0, 200, lambda _, x: move(0, x, None), start)


def world(start, sigma, variance=1.0):
    sensor = fx.Sampled(np.eye(STATES)[READ], fx.noise.Normal(sigma))
    return fx.Model(fx.Discrete(move, 0.0), sensor, fx.Gaussian(start, variance))


@eqx.filter_jit
def errors_and_sizes(filter, sigma, rows, keys):
    """Each run has a start of its own. The members begin at the truth plus N(0, I)."""
    ts = PERIOD * np.arange(rows)

    def one(key):
        start = on_the_attractor(key)
        truth = fx.simulate(world(start, sigma, 0.0), ts, key=key)
        own = eqx.tree_at(lambda f: f.model.prior.mean, filter, start)
        mean = fx.run(own, ts, truth.ys, key=key, throw=False).mean
        return ((mean - truth.xs) ** 2).mean(1) ** 0.5, (truth.xs**2).mean(1) ** 0.5

    return jax.lax.map(one, keys, batch_size=4)


def report(filter, sigma, runs, rows):
    keys = jax.random.split(jax.random.key(2), runs)
    errors, sizes = map(np.asarray, errors_and_sizes(filter, np.array(sigma), rows, keys))
    scores = errors.mean(1) / sizes.mean(1)
    stretches = errors.reshape(runs, 15, -1).mean(2) / sizes.mean()
    lost = np.sum(~(stretches.max(1) < LOST))
    score = interval(scores.mean(), scores.std(ddof=1) / np.sqrt(runs), ".3f")
    print(f"Ours: {score}, with {lost} of {runs} tracks lost", flush=True)


def learned(members, sigma, network=None):
    key = jax.random.key(0)
    model = world(on_the_attractor(key), sigma)
    filter = fx.LearnedEnsemble(model, members, distance, NEIGHBOURS, key=key)
    return (
        filter if network is None else eqx.tree_at(lambda f: f.network, filter, network)
    )


def trained(filter, steps, rows):
    began = time.process_time()
    tuned = fx.tune(
        filter,
        filter.model,
        PERIOD * np.arange(rows),
        where=lambda f: f.network,
        key=jax.random.key(1),
        paths=4,
        steps=steps,
    )
    print(f"{tuned}, in {time.process_time() - began:.0f} s of processor", flush=True)
    return tuned


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--refine", type=int, help="steps in each other setting")
    experiment = Experiment(__doc__, parser)
    rows = experiment.size(60, 15)
    tuned = trained(learned(10, 1.0), 10 if experiment.quick else None, rows)
    for members, sigma in list(PUBLISHED)[: experiment.size(4, 1)]:
        heading(f"{members} members, σ = {sigma}. Published: {PUBLISHED[members, sigma]}")
        filter = learned(members, sigma, tuned.filter.network)
        if experiment.options.refine and (members, sigma) != (10, 1.0):
            filter = trained(filter, experiment.options.refine, rows).filter
        report(filter, sigma, experiment.size(64, 4), experiment.size(1500, 30))

    figure, (axes,) = experiment.figure()
    axes.plot(tuned.validation_steps, tuned.validation / STATES)
    axes.set(xlabel="step", ylabel="mean-square error on the validation paths")
    experiment.save(figure, "learned-ensemble")


if __name__ == "__main__":
    main()
