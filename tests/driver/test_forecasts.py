"""Data in one piece, and the rows of `at=`. The rules' test holds every filter to the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import filtrax as fx
from tests.helpers import KEY, close

SENSOR = fx.Sampled([1, 0], fx.noise.Normal(0.5))
PRIOR = fx.Gaussian([0, 1], 1.0)
PUSHED = fx.SDE(fx.Linear([[0, 1], [0, 0]], [[0], [1]]), [0, 0.5])
CART = fx.Kalman(fx.Model(PUSHED, SENSOR, PRIOR))
TS = np.arange(6.0)
YS = np.array([0.2, 0.9, 2.4, np.nan, 3.7, 5.5])
PUSHES = (np.array([0.0, 2.2]), np.array([0.5, -1.0]))
AT = [1.0, 2.5, 2.7, 6.5]


@pytest.mark.parametrize("verb", [fx.run, fx.smooth])
def test_on_a_linear_sde_they_are_rows_without_readings(verb):
    rows = fx.merge({"y": (TS, YS)}, inputs=PUSHES, at=AT)
    found = verb(CART, rows)
    expected = verb(CART, rows.ts, rows.ys, inputs=rows.inputs)
    for name in ("ts", "mean", "cov", "nis", "seen", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name), 1e-10)


@pytest.mark.slow
def test_every_verb_takes_the_rows_on_zoned_dates():
    def dated(ts):
        return pandas.Timestamp("2021-03-28", tz="CET") + pandas.to_timedelta(ts, "s")

    pushes = (dated(PUSHES[0]), PUSHES[1])
    rows = fx.merge({"y": (dated(TS), YS)}, inputs=pushes, at=dated(AT))
    plain = fx.merge({"y": (TS, YS)}, inputs=PUSHES)
    parts = (plain.ts, plain.ys)
    likelihood = fx.log_likelihood(CART, *parts, plain.inputs)
    close(fx.log_likelihood(CART, rows), likelihood, 1e-12)
    close(jax.jit(lambda f: fx.run(f, rows).log_likelihood)(CART), likelihood, 1e-12)
    ahead = fx.forecast(CART, rows, dated([6.5]))
    close(ahead.mean[0], fx.run(CART, rows).mean[-1], 1e-12)
    assert len(list(fx.steps(CART, rows))) == len(plain.ts)
    smoothed = fx.smooth(CART, rows)
    assert smoothed.ts.equals(rows.ts)
    draws = fx.sample(CART, rows, key=KEY, draws=4000)
    assert np.all(np.abs(draws.mean(0) - smoothed.mean) < 4 * smoothed.std / 4000**0.5)


@pytest.mark.slow
def test_smoothing_takes_no_extra_step_or_switch():
    signal = fx.Discrete([[1, 1], [0, 1]], 0.1)
    steps = fx.Kalman(fx.Model(signal, SENSOR, PRIOR))
    rows = fx.merge({"y": (TS, YS)}, at=[1.7, 1.8, 1.9])
    with pytest.warns(fx.FilterWarning, match="period="):
        fx.run(steps, fx.merge({"y": (TS, YS)}, at=[9.0]))
    close(fx.smooth(steps, rows).mean[2:5], [fx.smooth(steps, TS, YS).mean[2]] * 3, 1e-12)
    signals = [fx.SDE([[0, 1], [0, 0]], [0, q]) for q in (0.01, 2.0)]
    filters = [fx.Kalman(fx.Model(signal, SENSOR, PRIOR)) for signal in signals]
    bank = fx.InteractingModels(filters, [[0.9, 0.1], [0.5, 0.5]], [1, 0])
    chances = fx.smooth(bank, rows, extras=True).extras["probabilities"]
    close(chances[2], chances[4], 0.02)


@pytest.mark.slow
def test_discrete_modes_switch_over_the_whole_of_a_split_step():
    filters = [fx.Kalman(fx.Model(fx.Discrete(1.0, q), SENSOR, PRIOR)) for q in (0.1, 2)]
    bank = fx.InteractingModels(filters, None, [1, 0], rates=[[0, 0.5], [0.5, 0]])
    found = fx.smooth(bank, fx.merge({"y": (TS, YS)}, at=[0.01]), extras=True)
    close(found.mean[1], found.mean[2])
    close(found.extras["probabilities"][1], found.extras["probabilities"][2])


@pytest.mark.slow
def test_smoothing_shares_out_an_increment():
    sensor = fx.Continuous(1.0, fx.noise.Normal(0.1))
    filter = fx.Kalman(fx.Model(fx.SDE(0.0, 0.0), sensor, fx.Gaussian(0.0, 100.0)))
    found = fx.smooth(filter, fx.merge({"y": (TS, YS)}, at=AT))
    information = 1 / 100 + 4 / 0.01
    close(found.cov, np.full((10, 1, 1), 1 / information), 1e-10)
    close(found.mean, np.full((10, 1), np.nansum(YS[1:]) / 0.01 / information), 1e-10)


def test_failures_name_their_rows():
    ys = np.where(TS == 4, np.inf, YS)
    rows = fx.merge({"y": (TS, ys)}, inputs=PUSHES, at=AT)
    with pytest.raises(ValueError, match=f"row {rows.index['y'][4]}:"):
        fx.run(CART, rows)
    with pytest.warns(fx.FilterWarning, match="not finite at 1 of the times"):
        found = fx.run(CART, fx.merge({"y": (TS, YS)}, inputs=PUSHES, at=[1e200]))
    assert np.isfinite(found.mean[:-1]).all()
    with pytest.warns(fx.FilterWarning, match="before the first sample"):
        found = fx.run(CART, fx.merge({"y": (TS, YS)}, inputs=PUSHES, at=[-1.0]))
    close(found.mean[1:], fx.run(CART, fx.merge({"y": (TS, YS)}, inputs=PUSHES)).mean)


def test_data_given_twice_or_not_at_all_are_refused():
    rows = fx.merge({"y": (TS, YS)}, inputs=PUSHES)
    with pytest.raises(TypeError, match="own readings"):
        fx.run(CART, rows, rows.ys)
    with pytest.raises(TypeError, match="own inputs"):
        fx.run(CART, rows, inputs=rows.inputs)
    with pytest.raises(TypeError, match="readings are missing"):
        fx.run(CART, TS)


@pytest.mark.parametrize(
    ("steps", "is_close"),
    [
        ([1, 1, 1, 1, 3] * 4, False),  # Trading days.
        ([3, 1, 1, 1, 1] * 4, False),
        ([1] * 8 + [0.5, 0.5, 1], True),
        ([0.3, 0.7] + [1] * 8, True),
        ([1, 0.45, 0.55] * 15, True),  # A fix after every second sample.
    ],
)
def test_close_rows_are_warned_of(steps, is_close, recwarn):
    filter = fx.Kalman(fx.Model(fx.Discrete(1.0, 0.1), SENSOR, PRIOR))
    fx.run(filter, np.cumsum([0, *steps]), np.zeros(len(steps) + 1))
    assert any("much closer" in str(x.message) for x in recwarn) == is_close


def test_a_transition_that_is_told_the_step_is_not_warned_of():
    signal = fx.Discrete(lambda t, x, dt: x + dt * jnp.stack([x[1], 0]), 0.1)
    steps = np.array([1] * 8 + [0.5, 0.5, 1])
    filter = fx.ExtendedKalman(fx.Model(signal, SENSOR, PRIOR))
    fx.run(filter, np.cumsum(steps) - steps, np.zeros(11), inputs=steps)
