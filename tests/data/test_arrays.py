"""Users' gaps, clocks, buffers and long waits."""

import dataclasses
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from tests.helpers import KEY, close, oscillator, scalar
from tests.models import UNIT, walk

CONSTANT = fx.Kalman(
    fx.Model(fx.Discrete(1.0, 0.0), fx.Sampled(1.0, UNIT), fx.Gaussian([0, 0], 1.0))
)
FRAME = pd.DataFrame({name: pd.Series([1, None, 1], dtype="Float64") for name in "ab"})
MASKED = np.ma.masked_equal([[1.0, 1], [-999, -999], [1, 1]], -999)
GAPS = {
    "nullable": FRAME,
    "objects": FRAME.values,
    "frames": [FRAME, FRAME],
    "a row of None": [[1, 1], None, [1, 1]],
    "masked batch": [MASKED, MASKED],
    "masked rows": list(MASKED),
    "masked entries": [list(row) for row in MASKED],
}


@pytest.mark.parametrize("ys", GAPS.values(), ids=GAPS)
def test_every_marker_of_a_gap_at_any_nesting(ys):
    np.testing.assert_allclose(fx.run(CONSTANT, range(3), ys).mean[..., -1, :], 2 / 3)


@pytest.mark.parametrize("gap", [pd.NA, None, np.ma.masked, [pd.NA, None], MASKED[1]])
def test_a_live_filter_knows_the_same_markers(gap):
    close(
        fx.Online(CONSTANT).step(0, [1, 1]).step(1, gap).step(2, [1, 1]).mean, [2 / 3] * 2
    )


@pytest.mark.parametrize("month, day", [(3, 30), (10, 26)])
def test_time_zones_mean_elapsed_time(month, day):
    filter = fx.Kalman(
        fx.Model(fx.SDE(0.0, 1.0), fx.Sampled(1.0, UNIT), fx.Gaussian(0.0, 0.0))
    )
    start = datetime(2025, month, day, 0, 30, tzinfo=UTC)
    ts = [
        (start + timedelta(hours=k)).astimezone(ZoneInfo("Europe/Berlin")) for k in (0, 1)
    ]
    for form in (ts, pd.DatetimeIndex(ts), pd.Series(ts)):
        assert fx.run(filter, form, [None, None]).cov[1, 0, 0] == pytest.approx(3600)
    assert fx.Online(filter).step(ts[0]).step(ts[1]).cov[0, 0] == pytest.approx(3600)


def test_a_missing_input_is_never_invented():
    with pytest.raises(fx.NumericalError, match="inputs"):
        fx.run(fx.GainFilter(walk(), lambda t, x, u: u), [0.0], [1.0], inputs=[np.nan])


def test_no_buffer_of_the_callers_is_kept():
    matrix, buffer = np.ones((1, 1)), np.zeros(1)
    model = fx.Model(
        fx.Discrete(fx.Linear(matrix, 1.0), 0.1),
        fx.Sampled(1.0, UNIT),
        fx.Gaussian(0.0, 1.0),
    )
    online, matrix[:] = fx.Online(fx.Kalman(model)), 5
    for t, buffer[0] in enumerate([1.0, 10, 100, 1000]):
        online = online.step(t, None, buffer)
    assert online.mean[0] == 111


def test_results_cannot_be_assigned_to():
    estimate = fx.run(CONSTANT, [0], [[1, 1]])
    for result in (estimate, fx.Online(CONSTANT).step(0, [1, 1])):
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.mean = jnp.zeros(2)
        with pytest.raises(TypeError):
            result.mean[0] = 0
    with pytest.raises(ValueError, match="read-only"):
        estimate.ts[0] = 1


@pytest.mark.parametrize("verb", [fx.run, fx.smooth])
def test_each_path_may_have_its_own_times(verb):
    filter, rng = fx.Kalman(oscillator(fx.Sampled)), np.random.default_rng(0)
    ts, ys = np.cumsum(rng.uniform(size=(4, 6)), axis=1), rng.normal(size=(4, 6, 2))
    batch = verb(filter, ts, ys)
    close(batch.mean, [verb(filter, *own).mean for own in zip(ts, ys, strict=True)])
    assert len(batch.to_dataframe()) == 24


@pytest.mark.slow
def test_a_long_forecast_under_a_continuous_sensor():
    ts, ys = np.linspace(0, 1, 101), np.full(101, 0.02)
    ours, exact = (
        fx.forecast(fx.ExtendedKalman(scalar(drift=drift)), ts, ys, 4.0)
        for drift in (lambda t, x, u: -x, -1.0)
    )
    close(ours.mean, exact.mean, 0.02)
    close(ours.cov, exact.cov, 1e-3)


def test_forecasts_of_a_discrete_signal_and_its_readings():
    filter = fx.Kalman(walk(fx.noise.Normal(2.0), 0.8, 1.0))
    days, ys = pd.date_range("2024-01-01", periods=12).as_unit("ns"), np.full(12, 5.0)
    now = fx.run(filter, days, ys)
    ahead = fx.forecast(filter, days, ys, days[-1] + pd.Timedelta(days=1))
    close(ahead.reading_mean[0], 0.8 * now.mean[-1])
    close(ahead.reading_cov[0], 0.64 * now.cov[-1] + 1 + 4)
    with pytest.warns(fx.FilterWarning, match="skips about 12"):
        fx.forecast(filter, days, ys, days[-1] + pd.Timedelta(days=12))


def test_a_gap_that_needs_too_many_sub_steps_fails():
    model = scalar(drift=lambda t, x, u: -x, sensor=fx.Sampled)
    ends = fx.simulate(model, [0, 100.0], key=KEY, paths=2000).xs[:, 1]
    assert ends.var() == pytest.approx(0.5, abs=4 * 0.5 * (2 / 2000) ** 0.5)
    with pytest.raises(fx.NumericalError, match="gap is long"):
        fx.simulate(model, [0, 4500.0], key=KEY, paths=2000)
