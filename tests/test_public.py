"""The public surface: its docstrings, its reference pages and its plots."""

import inspect
import pickle
import re
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from matplotlib import pyplot

import filtrax as fx
from tests import public_members
from tests.helpers import KEY, close, scalar


def test_every_public_name_is_documented_and_in_the_reference():
    pages = (Path(__file__).parents[1] / "docs" / "reference").glob("*.md")
    listed = re.findall(
        r"::: filtrax\.(\w+)", "".join(page.read_text() for page in pages)
    )
    assert sorted(listed) == sorted(fx.__all__)
    items = [getattr(fx, name) for name in fx.__all__]
    items += [
        getattr(m, name) for m in items if inspect.ismodule(m) for name in m.__all__
    ]
    assert [item for item in items if not item.__doc__] == []


def test_the_public_members_are_those_listed():
    changed = set(public_members.found()) ^ set(
        public_members.LIST.read_text().splitlines()
    )
    assert not changed, (
        f"These have become public, or are gone: {sorted(changed)}. Give a private member "
        "an underscore. If the change is meant, run `python -m tests.public_members`."
    )


@pytest.mark.slow
def test_plots_draw_the_data_on_the_axes_they_are_given():
    model, ts = scalar(), np.linspace(0, 1, 11)
    path, grid = fx.simulate(model, ts, key=KEY), fx.Grid(model, -4, 4, 81)
    estimate = fx.run(grid, ts, path.ys, extras=True)
    study = fx.monte_carlo(
        model, fx.Kalman(model), ts, paths=50, key=KEY, reference=np.ones(11)
    )
    figure, axes = pyplot.subplots(5)
    huber = {"Huber": fx.limiters.Huber(100.0)}
    drawn = [
        (fx.plot.estimate(estimate, ax=axes[0]), estimate.mean[:, 0]),
        (fx.plot.mse(study, ax=axes[1]), study["Kalman"].mse[:, 0]),
        (
            fx.plot.mse(study, excess=True, ax=axes[2]),
            100 * (study["Kalman"].mse[:, 0] - 1),
        ),
        (
            fx.plot.density(grid, estimate, row=3, ax=axes[3]),
            estimate.extras["density"][3],
        ),
        (
            fx.plot.limiters(huber, model.sensor.noise, ax=axes[4]),
            np.linspace(-20, 20, 801),
        ),
    ]
    for given, (returned, expected) in zip(axes, drawn, strict=True):
        assert returned is given
        close(returned.lines[0].get_ydata(), expected, 1e-6)
    pyplot.close(figure)


@pytest.mark.parametrize("name", fx.problems.names())
def test_a_problem_pickles(name):
    problem = fx.problems.get(name)
    copy = pickle.loads(pickle.dumps(problem))
    parts = [(x.model, dict(x.filters), x.tunable) for x in (problem, copy)]
    assert eqx.tree_equal(*parts)
