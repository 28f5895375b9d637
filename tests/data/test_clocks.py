"""The live filters notice what `run` notices, whatever the type of the times."""

import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import filtrax as fx

pytestmark = pytest.mark.filterwarnings("error")


def walk(drift=0.0):
    sensor = fx.Sampled(1.0, fx.noise.Normal(1.0))
    return fx.ExtendedKalman(fx.Model(fx.SDE(drift, 1.0), sensor, fx.Gaussian(0.0, 1.0)))


@pytest.mark.parametrize("kind", [np.uint8, np.int8, np.uint32, np.uint64])
def test_whole_times_do_not_wrap_round(kind):
    low = np.iinfo(kind).min
    live = fx.Online(walk()).step(kind(low)).step(kind(low + 200))
    assert live.cov[0, 0] == pytest.approx(201)
    with pytest.raises(ValueError, match="came after"):
        live.step(kind(low + 199))


def test_timestamps_in_float32():
    live = fx.Online(walk()).step(np.float32(86_000))
    with pytest.warns(fx.FilterWarning, match="t is in float32"):
        live.step(np.float32(86_000.01))
    assert live.step(np.float32(86_001)).cov[0, 0] == pytest.approx(2)


@pytest.mark.slow
def test_a_model_that_reads_a_rounded_time(float32):
    live = fx.Online(walk(lambda t, x, u: jnp.sin(t) + 0 * x)).step(1.7e9)
    with pytest.warns(fx.FilterWarning, match="depends on t"):
        live.step(1.7e9 + 1)
    assert fx.Online(walk()).step(1.7e9).step(1.7e9 + 1).cov[0, 0] == pytest.approx(2)


def test_inputs_that_are_ignored_or_too_large(float32):
    with pytest.warns(fx.FilterWarning, match="inputs are ignored"):
        fx.Stepper(walk(), u=0.0)
    pushed = walk(lambda t, x, u: u + 0 * x)
    with pytest.raises(ValueError, match="too large"):
        fx.Online(pushed).step(0, u=0).step(1, u=2**40)
    stepper = fx.Stepper(pushed, u=0)
    with pytest.raises(ValueError, match="too large"):
        stepper.step(stepper.init(), 0.0, None, 2**40)


@pytest.mark.parametrize(
    "dt", [datetime.timedelta(seconds=3), np.timedelta64(3000, "ms"), pd.Timedelta("3s")]
)
def test_a_stepper_takes_a_duration(dt):
    stepper = fx.Stepper(walk())
    assert stepper.step(stepper.init(), dt, None).cov[0, 0] == pytest.approx(4)


@pytest.mark.parametrize("box", [lambda x: x, pd.Series])
def test_zoned_dates_across_a_change_of_clocks(box):
    ts = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Paris")
    variances = fx.run(walk(), box(ts), np.full(4, np.nan)).cov[:, 0, 0]
    np.testing.assert_allclose(variances, 1 + 3600 * np.arange(4))
