"""The updates that are written out for the usual patterns of gaps."""

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax._driver import sharing
from tests.helpers import close


@pytest.mark.slow
def test_an_update_that_loops_over_the_readings_takes_patterns(patched_source):
    sensor = fx.Sampled([[1.0], [0.5]], fx.noise.Mixture([0.9, 0.1], [0.3, 3.0]))
    model = fx.Model(fx.Discrete(0.9, 0.2), sensor, fx.Gaussian(0.0, 1.0))
    ys = np.random.default_rng(0).normal(size=(12, 2))
    ys[:, 1] = ys[::3, 0] = np.nan
    with fx.engine("xla"):
        expected = fx.run(fx.AssumedDensity(model), range(12), ys).mean
        patched_source.setattr(sharing, "_LONG", 1)
        jax.clear_caches()
        close(fx.run(fx.AssumedDensity(model), range(12), ys).mean, expected)
