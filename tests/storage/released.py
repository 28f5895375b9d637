"""What the files in `version-2` hold, and the script that wrote them.

The files must come from the release itself, so this uses only its public interface:

    git worktree add ../released a6f058b
    PYTHONPATH=../released python tests/storage/released.py tests/storage/version-2

Beside them, `expected.npz` holds the numbers that the release went on to give.
"""

import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import filtrax as fx

TS = np.arange(6) / 4
YS = np.array([[0.3], [0.1], [-0.2], [0.4], [0.2], [0.5]])


def key():
    return jax.random.key(2)


def normal(scale=0.5):
    return fx.noise.Normal(scale)


def walk(noise=None):
    sensor = fx.Sampled(1.0, noise or normal())
    return fx.Model(fx.Discrete(0.9, 0.3), sensor, fx.Gaussian(0.1, 1.0))


def cart(sensor=None):
    signal = fx.Discrete(jnp.array([[1.0, 0.25], [0.0, 0.9]]), 0.1 * jnp.eye(2))
    sensor = sensor or fx.Sampled(jnp.array([[1.0, 0.0]]), normal())
    return fx.Model(signal, sensor, fx.Gaussian(jnp.zeros(2), jnp.eye(2)))


def drift(t, x, u):
    return -x + 0.3 * jnp.sin(x)


def bent():
    return fx.Model(
        fx.SDE(drift, 0.5), fx.Continuous(1.0, normal()), fx.Gaussian(0.1, 1.0)
    )


def pushed():
    signal = fx.Discrete(fx.Linear(0.9, 0.5), 0.3)
    return fx.Model(signal, fx.Sampled(1.0, normal()), fx.Gaussian(0.1, 1.0))


class Regulator(eqx.Module):
    gain: jax.Array

    def __call__(self, t, mean, cov):
        return -self.gain * mean


def corrected():
    function = fx.Corrected(lambda t, x, u: 0.9 * x, walk(), key=key(), width=2)
    return fx.Model(fx.Discrete(function, 0.3), walk().sensor, walk().prior)


def cluttered():
    return cart(fx.Cluttered(cart().sensor, 0.5, ([-5.0], [5.0]), slots=1))


def learned_law():
    return fx.laws.Learned(fx.laws.Local(), bent(), key=key(), width=2)


def learned_gain():
    return fx.gains.Learned(0.5, bent(), key=key(), width=2)


def near(i, j):
    return jnp.abs(i - j)


def bank():
    members = [fx.Kalman(walk()), fx.ExtendedKalman(walk(normal(2.0)))]
    return fx.InteractingModels(members, jnp.array([[0.9, 0.1], [0.2, 0.8]]))


FILTERS = {
    "kalman": lambda: fx.Kalman(cart()),
    "steady": lambda: fx.Kalman(walk(), steady=True),
    "huber": lambda: fx.Kalman(walk(), limiter=fx.limiters.Huber()),
    "clutter": lambda: fx.Kalman(cluttered()),
    "extended": lambda: fx.ExtendedKalman(bent(), limiter=fx.limiters.Spline(3)),
    "corrected": lambda: fx.ExtendedKalman(corrected()),
    "unscented": lambda: fx.UnscentedKalman(bent(), rule=fx.quadrature.GaussHermite(3)),
    "two-step": lambda: fx.TwoStep(bent()),
    "learned-law": lambda: fx.TwoStep(bent(), learned_law()),
    "assumed-density": lambda: fx.AssumedDensity(walk(fx.noise.StudentT(4.0, 0.5))),
    "iterated": lambda: fx.IteratedKalman(walk(), iterations=2, window=2),
    "bank": bank,
    "particle": lambda: fx.Particle(walk(fx.noise.Laplace(0.5)), 16, regularisation=0.1),
    "ensemble": lambda: fx.EnsembleKalman(cart(), 6, 1.05, fx.GaspariCohn(2.0, near)),
    "grid": lambda: fx.Grid(walk(), -6.0, 6.0, 41),
    "gain": lambda: fx.GainFilter(bent(), 0.5),
    "scheduled": lambda: fx.GainFilter(bent(), fx.gains.Scheduled(0.5, [0.0, 1.0])),
    "learned-gain": lambda: fx.GainFilter(bent(), learned_gain()),
    "bound-optimal": lambda: fx.BoundOptimal(bent(), fx.Cone((-1.5, -0.5), (0.9, 1.1))),
    "sdre": lambda: fx.StateDependentRiccati(bent()),
    "feedback": lambda: fx.Feedback(fx.Kalman(pushed()), Regulator(jnp.array([0.4]))),
}

