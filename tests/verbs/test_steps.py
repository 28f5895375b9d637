"""A filter that is stepped by hand sees numbers, and gives what `run` does."""

import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import close
from tests.models import walk

TS = [0.0, 1.0, 1.0, 3.0]


class Branching(fx.AbstractFilter):
    """Its `if` could not be traced."""

    def init(self, times, key):
        return fx.State(self.model.prior.mean)

    def predict(self, state, step):
        return fx.State(state.mean + float(step.dt))

    def update(self, state, y, step):
        return fx.State(jnp.maximum(y, state.mean)) if step.seen[0] else state


def test_methods_are_called_on_numbers():
    model = walk()
    rows = fx.steps(Branching(model), TS, [5.0, np.nan, 7.0, 2.0])
    close([row.updated.mean[0] for row in rows], [5, 6, 7, 9], 1e-12)


def test_the_rows_are_those_of_run():
    filter = fx.Kalman(walk())
    ys = [0.5, np.nan, 1.0, -1.0]
    rows = list(fx.steps(filter, TS, ys))
    whole = fx.run(filter, TS, ys)
    close([row.updated.mean for row in rows], whole.mean, 1e-12)
    close([row.notes.nis for row in rows], whole.nis, 1e-12)


def test_the_row_that_fails_is_given_before_the_error():
    rows = fx.steps(Branching(walk()), TS, [np.inf, 0, 0, 0])
    assert np.isinf(next(rows).y[0])
    with pytest.raises(ValueError, match="row 0"):
        next(rows)
