"""The two-step filter (Halawani, 1983): example (2-24) and tables 4-1 to 4-3."""

import jax
import numpy as np
from common import Experiment, heading, interval

import filtrax as fx

experiment = Experiment(__doc__)
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
figure, axes = experiment.figure(1, 3)


def improvements(problem, paths, parts, ax=None):
    """JJ = 100 (J_EKF - J) / J_EKF for each part of the state, with a paired interval."""
    truth = fx.simulate(
        problem.model, problem.ts, key=key, paths=paths, inputs=problem.inputs
    )
    costs = {}
    for name, filter in problem.filters.items():
        run = fx.run(filter, problem.ts, truth.ys, inputs=problem.inputs)
        squares = np.asarray(run.mean - truth.xs) ** 2
        costs[name] = np.stack([squares[..., part].sum(2).mean(1) for part in parts])
        if ax is not None:
            ax.plot(
                problem.ts, np.sqrt(squares[..., parts[0]].sum(2).mean(0)), label=name
            )
    ekf = costs.pop("EKF")
    for name, cost in costs.items():
        ratio = cost.mean(1) / ekf.mean(1)
        stderr = (cost - ratio[:, None] * ekf).std(1) / ekf.mean(1) / np.sqrt(paths)
        position, velocity = (
            interval(100 * (1 - r), 100 * e, ".1f")
            for r, e in zip(ratio, stderr, strict=True)
        )
        print(f"  {name}: position JJ {position}, velocity JJ {velocity}")
    if ax is not None:
        ax.set(xlabel="time", ylabel="RMS position error", yscale="log")
        ax.legend()


heading("absolute-drift")
problem = fx.problems.get("absolute-drift")
points = (experiment.size(801, 101), experiment.size(121, 21))
bellman = fx.laws.Bellman(
    problem.model, problem.ts, (-8, 32), (0.05, 6.05), points=points
)
extra = {"Bellman": fx.TwoStep(problem.model, bellman)}
study = problem.compare(key=key, paths=experiment.size(20_000, 100), extra=extra)
print(study)
print("local against the EKF:", study.compare("local", "EKF"))
study.plot(axes[0]).set_title("absolute-drift")

heading("active-sonar")
cases = [
    (3, 0.02, 91.42),
    (1, 0.02, 10.91),
    (1.5, 0.02, 32.37),
    (2, 0.02, 78.60),
    (3, 0.1, 11.0),
    (3, 0.2, -7.23),
]
for i, (a, noise, claimed) in enumerate(cases[: experiment.size(6, 1)]):
    print(f"a = {a}, range noise {noise:.0%}; the thesis's position JJ is {claimed}")
    problem = fx.problems.get("active-sonar", a=a, range_noise=noise)
    improvements(problem, experiment.size(4000, 20), ([0], [1]), None if i else axes[1])
axes[1].set_title("active-sonar, a = 3")

heading("passive-sonar")
cases = [(3, 38.48), (2, 32.35), (6, 36.84), (12, 13.69)]
for i, (degrees, claimed) in enumerate(cases[: experiment.size(4, 1)]):
    print(f"{degrees}°; the thesis's position JJ is {claimed}")
    problem = fx.problems.get("passive-sonar", degrees=degrees)
    improvements(
        problem, experiment.size(4000, 20), ([0, 1], [2, 3]), None if i else axes[2]
    )
axes[2].set_title("passive-sonar, 3°")

experiment.save(figure, "halawani")
