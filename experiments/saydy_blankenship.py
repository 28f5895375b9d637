"""Figures 1 to 4 of Saydy and Blankenship (1987): filters between their cone bounds."""

import jax
from common import Experiment, at_times, heading

import filtrax as fx

experiment = Experiment(__doc__)
jax.config.update("jax_enable_x64", True)
figure, axes = experiment.figure(2, 2)
examples = (("saydy-1", (0.5, 2, 5), axes[:2]), ("saydy-2", (1, 2, 5), axes[2:]))

for name, times, (left, right) in examples:
    heading(name)
    problem = fx.problems.get(name)
    model = problem.model
    ts = problem.ts
    system = problem.system
    paths = experiment.size(400_000, 500)
    key = jax.random.key(0)
    cone = fx.bounds.cone(model, problem.cone, ts)
    floor = {"Bobrovsky-Zakai": fx.bounds.bobrovsky_zakai(model, ts)}
    panels = {
        left: (["bound-optimal"], {"u": cone.upper, "l": cone.lower}),
        right: (
            ["Kalman", "steady Kalman"],
            {"q, for Kalman": fx.bounds.limiting_kalman(system, ts)},
        ),
    }
    for ax, (names, bounds) in panels.items():
        filters = {k: problem.filters[k] for k in names}
        study = fx.monte_carlo(
            model, filters, ts, paths=paths, key=key, bounds=bounds | floor
        )
        at_times(study, times)
        study.plot(ax).set_title(name)
    print(f"r∞ = {system.steady_mse:.8f}")
    print(fx.conditions.asymptotic_optimality(system, ts))

experiment.save(figure, "saydy-blankenship")
