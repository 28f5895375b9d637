"""Learn a gain schedule: Kalman's on a linear model, and a better one on saydy-1."""

import jax
import numpy as np
from common import Experiment, heading

import filtrax as fx

experiment = Experiment(__doc__)
key = jax.random.key(0)
fresh = jax.random.key(1)
steps = experiment.size(600, 10)
paths = experiment.size(100_000, 200)
figure, axes = experiment.figure(2, 2)


def draw(ax, ts, filters):
    for name, filter in filters.items():
        gains = fx.run(filter, ts, np.zeros(len(ts)), extras=True).extras["gain"]
        ax.plot(ts[1:], gains[1:, 0, 0], label=name)
    ax.set(xlabel="time", ylabel="gain", yscale="log")
    ax.legend()


heading("a linear model, from a constant gain")
model = fx.Model(
    fx.SDE(-1.0, 1.0), fx.Continuous(1.0, fx.noise.Normal(0.5)), fx.Gaussian(0.0, 4.0)
)
ts = np.linspace(0, 4, 401)
start = fx.GainFilter(model, fx.gains.Scheduled(0.5, 4 * np.linspace(0, 1, 12) ** 2))
tuned = fx.tune(start, model, ts, where=lambda f: f.gain, key=key, steps=steps)
filters = {"Kalman": fx.Kalman(model), "tuned": tuned.filter, "start": start}
print(fx.monte_carlo(model, filters, ts, paths=paths, key=fresh, reference="Kalman"))
draw(
    axes[0],
    ts,
    filters | {"Kalman": fx.GainFilter(model, fx.gains.kalman_bucy(model, ts))},
)
axes[0].set_title("linear model")
fx.plot.learning(tuned, ax=axes[2])

heading("saydy-1, from the bound-optimal gain")
problem = fx.problems.get("saydy-1")
tuned = problem.tune(key=key, steps=steps, paths=experiment.size(512, 64))
extra = {"tuned": tuned.filter}
print(problem.compare(key=fresh, paths=paths, extra=extra, reference="bound-optimal"))
draw(axes[1], problem.ts, {"bound-optimal": problem.filters["bound-optimal"]} | extra)
axes[1].set_title("saydy-1")
fx.plot.learning(tuned, ax=axes[3])

experiment.save(figure, "learned-gains")
