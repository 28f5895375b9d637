"""Every filter obeys the rules on every kind of model that the capability table allows.

Each test is one check of one case, so `-m "" -k "Particle-clutter-float32 and units"` picks
any of them. Nearly all the time goes into compiling. So the default run has a sample, CI has
every filter, kind and check at least once, and the rest is exhaustive.
"""

import itertools

import jax
import pytest

from tests.rules.cases import Case
from tests.rules.checks import CHECKS
from tests.rules.filters import FILTERS, PAIRS
from tests.rules.kinds import KINDS

# Cases, each with the programs that it may compile besides the plain run.
DEFAULT = {
    Case("ExtendedKalman", "inputs", "float32"): {"live"},
    Case("Kalman", "exact", "float64"): {"smooth"},
}
SLOW = {
    Case("Kalman", "exact", "float32"): {"smooth", "C"},
    Case("ExtendedKalman", "inputs", "float64"): {"far start"},
    Case("Kalman", "diffuse", "float32"): {"forecast", "C", "live smooth", "expect"},
    Case("Kalman", "linear increments", "float64"): {"study", "bound", "CUDA", "at"},
    Case("ExtendedKalman", "rotation", "float64"): {"stepper"},
    Case("UnscentedKalman", "clutter", "float32"): {"forecast", "tracks"},
    Case("TwoStep", "state noise", "float64"): {"gradient"},
    Case("AssumedDensity", "Cauchy", "float32"): {"XLA"},
    Case("IteratedKalman", "three states", "float64"): {"stepper", "limits"},
    Case("InteractingModels", "misses", "float32"): {"at"},
    Case("EnsembleKalman", "linear", "float32"): {"forward mode", "C"},
    Case("LearnedEnsemble", "inputs", "float32"): set(),
    Case("ExtendedKalman gated", "past", "float32"): set(),
    Case("Particle", "misses", "float64"): {"live", "tracks"},
    Case("Particle guided", "linear", "float32"): set(),
    Case("Particle regularised", "linear", "float32"): set(),
    Case("Grid", "own sensor", "float64"): set(),
    Case("StateDependentRiccati", "increments", "float64"): set(),
    Case("BoundOptimal", "scalar", "float32"): {"study"},
}


def _sample():
    """A new filter or kind that is listed in neither table joins CI's by itself."""
    sample = dict(SLOW)
    for filter, kind in PAIRS:
        taken = [*DEFAULT, *sample]
        is_new_filter = all(case.filter_name != filter for case in taken)
        is_new_kind = all(case.kind_name != kind for case in taken)
        if is_new_filter or is_new_kind:
            sample[Case(filter, kind, "float32")] = set()
    return sample


def _tests(exhaustive):
    slow = _sample()
    everything = itertools.product(PAIRS, ("float32", "float64"))
    cases = (Case(*pair, precision) for pair, precision in everything)
    for case in cases if exhaustive else DEFAULT | slow:
        for name, check in CHECKS.items():
            if not check.when(case):
                continue
            if case in DEFAULT and check.compiles in {"run", *DEFAULT[case]}:
                marks = ()
            elif case in slow and check.compiles in {"run", *slow[case]}:
                marks = pytest.mark.slow
            elif exhaustive:
                marks = pytest.mark.exhaustive
            else:
                continue
            yield pytest.param(case, check, id=f"{case}-{name}", marks=marks)


def pytest_generate_tests(metafunc):
    if "check" in metafunc.fixturenames:
        # There are tens of thousands, and merely to collect them takes seconds.
        is_wanted = "not exhaustive" not in metafunc.config.getoption("markexpr")
        metafunc.parametrize(("case", "check"), list(_tests(is_wanted)))


def test_rule(case, check):
    with jax.enable_x64(case.is_wide):
        check.function(case)


def test_ci_has_every_filter_kind_and_check():
    cases, checks = zip(*(x.values for x in _tests(exhaustive=False)), strict=True)
    assert {case.filter_name for case in cases} == set(FILTERS)
    assert {case.kind_name for case in cases} == set(KINDS)
    assert set(checks) == set(CHECKS.values())
