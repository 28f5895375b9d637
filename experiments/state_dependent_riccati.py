"""The state-dependent Riccati filter (1998): a wrong start, and its region of stability."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, heading

import filtrax as fx

experiment = Experiment(__doc__)
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
paths = experiment.size(20_000, 50)
figure, axes = experiment.figure(1, 3)

heading("sdre-pendulum")
study = fx.problems.get("sdre-pendulum").compare(key=key, paths=paths)
print(study)
study.plot(axes[0]).set_title("pendulum, right prior")

for start in (0.0, 1.0, 2.0, 4.0):
    heading(f"sdre-sensor, started at {start:g}")
    study = fx.problems.get("sdre-sensor", start=start).compare(key=key, paths=paths)
    print(study)
study.plot(axes[1]).set_title("tanh sensor, wrong start")

heading("a region that is bounded, since the sensor sin x₁ is blind at ±π")
sensor = fx.Continuous(lambda t, x, u: jnp.sin(x[0]), fx.noise.Normal(0.3))
model = fx.Model(
    fx.SDE([[0, 1], [0, -0.5]], [[0], [0.5]]), sensor, fx.Gaussian([0, 0], 0.1)
)
filter = fx.StateDependentRiccati(model)
region = fx.sdre.region_of_stability(filter, 5.0, rays=experiment.size(128, 8))
print(region)
fx.plot.region(region, ax=axes[2]).set_title("the unforced filter")


@jax.jit
@jax.vmap
def unforced(x):
    started = eqx.tree_at(lambda f: f.model.prior.mean, filter, x)
    ts = np.arange(3000) / 100
    return fx.run(started, ts, np.zeros(3000), throw=False).mean


starts = np.stack(
    np.meshgrid(np.linspace(-3.6, 3.6, 7), [-2.4, -0.8, 0.8, 2.4]), -1
).reshape(-1, 2)
for track in unforced(starts):
    colour = "#0072B2" if np.linalg.norm(track[-1]) < 1e-2 else "#D55E00"
    axes[2].plot(*track.T, color=colour, lw=0.7, marker="o", markevery=[0], ms=3)
axes[2].set(xlim=(-5, 5), ylim=(-4, 4))

experiment.save(figure, "state-dependent-riccati")
