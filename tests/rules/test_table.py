"""The capability table is true: what it allows is traced, and what it omits is refused."""

import inspect
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._checks import capabilities
from filtrax._checks.capabilities import Feature
from filtrax._driver.setup import as_data
from filtrax._model.discretisation import first_history
from filtrax._model.times import at_start
from tests.helpers import KEY
from tests.rules.cases import Case
from tests.rules.filters import FILTERS, PAIRS, class_of, takes
from tests.rules.kinds import KINDS, STEP


def trace(filter_name, kind_name, verb=fx.run):
    """The shapes of a verb's result on three rows. Nothing is compiled."""
    case = Case(filter_name, kind_name, "float64")
    filter = case.filter()
    ts = case.kind.times(3)
    inputs = case.kind.inputs(3)
    m = filter.model.count_readings(None if inputs is None else inputs[0])
    with fx.engine("xla"):
        return jax.eval_shape(
            lambda ys: verb(filter, ts, ys, inputs=inputs, key=KEY), np.zeros((3, m))
        )


def _one_row(filter, ts, ys, inputs, key):
    """Only the filter's own three methods, which trace in a fraction of a run's time."""
    data = as_data(filter, ts, ys, inputs)
    filter = data.prepared(data.times)
    times = at_start(data.times, first_history(filter, data.times))
    step = times.step(1, ~jnp.isnan(ys[1]))
    state = filter.predict(filter.init(times, key), step)
    return filter.update(state, filter.model.sensor.sample_of(ys[1], step), step).mean


def test_the_table_and_the_rules_have_every_filter():
    classes = [getattr(fx, name) for name in fx.__all__]
    public = {
        x.__name__
        for x in classes
        if inspect.isclass(x) and issubclass(x, fx.AbstractFilter)
        if not inspect.isabstract(x)
    }
    public.remove("GaussianFilter")  # What it takes depends on its update.
    assert public <= set(capabilities.FILTERS) == {class_of(name) for name in FILTERS}


@pytest.mark.parametrize(
    ("filter", "kind"),
    [  # The table is of default options, and CI traces the others.
        pytest.param(f, k, marks=() if f == class_of(f) else pytest.mark.slow)
        for f, k in PAIRS
    ],
)
def test_what_the_table_allows_is_taken(filter, kind):
    assert trace(filter, kind, _one_row).ndim == 1


def _omitted():
    """For each filter and each feature that it lacks, the kind that lacks least besides."""
    for filter in (name for name, recipe in FILTERS.items() if not recipe.takes_more):
        lacking = {
            name: {x for x in kind.features if not takes(filter, [x])}
            for name, kind in KINDS.items()
        }
        kinds = {
            min((k for k in KINDS if x in lacking[k]), key=lambda k: len(lacking[k]))
            for x in set().union(*lacking.values())
        }
        yield from ((filter, kind) for kind in sorted(kinds))


@pytest.mark.parametrize(("filter", "kind"), list(_omitted()))
def test_what_the_table_omits_is_refused(filter, kind):
    with pytest.raises((TypeError, ValueError)) as refusal:
        trace(filter, kind)
    assert Path(fx.__file__).parent in Path(refusal.traceback[-1].path).parents


def _sample(filter, ts, ys, **options):
    return fx.sample(filter, ts, ys, draws=2, **options)


def _in_a_bank(filter, ts, ys, **options):
    bank = fx.InteractingModels([filter, filter], np.full((2, 2), 0.5))
    return fx.run(bank, ts, ys, **options)


def _export(filter, ts, ys, inputs, key):
    with tempfile.TemporaryDirectory() as folder:
        fx.export_c(filter, folder, key=key, period=STEP)


VERBS = {
    Feature.SMOOTH: fx.smooth,
    Feature.SAMPLE: _sample,
    Feature.FIT: fx.log_likelihood,
    Feature.BANK: _in_a_bank,
    Feature.EXPORT: _export,
}


def test_every_feature_has_a_kind_or_a_verb():
    assert set(VERBS).union(*(kind.features for kind in KINDS.values())) == set(Feature)


@pytest.mark.slow
@pytest.mark.parametrize("feature", VERBS, ids=lambda x: x.name.lower())
@pytest.mark.parametrize("filter", capabilities.FILTERS)
def test_a_verb_takes_the_filters_in_the_table(filter, feature):
    kind = next(kind for name, kind in PAIRS if name == filter)
    if takes(filter, [feature]):
        if feature is not Feature.EXPORT:  # The rules compile and run those.
            trace(filter, kind, VERBS[feature])
        return
    with pytest.raises((TypeError, ValueError), match=filter):
        if feature is Feature.EXPORT:  # It writes files, and so cannot be traced.
            _export(Case(filter, kind, "float64").filter(), None, None, None, KEY)
        else:
            trace(filter, kind, VERBS[feature])


def manuals_table():
    lines = ["| For | These filters |", "|---|---|"]
    for feature in Feature:
        others = [x for x in capabilities.FILTERS if x not in feature.filters]
        if not others:
            continue
        is_shorter = len(others) < len(feature.filters)
        names = ", ".join(f"`{x}`" for x in (others if is_shorter else feature.filters))
        lines.append(f"| {feature.words} | {'all but ' * is_shorter}{names} |")
    return "\n".join(lines)


def test_the_manual_has_the_table():
    page = Path(__file__).parents[2] / "docs" / "filters.md"
    assert manuals_table() in page.read_text(), f"It should read:\n{manuals_table()}"
