"""Tune the course of a ship that must find a target's position from bearings alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, heading, interval

import filtrax as fx

experiment = Experiment(__doc__)
ROWS, SPEED = 21, 0.3  # Minutes, and kilometres a minute.
ts = np.arange(ROWS)
(training, choosing, testing) = jax.random.split(jax.random.key(0), 3)


def move(t, x, course):
    """The target's position and velocity, then own ship's position."""
    own = SPEED * jnp.stack([jnp.sin(course), jnp.cos(course)])
    return jnp.concatenate([x[:2] + x[2:4], x[2:4], x[4:] + own])


def bearing(t, x, course):
    return jnp.arctan2(x[0] - x[4], x[1] - x[5])


model = fx.Model(
    fx.Discrete(move, np.array([0, 0, 1e-3, 1e-3, 0, 0]) ** 2),
    fx.Sampled(bearing, fx.noise.Normal(np.radians(1.0)), angles=0),
    fx.Gaussian([0, 12, 0, 0, 0, 0], np.array([1.5, 1.5, 0.06, 0.06, 0, 0]) ** 2),
    names=["east", "north", "east speed", "north speed", "own east", "own north"],
)
filter = fx.UnscentedKalman(model)


class OneTurn(eqx.Module):
    first: jax.Array
    second: jax.Array
    when: jax.Array

    def __call__(self, t, mean, cov):
        return jnp.where(t < self.when, self.first, self.second)


class Pursuit(eqx.Module):
    """The course is the target's estimated bearing, plus an offset that changes with time."""

    offsets: jax.Array

    def __call__(self, t, mean, cov):
        knots = jnp.linspace(0, ROWS - 1, len(self.offsets))
        return bearing(t, mean, None) + jnp.interp(t, knots, self.offsets)


def position(truth, mean):
    return (truth - mean)[:2]


def study_of(policies, key, paths):
    loops = {name: fx.Feedback(filter, policy) for name, policy in policies.items()}
    return fx.monte_carlo(model, loops, ts, paths=paths, key=key, error=position)


def best_of(turns):
    """Each row holds the first course, the second, and when to turn."""

    @jax.jit
    def final_error(turn):
        return study_of({"": OneTurn(*turn)}, choosing, experiment.size(1024, 64))[
            ""
        ].total[-1]

    return OneTurn(*jnp.asarray(min(turns, key=final_error)))


courses = np.radians(np.arange(-180, 180, experiment.size(15, 90)), dtype=np.float32)
# The problem is its own mirror image, so the first course need only go east.
turns = [
    (a, b, when)
    for a in courses[courses >= 0]
    for b in courses
    for when in (4, 7, 10, 13, 16)
]
start = fx.Feedback(filter, Pursuit(jnp.linspace(1.0, -1.0, 11)))
tuned = fx.tune(
    start,
    model,
    ts,
    where=lambda loop: loop.policy,
    key=training,
    error=position,
    burn_in=ts[-1],
    paths=1024,
    steps=experiment.size(300, 10),
)
policies = {
    "best straight course": best_of(np.array([(a, a, 0) for a in courses], np.float32)),
    "best single turn": best_of(np.array(turns, np.float32)),
    "tuned policy": tuned.filter.policy,
}

heading("Root-mean-square error of the final position, in km, on fresh paths")
study = study_of(policies, testing, experiment.size(20_000, 500))
figure, axes = experiment.figure(1, 3)
for ax, (name, policy) in zip(axes, policies.items(), strict=True):
    error = np.sqrt(study[name].total[-1])
    print(f"{name}: {interval(error, study[name].total_stderr[-1] / (2 * error), '.3f')}")
    runs = fx.simulate(
        model, ts, key=testing, paths=4, feedback=fx.Feedback(filter, policy)
    )
    for k, xs in enumerate(runs.xs):
        ax.plot(*xs[:, 4:].T, color=f"C{k}", label="own ship" if k == 0 else None)
        ax.plot(*xs[:, :2].T, ":", color=f"C{k}", label="target" if k == 0 else None)
        ax.plot(*xs[-1, :2], "o", color=f"C{k}", ms=4)
    ax.set(title=f"{name}: {error:.2f} km", xlabel="east (km)", ylabel="north (km)")
    ax.set(xlim=(-8, 8), ylim=(-1, 17), aspect="equal")
axes[0].legend(frameon=False, loc="upper left")
experiment.save(figure, "steering")
