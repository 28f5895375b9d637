"""Bracket the best possible error at the last row of built-in problems."""

import argparse
import sys
import time
import warnings

import jax
from common import Experiment

import filtrax as fx

HARD = (
    "growth",
    "bearings-only",
    "re-entry",
    "coordinated-turn",
    "passive-sonar",
    "lorenz-63",
    "saydy-1",
    "clutter",
)
parser = argparse.ArgumentParser()
parser.add_argument("names", nargs="*", help="by default, the hard problems")
experiment = Experiment(__doc__, parser)
names = experiment.options.names or (HARD[:1] if experiment.quick else HARD)
warnings.simplefilter("always", fx.FilterWarning)
key = jax.random.key(0)

print("| Problem | Lower | Upper | Width | Method | Seconds | Each filter's excess |")
print("|---" * 7 + "|")
for name in names:
    problem = fx.problems.get(name)
    extra = {}
    options = {"seconds": 1} if experiment.quick else {}
    start = time.perf_counter()
    best = jax.block_until_ready(problem.optimal(key=key, at=-1, **options))
    seconds = time.perf_counter() - start
    if name == "passive-sonar":
        extra["tuned"] = problem.tune(key=key).filter
    paths = experiment.size(min(problem.paths, 4000), 100)
    study = problem.compare(key=key, optimum=best, extra=extra, paths=paths)
    (lower,) = best.lower
    (upper,) = best.upper
    cells = [
        f"`{name}`",
        f"{lower:.4g} ± {best.lower_stderr[0]:.2g}",
        f"{upper:.4g} ± {best.upper_stderr[0]:.2g}",
        f"{upper / lower - 1:.1%} ± {best.width_stderr[0] / lower:.1%}",
        f"{best.method}, {best.paths:,} paths",
        f"{seconds:.0f}",
        "; ".join(f"{k} {study.gap(k)}" for k in study),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    if problem.lost is not None:
        print(study, file=sys.stderr)
    figure, (ax,) = experiment.figure()
    study.plot(ax)
    experiment.save(figure, f"optimum-{name}")
