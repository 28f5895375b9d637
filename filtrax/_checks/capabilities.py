"""Which filter takes which kind of model, and which verb.

This is the one place that says so. Error messages list their alternatives from it, the
manual's table is checked against it, and `tests/rules` holds every filter to it: what it
allows must obey the rules, and what it leaves out must be refused. It refuses nothing
itself, since a user's own filter is not in it.

Filters are named and not imported, because the models that they are built on quote the
table too. An entry is for a filter's default options, and for a bank of suitable filters.
`Recurrent` takes the models that its filter does, and is listed around an `ExtendedKalman`.
"""

import enum

FILTERS = (
    "Kalman",
    "ExtendedKalman",
    "UnscentedKalman",
    "TwoStep",
    "AssumedDensity",
    "IteratedKalman",
    "InteractingModels",
    "EnsembleKalman",
    "LearnedEnsemble",
    "Particle",
    "RaoBlackwellised",
    "Grid",
    "GainFilter",
    "StateDependentRiccati",
    "BoundOptimal",
    "Recurrent",
)
_WITH_A_GAIN = ("GainFilter", "StateDependentRiccati", "BoundOptimal")
_FOR_DIFFUSIONS = ("StateDependentRiccati", "BoundOptimal")
_FOR_ANY_DENSITY = ("AssumedDensity", "InteractingModels", "Particle", "Grid")
_ENSEMBLES = ("EnsembleKalman", "LearnedEnsemble")
_WITH_POINTS = (*_ENSEMBLES, "Particle", "RaoBlackwellised", "Grid")
_FORWARD_ONLY = ("Recurrent", *_WITH_A_GAIN)
_MARGINAL = "RaoBlackwellised"  # It takes more, in the states that it is told to sample.


def _all_but(*names: str) -> tuple[str, ...]:
    return tuple(name for name in FILTERS if name not in names)


class Feature(enum.Enum):
    """Something that only some filters take.

    Every filter takes a scalar linear `SDE` with a `Continuous` sensor and Normal noise,
    and works with `run`, `forecast`, `Online`, `Stepper`, `monte_carlo` and `tune`.

    Attributes:
        words: What the manual calls it.
        filters: The names of the filters that take it.
    """

    def __init__(self, words: str, filters: tuple[str, ...]):
        self.words = words
        self.filters = filters

    # Of a model.
    NONLINEAR = "nonlinear functions", _all_but("Kalman", _MARGINAL)
    VECTOR = "two states", FILTERS
    MANY_STATES = "three states or more", _all_but("Grid")
    CURVED = (
        "a curved space",
        _all_but("Kalman", "LearnedEnsemble", _MARGINAL, "Grid", *_FOR_DIFFUSIONS),
    )
    DIFFUSE = (
        "a prior of infinite variance",
        ("Kalman", "ExtendedKalman", "GainFilter", "Recurrent"),
    )
    DISCRETE = "a `Discrete` signal", _all_but(*_FOR_DIFFUSIONS)
    JUMPS = "jumps, or `Discrete(noise=)`", _all_but("Grid", "BoundOptimal")
    WILD_STEPS = "process noise of infinite variance", ("Particle", _MARGINAL)
    MODES = "a `Switching` signal", ("Particle", _MARGINAL)
    OWN_SIGNAL = "a signal of your own", (*_ENSEMBLES, "Particle")
    OTHER_PRIOR = "a `Uniform` or a `GaussianMixture` prior", _all_but("BoundOptimal")
    SAMPLED = "a `Sampled` sensor", _all_but(*_FOR_DIFFUSIONS)
    CORRELATED = "readings with correlated noise", _all_but("LearnedEnsemble")
    EXACT = "readings without noise", _all_but(*_WITH_POINTS, *_FOR_DIFFUSIONS)
    STATE_NOISE = (
        "reading noise that depends on the state",
        _all_but(_MARGINAL, *_FOR_DIFFUSIONS),
    )
    INFINITE_VARIANCE = "noise of infinite variance", (*_FOR_ANY_DENSITY, _MARGINAL)
    LIKELIHOOD = "a `Likelihood`, or a sensor of your own", _FOR_ANY_DENSITY
    HISTORY = "`cross_cov=` and `past=`", _all_but(*_FOR_DIFFUSIONS)
    CLUTTER = (
        "a `Cluttered` sensor",
        _all_but(*_ENSEMBLES, _MARGINAL, *_WITH_A_GAIN),
    )

    # Of what is done with a filter.
    SMOOTH = "`smooth`", _all_but(*_ENSEMBLES, _MARGINAL, *_FORWARD_ONLY)
    SAMPLE = (
        "`sample`",
        _all_but("InteractingModels", *_ENSEMBLES, _MARGINAL, "Grid", *_FORWARD_ONLY),
    )
    FIT = "`log_likelihood` and `fit`", _all_but(*_WITH_A_GAIN)
    BANK = (
        "a place in `InteractingModels`",
        _all_but("InteractingModels", *_WITH_POINTS, *_FORWARD_ONLY),
    )
    EXPORT = "`export_c`", _all_but("LearnedEnsemble", "Grid")


def filters_for(*features: Feature) -> str:
    """The filters that take all of these, as in "AssumedDensity, Particle or Grid"."""
    offered = _all_but("Recurrent")  # It is no help without a filter that is.
    *others, last = (name for name in offered if all(name in x.filters for x in features))
    return f"{', '.join(others)} or {last}" if others else last
