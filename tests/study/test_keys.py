"""The same key gives the same study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close, scalar
from tests.models import walk

pytestmark = pytest.mark.filterwarnings("ignore::filtrax.FilterWarning")


@pytest.mark.slow
def test_across_precisions():
    def draw():
        model = scalar(drift=lambda t, x, u: -0.1 * x + jnp.sin(6 * t), sensor=fx.Sampled)
        return np.asarray(fx.simulate(model, np.arange(6.0), key=KEY).xs)

    with jax.enable_x64(False):
        narrow = draw()
    assert narrow.dtype == np.float32
    close(narrow, draw(), 1e-4)


@pytest.mark.slow
def test_across_key_types_blocks_threads_and_settings(monkeypatch):
    filters = {"particle": fx.Particle(walk(), 8)}

    def score(key=KEY, **options):
        return fx.monte_carlo(walk(), filters, range(4), paths=16, key=key, **options)[
            "particle"
        ].mse

    expected = score()
    close(score(jax.random.key(0, impl="rbg"), block_size=2), expected)
    close(score(jax.random.PRNGKey(0)), expected)
    with jax.threefry_partitionable(False):
        for threads in "12":
            monkeypatch.setenv("FILTRAX_THREADS", threads)
            close(score(), expected)
