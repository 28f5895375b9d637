"""Marginalised particles against ten times as many plain ones, and against the optimum."""

import argparse
import warnings

import jax
import numpy as np
from common import Experiment, interval

import filtrax as fx

NAMES = ("jumping-target", "manoeuvring-target", "terrain")
parser = argparse.ArgumentParser()
parser.add_argument("--paths", type=int, default=500)
parser.add_argument("--seconds", type=float, default=5, help="for each bracket")
experiment = Experiment(__doc__, parser)
names = NAMES[1:2] if experiment.quick else NAMES
paths = experiment.size(experiment.options.paths, 20)
warnings.simplefilter("always", fx.FilterWarning)
key = jax.random.key(0)


def position_errors(problem, filter, drawn):
    """Of each path, averaged over its rows. The same paths serve every filter."""
    means = fx.run(filter, problem.ts, drawn.ys, key=key).mean
    return np.mean(np.square(np.subtract(means, drawn.xs)) @ problem.weights, axis=1)


def with_interval(values):
    return interval(values.mean(), values.std(ddof=1) / np.sqrt(len(values)), ".4g")


figure, axes = experiment.figure(1, len(names))
print("| Problem | Filter | Mean-square error | Less that of `marginalised` |")
print("|---" * 4 + "|")
for name, ax in zip(names, axes, strict=True):
    problem = fx.problems.get(name)
    drawn = fx.simulate(problem.model, problem.ts, key=key, paths=paths)
    errors = {k: position_errors(problem, f, drawn) for k, f in problem.filters.items()}
    for k, own in errors.items():
        gap = with_interval(own - errors["marginalised"])
        print(f"| `{name}` | {k} | {with_interval(own)} | {gap} |", flush=True)
    seconds = 0.2 if experiment.quick else experiment.options.seconds
    best = problem.optimal(key=key, seconds=seconds, method="particles")
    low, high = np.mean(best.lower), np.mean(best.upper)
    print(f"| `{name}` | the optimum | {low:.4g} to {high:.4g} | |", flush=True)
    ax.axvspan(low, high, color="0.85", label="the optimum")
    widths = [1.96 * x.std(ddof=1) / np.sqrt(paths) for x in errors.values()]
    ax.errorbar([x.mean() for x in errors.values()], list(errors), xerr=widths, fmt="o")
    ax.set(title=name, xlabel="mean-square error of position")
    ax.legend()
experiment.save(figure, "marginalised")