# The name of each live filter, with its filter and the arguments of `Online`.
LIVE = {
    "kalman": ("kalman", {}),
    "steady": ("steady", {"period": 0.25}),
    "lag": ("kalman", {"lag": 0.3}),
    "float32": ("extended", {}),
    "assumed-density": ("assumed-density", {}),
    "iterated": ("iterated", {}),
    "bank": ("bank", {}),
    "particle": ("particle", {}),
    "ensemble": ("ensemble", {}),
    "grid": ("grid", {}),
    "gain": ("gain", {}),
    "feedback": ("feedback", {}),
}
TUNINGS = {"default": lambda: None, "adam": lambda: optax.adam(0.02)}


def moved(filter):
    """With numbers that no template has. Chances must still add up to one."""

    def one(path, x):
        name = jax.tree_util.keystr(path)
        is_chance = isinstance(filter, fx.InteractingModels) and "filters" not in name
        if not eqx.is_inexact_array(x) or is_chance:
            return x
        return 1.0625 * x + (0.03125 if "network" in name else 0)

    return jax.tree.map_with_path(one, filter)


def estimates(filter):
    if isinstance(filter, fx.Feedback):
        return fx.simulate(filter.model, TS, key=key(), feedback=filter).xs
    return fx.run(filter, TS, YS, key=key()).mean


def going_on(live):
    """From the fourth row to the last. With a lag, a late reading comes too."""
    for t, y in zip(TS[3:], YS[3:], strict=True):
        live = live.step(t, y)
        if live.lag and t == TS[3]:
            live = live.step(0.46875, YS[0])
    parts = (live.mean, live.cov, live.log_likelihood, live.u, live.rows)
    return np.concatenate([np.ravel(x) for x in parts if x is not None])


def tuned(name, file):
    return fx.tune(
        fx.GainFilter(walk(), 0.1),
        walk(),
        TS,
        where=lambda filter: filter.gain,
        key=key(),
        steps=20,
        paths=16,
        optimizer=TUNINGS[name](),
        checkpoint=file,
    )


def numbers_of_bracket(bracket):
    return {"lower": bracket.lower, "upper": bracket.upper}


def numbers_of_study(study):
    numbers = {"ts": study.ts, **{f"bound {k}": x for k, x in study.bounds.items()}}
    for name in study.names:
        for field in dir(study[name]):
            value = None if field.startswith("_") else getattr(study[name], field)
            if eqx.is_array(value):
                numbers[f"{name} {field}"] = value
    comparison = study.compare(*study.names)
    numbers["difference"] = comparison.difference
    numbers["stderr"] = comparison.stderr
    for column, values in study.to_dataframe().select_dtypes("number").items():
        numbers[f"table {column}"] = values.to_numpy()
    if study.optimum is not None:
        numbers |= numbers_of_bracket(study.optimum)
    return numbers


def _results():
    bracket = fx.bounds.optimal(walk(), TS, key=key(), paths=64, effort=16)
    pair = {"Kalman": fx.Kalman(walk()), "gain": fx.GainFilter(walk(), 0.3)}
    loop = FILTERS["feedback"]()
    loops = {"bold": loop, "timid": fx.Feedback(loop.filter, Regulator(jnp.zeros(1)))}
    shared = {"paths": 64, "key": key()}
    floor = {"floor": np.full(len(TS), 0.1)}
    return {
        "bracket": bracket,
        "study-bounds": fx.monte_carlo(
            walk(), pair, TS, bounds=floor, reference="floor", save_every=2, **shared
        ),
        "study-bracket": fx.monte_carlo(walk(), pair, TS, reference=bracket, **shared),
        "study-tails": fx.monte_carlo(
            walk(), pair, TS, lost=1.0, per_path=True, **shared
        ),
        "study-cost": fx.monte_carlo(
            pushed(), loops, TS, cost=lambda t, x, u: x @ x + u @ u, **shared
        ),
    }


def _write_checkpoint(name, file):
    """Keep the file as it stood after ten steps of twenty, and return the run's end."""
    from filtrax._storage import archive

    write = archive.write
    archive.write = lambda path, *rest: None if path.exists() else write(path, *rest)
    end = tuned(name, file)
    archive.write = write
    return end.history


def main(folder):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fx.FilterWarning)
    expected = {}
    for name, result in _results().items():
        fx.save(folder / f"{name}.npz", result)
        numbers = numbers_of_bracket if name == "bracket" else numbers_of_study
        expected |= {f"{name}: {k}": x for k, x in numbers(result).items()}
    for name in TUNINGS:
        file = folder / f"checkpoint-{name}.npz"
        expected[file.stem] = _write_checkpoint(name, file)
    for name, build in FILTERS.items():
        filter = moved(build())
        fx.save(folder / f"filter-{name}.npz", filter)
        expected[f"filter-{name}"] = estimates(filter)
    for name, (filter, options) in LIVE.items():
        with jax.enable_x64(name != "float32"):
            live = fx.Online(moved(FILTERS[filter]()), key=key(), **options)
            for t, y in zip(TS[:3], YS[:3], strict=True):
                live = live.step(t, y)
            fx.save(folder / f"live-{name}.npz", live)
            expected[f"live-{name}"] = going_on(live)
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
