"""The filters that are held to the rules. A new one joins with a line in `FILTERS`."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import filtrax as fx
from filtrax._checks.capabilities import Feature
from tests.helpers import KEY
from tests.rules.kinds import KINDS, inv


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to make a filter from a model and its setting, and what to expect of it."""

    build: Callable
    draws: int | None = None  # How many samples it keeps, if it is random.
    # For a filter whose run jumps with its numbers, the same one without the jumps.
    continuous: Callable | None = None
    has_sigma_points: bool = (
        False  # They lie along a root, which the states' order picks.
    )
    is_right: bool = True  # Whether it means to give the model's own posterior.
    refuses: tuple[Feature, ...] = ()  # What its options rule out, beyond the table.
    takes_more: bool = False  # Whether they let it take what the table omits.
    admits: tuple[Feature, ...] = ()  # What they let in.


def _on_the_model(cls, *arguments, **options):
    return lambda model, s: cls(model, *arguments, **options)


def _bank(model, s):
    """Of two filters that differ, though both suit the model."""
    laws = (fx.laws.Local(fx.quadrature.Cubature()), fx.laws.Jacobian())
    try:
        filters = [fx.TwoStep(model, law) for law in laws]
    except (TypeError, ValueError):  # These take more models, but are slower to trace.
        filters = [fx.AssumedDensity(model, law) for law in laws]
    return fx.InteractingModels(filters, [[0.9, 0.1], [0.3, 0.7]])


def _together(state, reading):
    return 0 * (state - reading)


def _learned_ensemble(model, s):
    """Each state is its own only neighbour, and the networks act a little."""
    neighbours = np.arange(model.size)[:, None]
    filter = fx.LearnedEnsemble(
        model, 60, _together, neighbours, key=KEY, inflation=1.0, width=2
    )
    nudge = jax.device_put(0.2 * np.array([[1, -1], [-1, 1]]))
    return eqx.tree_at(
        lambda f: (f.network.before.last, f.network.after.last), filter, (nudge, nudge)
    )


def _grid(model, s):
    corner = s.states @ np.full(s.n, 5.5) if model.size == s.n else 5.5
    return fx.Grid(model, -corner, corner, 40)


def _gain(model, s):
    if model.dimension != s.n:
        return fx.GainFilter(model, np.eye(4, 2, -2) @ inv(s.readings) / 10)
    return fx.GainFilter(model, 0.3 * s.states @ s.sight.T @ inv(s.readings))


def _bound_optimal(model, s):
    if s.n > 1:
        # A cone has no gradient, so it stays as it is while the model is nudged.
        s = s.but(coupling=round(s.coupling))
        drift = s.states @ s.drift @ inv(s.states) / s.time_unit
        sensor = s.readings @ s.sight @ inv(s.states) / s.time_unit
        limits = (np.sort([x, 1.2 * x], axis=0) for x in (drift, sensor))
        return fx.BoundOptimal(model, fx.Cone(*limits))
    slopes = np.array([1, 1.15]) / s.time_unit
    drift = s.drift[0, 0] * slopes[::-1]
    sensor = s.reading_unit / s.state_unit * slopes
    return fx.BoundOptimal(model, fx.Cone(tuple(drift), tuple(sensor)))


_NOT_GUIDED = (
    Feature.LIKELIHOOD,
    Feature.CLUTTER,
    Feature.JUMPS,
    Feature.WILD_STEPS,
    Feature.MODES,
    Feature.OWN_SIGNAL,
)


def _recurrent(model, s):
    """With a network that acts and remembers, but that treats all the states alike."""
    filter = fx.Recurrent(fx.ExtendedKalman(model), key=jax.random.key(0), width=3)
    network = filter.network
    is_shared = np.arange(network.gates.shape[1]) >= 3 * model.dimension
    output = np.ones(network.output.shape) * [0.1, -0.2, 0.1]
    arrays = (
        network.gates * is_shared,
        network.candidates * is_shared,
        jnp.asarray(output),
    )
    return eqx.tree_at(
        lambda f: (f.network.gates, f.network.candidates, f.network.output),
        filter,
        arrays,
    )


def _particles(**options):
    return Recipe(
        _on_the_model(fx.Particle, 1000, **options),
        draws=1000,
        continuous=_on_the_model(fx.Particle, 100, threshold=0, **options),
        refuses=_NOT_GUIDED if "proposal" in options else (),
    )


def _marginalised(**options):
    return Recipe(
        _on_the_model(fx.RaoBlackwellised, 400, **options),
        draws=400,
        continuous=_on_the_model(fx.RaoBlackwellised, 100, threshold=0, **options),
        takes_more="sampled" in options,
    )


# A name of one word is a class with its default options. Any other begins with the class.
FILTERS = {
    "Kalman": Recipe(_on_the_model(fx.Kalman)),
    "ExtendedKalman": Recipe(_on_the_model(fx.ExtendedKalman)),
    "UnscentedKalman": Recipe(_on_the_model(fx.UnscentedKalman), has_sigma_points=True),
    "TwoStep": Recipe(_on_the_model(fx.TwoStep), has_sigma_points=True),
    "AssumedDensity": Recipe(_on_the_model(fx.AssumedDensity), has_sigma_points=True),
    "IteratedKalman": Recipe(_on_the_model(fx.IteratedKalman, 4, 2)),
    "InteractingModels": Recipe(_bank, has_sigma_points=True),
    "EnsembleKalman": Recipe(_on_the_model(fx.EnsembleKalman, 100), draws=100),
    "LearnedEnsemble": Recipe(_learned_ensemble, draws=60),
    "Particle": _particles(),
    "RaoBlackwellised": _marginalised(),
    "Grid": Recipe(_grid),
    "GainFilter": Recipe(_gain, is_right=False),
    "StateDependentRiccati": Recipe(
        _on_the_model(fx.StateDependentRiccati), is_right=False
    ),
    "BoundOptimal": Recipe(_bound_optimal, is_right=False),
    "Recurrent": Recipe(_recurrent, is_right=False),
    "ExtendedKalman radial": Recipe(
        _on_the_model(
            fx.ExtendedKalman, limiter=fx.limiters.Radial(fx.limiters.Score(3.0))
        ),
        is_right=False,
        refuses=(Feature.EXACT,),
        admits=(Feature.INFINITE_VARIANCE,),
    ),
    "ExtendedKalman gated": Recipe(
        _on_the_model(fx.ExtendedKalman, gate=0.9999), refuses=(Feature.CLUTTER,)
    ),
    "ExtendedKalman limited": Recipe(
        _on_the_model(fx.ExtendedKalman, limiter=fx.limiters.Score()),
        refuses=(Feature.EXACT,),
        admits=(Feature.INFINITE_VARIANCE,),
    ),
    "RaoBlackwellised sampled": _marginalised(sampled=0),
    "EnsembleKalman unturned": Recipe(
        _on_the_model(fx.EnsembleKalman, 100, rotate=False), draws=100
    ),
    "Particle guided": _particles(proposal="guided"),
    "Particle regularised": _particles(regularisation=0.7),
}


def class_of(name):
    return name.split()[0]


def takes(name, features):
    """Whether the table lets this filter take all of these."""
    recipe = FILTERS[name]
    listed = {x for x in Feature if class_of(name) in x.filters}
    return set(features) <= (listed | set(recipe.admits)) - set(recipe.refuses)


PAIRS = [(f, k) for f in FILTERS for k in KINDS if takes(f, KINDS[k].features)]
