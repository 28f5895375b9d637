"""Tune the positions of three range beacons, and compare them with 100 random layouts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, heading, interval

import filtrax as fx

experiment = Experiment(__doc__)
ts = np.arange(30.0)
(training, choosing, testing) = jax.random.split(jax.random.key(0), 3)
POSITION = np.array([1.0, 1, 0, 0])


class Ranges(eqx.Module):
    """The logarithm of each range, so that its error is a share of it."""

    beacons: jax.Array

    def __call__(self, t, x, u):
        # The beacons hang 3 m above the floor.
        return jnp.log(jnp.sum((x[None, :2] - self.beacons) ** 2, axis=1) + 9) / 2


def filter_with(beacons):
    """A robot crosses a hall from west to east."""
    model = fx.Model(
        fx.SDE(np.eye(4, k=2), [0, 0, 0.05, 0.05]),
        fx.Sampled(Ranges(jnp.asarray(beacons)), fx.noise.Normal(0.05)),
        fx.Gaussian([-15, 0, 1, 0], [1, 1, 0.01, 0.01]),
    )
    return fx.ExtendedKalman(model)


def score(beacons, key, paths):
    filter = filter_with(beacons)
    found = fx.monte_carlo(
        filter.model, filter, ts, paths=paths, key=key, error=lambda x, m: (x - m)[:2]
    )["ExtendedKalman"]
    return found.mean_mse, found.mean_stderr


layouts = np.random.default_rng(0).uniform(-20, 20, (100, 3, 2)).astype(np.float32)
errors = jax.lax.map(lambda x: score(x, choosing, experiment.size(4096, 64))[0], layouts)
tuned = fx.tune(
    filter_with(layouts[0]),
    None,
    ts,
    where=lambda f: f.model.sensor.function.beacons,
    key=training,
    weights=POSITION,
    steps=experiment.size(None, 10),
)
chosen = {
    "the start": layouts[0],
    "best of 100": layouts[np.argmin(errors)],
    "tuned": np.asarray(tuned.filter.model.sensor.function.beacons),
}

heading("Mean-square error of the position, in m², on fresh paths")
figure, (ax,) = experiment.figure()
for xs in fx.simulate(tuned.filter.model, ts, key=testing, paths=30).xs:
    ax.plot(*xs[:, :2].T, color="0.8", lw=0.7)
for (name, beacons), marker in zip(chosen.items(), "xs*", strict=True):
    error = jax.jit(score, static_argnums=2)(
        beacons, testing, experiment.size(50_000, 500)
    )
    print(f"{name}: {interval(*error)}")
    ax.plot(*beacons.T, marker, ms=9, label=f"{name}: {error[0]:.2f} m²")
ax.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
experiment.save(figure, "beacons")
