"""A Gaussian filter says when its linear model has failed it, and is otherwise quiet."""

import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close

TS = np.arange(12.0)


def walk(read, width=0.05, prior=(0.0, 1.0), **options):
    sensor = fx.Sampled(read, fx.noise.Normal(width), **options)
    return fx.Model(fx.Discrete(1.0, 0.01), sensor, fx.Gaussian(*prior))


def grown(t, x, u):
    return jnp.exp(x)


def squared(t, x, u):
    return x**2


def test_a_correction_that_overshoots_warns():
    model = walk(grown, prior=(-3.0, 4.0))
    with pytest.warns(fx.FilterWarning, match="correction went so far"):
        fx.run(fx.ExtendedKalman(model), TS, np.full(12, 0.5))
    fx.run(fx.ExtendedKalman(model), TS, np.full(12, 0.06))


@pytest.mark.slow
def test_the_remedy_works():
    model = walk(grown, prior=(-3.0, 4.0))
    found = fx.run(fx.IteratedKalman(model, window=2), TS, np.full(12, 0.5))
    close(found.mean[-1], np.log(0.5), 0.01)


@pytest.mark.slow
def test_a_study_warns_of_common_overshoots():
    model = walk(grown, prior=(-1.0, 4.0))
    with pytest.warns(fx.FilterWarning) as said:
        fx.monte_carlo(model, fx.ExtendedKalman(model), TS, paths=100, key=KEY)
    assert any("correction went so far" in str(x.message) for x in said)


@pytest.mark.slow
def test_a_bank_excuses_a_model_that_is_ruled_out():
    filters = [fx.ExtendedKalman(walk(grown, prior=(x, 1.0))) for x in (-3.0, -0.7)]
    fx.run(fx.InteractingModels(filters, np.eye(2)), TS, np.full(12, 0.5))
    with pytest.warns(fx.FilterWarning, match="correction went so far"):
        fx.run(filters[0], TS, np.full(12, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter",
    [
        fx.UnscentedKalman(walk(squared)),
        fx.ExtendedKalman(walk(lambda t, x, u: jnp.round(x))),
        fx.ExtendedKalman(walk(0.0, 1.0, scale=lambda t, x, u: jnp.exp(x / 2))),
    ],
    ids=["symmetry", "rounding", "volatility"],
)
def test_a_blind_update_warns(filter):
    with pytest.warns(fx.FilterWarning, match="learned nothing"):
        fx.run(filter, TS, np.ones(12))


@pytest.mark.slow
def test_a_slope_that_passes_through_zero_or_a_sensor_that_is_off_does_not():
    model = walk(lambda t, x, u: u * x**2, 0.5)
    fx.run(fx.ExtendedKalman(model), TS, np.zeros(12), inputs=np.zeros(12))
    drifting = fx.Model(
        fx.Discrete(lambda t, x, u: x + 1, 0.01), model.sensor, model.prior
    )
    fx.run(fx.ExtendedKalman(drifting), TS, TS**2, inputs=np.ones(12))


@pytest.mark.slow
def test_a_live_filter_counts_on_after_it_is_stored(tmp_path):
    filter = fx.ExtendedKalman(walk(squared))
    live = fx.Online(filter)
    for t in TS[:4]:
        live = live.step(t, 1.0)
    fx.save(tmp_path / "live.npz", live)
    with pytest.warns(fx.FilterWarning, match="learned nothing"):
        fx.load(tmp_path / "live.npz", filter).step(4.0, 1.0)
