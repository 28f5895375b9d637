"""What tuning a filter's design noise gains on passive-sonar."""

import jax
import numpy as np
from common import Experiment, heading, interval

import filtrax as fx

experiment = Experiment(__doc__)
problem = fx.problems.get("passive-sonar")
model = problem.model
ts = problem.ts
inputs = problem.inputs
figure, (left, right) = experiment.figure(1, 2)

heading("the local law, with its three covariances tuned for position error")
tuned = problem.tune(
    key=jax.random.key(0), steps=experiment.size(60, 3), paths=experiment.size(512, 8)
)
print(tuned)
design = tuned.filter.model
print(f"bearing noise {np.degrees(design.sensor.noise.scale):.2f}°, against 3°")
print(f"velocity noise {design.signal.diffusion[2:].diagonal()}, against 5")
fx.plot.learning(tuned, ax=left)


def compare(filters, paths, ax):
    """Time-averaged squared position error on fresh paths, paired with the first filter's."""
    heading(f"on {paths:,} fresh paths")
    truth = fx.simulate(model, ts, key=jax.random.key(1), paths=paths, inputs=inputs)
    base = None
    for name, filter in filters.items():
        run = fx.run(filter, ts, truth.ys, inputs=inputs)
        squares = np.sum(np.asarray(run.mean - truth.xs)[..., :2] ** 2, axis=2)
        cost = squares.mean(1)
        base = cost if base is None else base
        ratio = cost.mean() / base.mean()
        stderr = np.std(cost - ratio * base) / base.mean() / np.sqrt(paths)
        print(
            f"{name}: {interval(cost.mean(), cost.std() / np.sqrt(paths), ',.0f')} yd²,"
            f" {interval(100 * (ratio - 1), 100 * stderr, '.1f')}% over local",
            flush=True,
        )
        ax.plot(ts, np.sqrt(squares.mean(0)), label=name)


filters = {k: problem.filters[k] for k in ("local", "EKF")} | {"tuned": tuned.filter}
compare(filters, experiment.size(8000, 8), right)
heading("against the optimum, in position at the last row")
best = problem.optimal(
    key=jax.random.key(2),
    method="chains",
    effort=experiment.size(50, 4),
    paths=experiment.size(2400, 16),
)
print(best)
print(
    fx.monte_carlo(
        model,
        filters,
        ts,
        inputs=inputs,
        paths=experiment.size(20_000, 16),
        key=jax.random.key(1),
        reference=best,
    )
)
right.set(xlabel="minutes", ylabel="RMS position error (yards)", yscale="log")
right.legend()

experiment.save(figure, "learned-sonar")
