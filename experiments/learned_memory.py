"""Teach a Kalman filter to tell a jump from an outlier, and see how near the optimum it comes."""

import time

import jax
import numpy as np
from common import Experiment, heading

import filtrax as fx

experiment = Experiment(__doc__)
problem = fx.problems.get("jumping-target")
model = problem.model
ts = problem.ts
kalman = problem.filters["Kalman"]

heading("Tuning")
began = time.perf_counter()
tuned = fx.tune(
    fx.Recurrent(kalman, key=jax.random.key(0)),
    model,
    ts,
    where=lambda f: f.network,
    weights=problem.weights,
    key=jax.random.key(1),
    **({"steps": 10, "paths": 64} if experiment.quick else {}),
)
print(tuned, f"in {time.perf_counter() - began:.0f} s")

heading("On fresh paths")
best = fx.bounds.optimal(
    model,
    ts,
    key=jax.random.key(2),
    weights=problem.weights,
    paths=experiment.size(2000, 64),
    effort=experiment.size(4000, 200),
    method="particles",
)
filters = {
    "Kalman": kalman,
    "assumed density": problem.filters["assumed density"],
    "recurrent": tuned.filter,
}
options = {"weights": problem.weights, "key": jax.random.key(3)}
study = fx.monte_carlo(model, filters, ts, paths=experiment.size(40_000, 200), **options)
errors = {name: np.asarray(study[name].mse) @ problem.weights for name in study}
print(study)
print(
    f"The optimum lies between {np.mean(best.lower):.3f} and {np.mean(best.upper):.3f}."
)
gap = errors["Kalman"].mean() - np.mean(best.lower)
for name in list(filters)[1:]:
    closed = (errors["Kalman"] - errors[name]).mean() / gap
    print(f"{name} closes {closed:.1%} of the gap from Kalman to the lower side.")

heading("On runs 25 times as long as those it was tuned on")
long = np.arange(25.0 * len(ts))
print(fx.monte_carlo(model, filters, long, paths=experiment.size(2000, 20), **options))

figure, axes = experiment.figure(1, 2)
for name, curve in errors.items():
    axes[0].plot(ts, curve, label=name)
axes[0].fill_between(
    ts, best.lower, best.upper, color="0.7", label="bracket on the optimum"
)
axes[0].set(xlabel="t", ylabel="mean-square error of the position", ylim=0)
axes[0].legend(loc=(0.55, 0.55))
fx.plot.learning(tuned, ax=axes[1])
experiment.save(figure, "learned-memory")
