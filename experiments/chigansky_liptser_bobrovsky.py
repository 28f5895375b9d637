"""The Kalman filter with a limiter (2001): its optimality, and figures 2 and 3."""

import jax
import numpy as np
from common import Experiment, heading, interval

import filtrax as fx

experiment = Experiment(__doc__)
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)

for name in ("limiter-cauchy", "limiter-mixture"):
    for step in (0.1, 0.01)[: experiment.size(2, 1)]:
        heading(f"{name}, step {step}, at t = 20")
        problem = fx.problems.get(name, step=step)
        study = problem.compare(key=key, paths=experiment.size(100_000, 200))
        print(f"information bound {study.bounds['information bound'][-1]:.5f}")
        for filter in study:
            print(filter, interval(study[filter].mse[-1, 0], study[filter].stderr[-1, 0]))

figure, axes = experiment.figure(2, 2)
for name, row in (("limiter-lost", axes[:2]), ("limiter-brief-losses", axes[2:])):
    problem = fx.problems.get(name)
    ts = problem.ts
    paths = experiment.size(200, 4)
    # The paper omits A. With a strong sensor one step moves the estimate far.
    for a, ax in zip((1.0, 100.0), row, strict=True):
        heading(f"{name}, A = {a:g}")
        sensor = fx.Continuous(a, problem.model.sensor.noise)
        model = fx.Model(problem.model.signal, sensor, problem.model.prior)
        score = fx.limiters.Score()
        filters = {
            "paper's form": fx.GainFilter(
                model, fx.gains.kalman_bucy(model, limiter=score), score
            ),
            "Kalman with limiter": fx.Kalman(model, limiter=score),
        }
        truth = fx.simulate(model, ts, key=key, paths=paths)
        floor = float(fx.bounds.information(model, ts)[-1, 0, 0])
        for label, filter in filters.items():
            run = fx.run(filter, ts, truth.ys)
            squares = np.asarray(run.mean - truth.xs)[:, len(ts) // 4 :, 0] ** 2
            ratios = squares.mean(1) / floor
            far = squares > 100 * floor
            ratio = interval(ratios.mean(), ratios.std() / paths**0.5, ".3f")
            print(
                f"{label}: MSE over the bound {ratio};"
                f" over 10 deviations off on {far.any(1).sum()} of {paths} paths,"
                f" {far.mean():.2%} of the time"
            )
            errors = (run.mean[0] - truth.xs[0]) / floor**0.5
            ax.plot(ts, errors, lw=0.5, alpha=0.8, label=label)
        ax.set(title=f"{name}, A = {a:g}", xlabel="time", ylabel="error, in deviations")
        ax.legend(loc="lower right")
    print(fx.conditions.limiter(problem.model))

experiment.save(figure, "chigansky-liptser-bobrovsky")
