"""A gate turns far readings into gaps, by every route."""

import subprocess

import jax
import numpy as np
import pytest
import scipy.stats

import filtrax as fx
from tests.export.test_c import tool
from tests.helpers import KEY, close, oscillator

MODEL = oscillator(fx.Sampled)
TS = np.arange(40.0) / 4
YS = np.array(fx.simulate(MODEL, TS, key=KEY).ys)
YS[7, 0] += 50
YS[20] = np.nan, -40
YS[30, 1] = np.nan
GLITCHES = np.isin(np.arange(40), [7, 20])[:, None] & ~np.isnan(YS)
CLEAN = np.where(GLITCHES, np.nan, YS)


def bank(model, **options):
    filters = [fx.Kalman(model, **options), fx.UnscentedKalman(model, **options)]
    return fx.InteractingModels(filters, [[0.9, 0.1], [0.2, 0.8]])


def iterated(model, **options):
    return fx.IteratedKalman(model, 2, 3, **options)


@pytest.mark.parametrize(
    "make",
    [fx.Kalman]
    + [
        pytest.param(make, marks=pytest.mark.slow)
        for make in (fx.TwoStep, fx.AssumedDensity, iterated, bank)
    ],
)
def test_a_rejected_reading_is_a_gap(make):
    found = fx.smooth(make(MODEL, gate=0.9999), TS, YS)
    expected = fx.smooth(make(MODEL), TS, CLEAN)
    np.testing.assert_array_equal(found.rejected, GLITCHES)
    np.testing.assert_array_equal(found.seen, expected.seen)
    assert expected.rejected.shape == YS.shape and not expected.rejected.any()
    for name in ("mean", "cov", "nis", "innovation", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("seen", [(True, True), (False, True)])
def test_the_gate_lies_at_the_quantile_for_the_readings_that_came(seen):
    seen = np.array(seen)
    h = np.asarray(MODEL.sensor.function)
    s = (h @ MODEL.prior.cov @ h.T + np.diag([0.3, 0.6]) ** 2)[np.ix_(seen, seen)]
    edge = np.linalg.cholesky(s)[:, 0] * scipy.stats.chi2.ppf(0.99, seen.sum()) ** 0.5
    ys = np.full((2, 1, 2), np.nan)
    ys[:, 0, seen] = (h @ MODEL.prior.mean)[seen] + np.outer([0.999, 1.001], edge)
    rejected = fx.run(fx.Kalman(MODEL, gate=0.99), [0], ys).rejected
    np.testing.assert_array_equal(rejected[:, 0], [[False, False], seen])


@pytest.mark.slow
def test_an_increment_is_gated_as_a_sample():
    model = oscillator(fx.Continuous)
    found = fx.run(fx.Kalman(model, gate=1 - 1e-9), TS, YS / 4)
    np.testing.assert_array_equal(found.rejected, GLITCHES)
    expected = fx.run(fx.Kalman(model), TS, CLEAN / 4)
    close(found.log_likelihood, expected.log_likelihood)


@pytest.mark.slow
def test_a_rejected_reading_reaches_no_gradient():
    def loss(ys, gate):
        return fx.run(fx.Kalman(MODEL, gate=gate), TS, ys).log_likelihood

    close(jax.grad(loss)(YS, 0.9999), jax.grad(loss)(CLEAN, None))


@pytest.mark.slow
def test_a_gate_that_locks_the_sensor_out_warns():
    ys = CLEAN + np.where(TS > 5, 100, 0)[:, None]
    with pytest.warns(fx.FilterWarning, match="gate has rejected"):
        fx.run(fx.Kalman(MODEL, gate=0.9999), TS, ys)


@pytest.mark.slow
def test_live_and_in_c(tmp_path):
    filter = fx.Kalman(MODEL, gate=0.9999)
    online = fx.Online(filter)
    for t, y, glitch in zip(TS, YS, GLITCHES, strict=True):
        online = online.step(t, y)
        np.testing.assert_array_equal(online.rejected, glitch)
    close(online.mean, fx.run(filter, TS, YS).mean[-1])

    fx.export_c(filter, tmp_path)
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include "tracker.h"
        int main(void) {
            tracker_state s; tracker_real y[2] = {0, 0};
            tracker_init(&s);
            for (int k = 0; k < 12; k++, y[0] = 99) {
                tracker_step(&s, 0.1, y, NULL);
                printf("%d %d ", s.rejected[1], s.warnings != 0);
            }
        }""")
    subprocess.check_call([tool("cc"), "main.c", "tracker.c", "-lm"], cwd=tmp_path)
    flags = np.array(subprocess.check_output(tmp_path / "a.out").split(), int)
    np.testing.assert_array_equal(flags.reshape(12, 2), np.arange(12)[:, None] > [0, 9])


def test_what_a_gate_cannot_do_is_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        fx.Kalman(MODEL, gate=9.21)
    gated = fx.Kalman(MODEL, gate=0.999)
    with pytest.raises(ValueError, match="all of them, or to none"):
        fx.InteractingModels([gated, fx.Kalman(MODEL)], np.eye(2))
    with pytest.raises(ValueError, match="without gate="):
        fx.fit(gated, TS, YS, where=lambda f: f.model.sensor.noise)
    sensor = fx.Cluttered(fx.Sampled([1, 0], fx.noise.Normal(1.0)), 1.0, (-9, 9))
    with pytest.raises(ValueError, match="drop gate="):
        fx.Kalman(fx.Model(MODEL.signal, sensor, MODEL.prior), gate=0.999)
