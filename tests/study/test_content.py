"""A bracket knows its model by what it is, also where no draw would show a change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._driver.setup import model_and_times
from filtrax._study.content import ModelContent


def built(wall=50.0, share=1e-6, shape=jnp.minimum, names=None, ts=(0.0, 1, 2)):
    signal = fx.Discrete(lambda t, x, u: shape(0.9 * x, wall), 0.3)
    sensor = fx.Sampled(1.0, fx.noise.Mixture([1 - share, share], [0.5, 50.0]))
    model = fx.Model(signal, sensor, fx.Gaussian(0.0, 1.0), names=names)
    return (*model_and_times(model, np.array(ts), None), 2)


@pytest.mark.parametrize(
    "change",
    [
        {"wall": 51.0},
        {"share": 2e-6},
        {"shape": jnp.maximum},
        {"ts": (0.0, 1, 3)},
    ],
)
def test_any_change_is_seen(change):
    assert ModelContent.of(*built()).differs_from(*built(**change))


def test_the_same_model_is_known_with_names_and_in_the_other_precision():
    content = ModelContent.of(*built())
    assert not content.differs_from(*built(names=["level"]))
    with jax.enable_x64(False):
        assert not content.differs_from(*built())
