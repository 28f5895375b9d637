"""Learn a limiter from a clip: where the score is optimal, and where sampling is coarse."""

import time

import jax
from common import Experiment, heading

import filtrax as fx

experiment = Experiment(__doc__)
cases = [
    (name, step) for step in (0.5, 0.01) for name in ("limiter-mixture", "limiter-cauchy")
]
figure, axes = experiment.figure(2, 4)

for i, (name, step) in enumerate(cases[: experiment.size(4, 1)]):
    heading(f"{name}, step {step}")
    problem = fx.problems.get(name, step=step)
    began = time.perf_counter()
    paths = experiment.size(512 if step < 0.1 else 8192, 64)
    tuned = problem.tune(
        key=jax.random.key(0),
        steps=experiment.size(200 if step > 0.1 else 500, 10),
        paths=paths,
    )
    print(tuned, f"in {time.perf_counter() - began:.0f} s")
    extra = {"tuned": tuned.filter}
    paths = experiment.size(50_000, 200)
    if step > 0.1:  # Here the bound is out of reach, and the grid is the yardstick.
        extra["optimal"] = fx.Grid(problem.model, -5, 5, 201)
    print(
        problem.compare(
            key=jax.random.key(1), paths=paths, extra=extra, reference="score"
        )
    )
    shapes = {
        "score": fx.limiters.Score(),
        "learned": tuned.filter.limiter,
        "start": fx.limiters.Spline(),
    }
    fx.plot.limiters(shapes, problem.model.sensor.noise, ax=axes[i]).set_title(
        f"{name}, step {step}"
    )
    fx.plot.learning(tuned, ax=axes[4 + i])

experiment.save(figure, "learned-limiters")
