"""Close the two-step filter's distance to the optimal filter on absolute-drift."""

import dataclasses
import time

import equinox as eqx
import jax
import jax.numpy as jnp
from common import Experiment, heading

import filtrax as fx

experiment = Experiment(__doc__)
problem = fx.problems.get("absolute-drift")
key = jax.random.key(0)
figure, axes = experiment.figure(2, 2)
starts = {"local": fx.laws.Local(), "bilinear": fx.laws.Bilinear()}
learned = {}

for (name, law), ax in zip(starts.items(), axes, strict=False):
    heading(name)
    law = fx.laws.Learned(law, problem.model, key=key, horizon=1.5, clock=True)
    own = dataclasses.replace(problem, tunable=fx.TwoStep(problem.model, law))
    began = time.perf_counter()
    tuned = own.tune(
        key=key, steps=experiment.size(1000, 5), paths=experiment.size(1024, 64)
    )
    print(tuned, f"in {time.perf_counter() - began:.0f} s")
    learned[f"{name}, learned"] = tuned.filter
    fx.plot.learning(tuned, ax=ax).set_title(name)

heading("on fresh paths")
study = problem.compare(
    key=jax.random.key(1), paths=experiment.size(40_000, 100), extra=learned
)
print(study)
print("bilinear, learned against the EKF:", study.compare("bilinear, learned", "EKF"))
study.plot(axes[2], excess=True)


def slope(filter, mean):
    """What the filter puts in place of the drift's slope, at N(mean, 2) and t = 0.75."""
    filter = eqx.tree_at(lambda f: f.model.prior, filter, fx.Gaussian(mean, 2.0))
    return fx.run(filter, [0.75, 0.76], [0, 0], extras=True).extras["signal_slope"][
        1, 0, 0
    ]


means = jnp.linspace(-4, 4, 200)
for name, filter in ({k: problem.filters[k] for k in ("EKF", *starts)} | learned).items():
    axes[3].plot(means, jax.vmap(lambda m, f=filter: slope(f, m))(means), label=name)
axes[3].set(xlabel="mean", ylabel="slope", title="the linear model at t = 0.75 and Γ = 2")
axes[3].legend(fontsize="small")

experiment.save(figure, "learned-laws")
