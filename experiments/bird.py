"""Figures 2 and 3 of Bird (1969), his bound, and his conditions for convergence."""

import jax
import numpy as np
from common import Experiment, at_times, heading

import filtrax as fx

experiment = Experiment(__doc__)
jax.config.update("jax_enable_x64", True)
problem = fx.problems.get("bird")
key = jax.random.key(0)
model = problem.model
ts = problem.ts
figure, (left, right) = experiment.figure(1, 2)

heading("example (5.1)")
study = problem.compare(key=key, paths=experiment.size(40_000, 100), save_every=20)
at_times(study, (0.5, 1, 2, 5, 10))
study.plot(right).set_title("mean-square error")

truth = fx.simulate(model, ts, key=key, paths=2)
for i, error in enumerate(fx.run(problem.filters["EKF"], ts, truth.ys).mean - truth.xs):
    left.plot(ts, error, label=f"run {i + 1}")
left.set(xlabel="time", ylabel="error", title="the EKF on two runs")
left.legend()

gains = {
    "deterministic": fx.gains.Bounding(problem.cone),
    "path-dependent": fx.gains.PathDependent(),
    "constant": 0.5,
}
for name, gain in gains.items():
    heading(f"conditions for the {name} gain, up to t = 200")
    print(
        fx.conditions.convergence(
            model, problem.cone, gain, np.geomspace(1, 201, 20_000) - 1
        )
    )

experiment.save(figure, "bird")
