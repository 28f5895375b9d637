"""What tuning a filter's design noise gains on passive-sonar, against particle filters."""

import jax
import numpy as np
from common import Experiment, heading, interval

import filtrax as fx

experiment = Experiment(__doc__)
problem = fx.problems.get("passive-sonar")
model, ts, inputs = problem.model, problem.ts, problem.inputs
figure, (left, right) = experiment.figure(1, 2)

heading("the local law, with its three covariances tuned for position error")
tuned = problem.tune(
    key=jax.random.key(0), steps=experiment.size(100, 3), paths=experiment.size(512, 8)
)
print(tuned)
design = tuned.filter.model
print(f"bearing noise {np.degrees(design.sensor.noise.scale):.2f}°, against 3°")
print(f"velocity noise {design.signal.diffusion[2:].diagonal()}, against 5")
fx.plot.learning(tuned, ax=left)

heading("time-averaged squared position error, on fresh paths")
paths = experiment.size(500, 8)
truth = fx.simulate(model, ts, key=jax.random.key(1), paths=paths, inputs=inputs)
filters = {
    "local": problem.filters["local"],
    "EKF": problem.filters["EKF"],
    "tuned": tuned.filter,
}
for count in (1000, 10_000) if not experiment.quick else (50,):
    filters[f"{count:,} particles"] = fx.Particle(model, count)
costs = {}
for name, filter in filters.items():
    run = fx.run(filter, ts, truth.ys, inputs=inputs, key=jax.random.key(2))
    squares = np.sum(np.asarray(run.mean - truth.xs)[..., :2] ** 2, axis=2)
    costs[name] = cost = squares.mean(1)
    ratio = cost.mean() / costs["local"].mean()
    stderr = (
        np.std(cost - ratio * costs["local"]) / costs["local"].mean() / np.sqrt(paths)
    )
    print(
        f"{name}: {interval(cost.mean(), cost.std() / np.sqrt(paths), ',.0f')} yd²,"
        f" {interval(100 * (ratio - 1), 100 * stderr, '.1f')}% over local",
        flush=True,
    )
    right.plot(ts, np.sqrt(squares.mean(0)), label=name)
right.set(xlabel="minutes", ylabel="RMS position error (yards)", yscale="log")
right.legend()

experiment.save(figure, "learned-sonar")
