"""A right filter passes at the stated rate, and each kind of fault gets its remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close, oscillator
from tests.models import walk

TS = np.arange(400.0)


def each(estimate):
    arrays = jax.tree.map(np.asarray, estimate)
    for k in range(len(estimate.mean)):
        yield jax.tree.map(lambda x, k=k: x[k] if x is not arrays.ts else x, arrays)


@pytest.mark.slow
def test_a_right_filter_passes_95_times_in_100():
    model, ts = oscillator(fx.Sampled), 0.3 * TS[:150]
    ys = np.array(fx.simulate(model, ts, key=KEY, paths=600).ys)
    ys[np.random.default_rng(0).random(ys.shape) < [0.1, 0.6]] = np.nan
    estimate = fx.run(fx.Kalman(model), ts, ys)
    share = np.mean([fx.diagnose(one).passed for one in each(estimate)])
    assert abs(share - 0.955) < 3 * np.sqrt(0.05 * 0.95 / 600)
    pooled = fx.diagnose(estimate)
    assert pooled.passed and pooled.autocorrelation.shape == (10, 2)
    close(pooled.mean_nis, np.mean(estimate.nis[estimate.seen.any(-1)]))


@pytest.mark.parametrize(
    "world, shift, failed, advice",
    [
        (walk(cov=2.0), 0, "whiteness", "correlated: raise the process noise"),
        (walk(cov=1e-4, decay=0.0), 0, "whiteness", "lower the process noise"),
        (
            walk(fx.noise.Normal(0.6), cov=0.07),
            0,
            "size",
            "smaller than the filter expects",
        ),
        (walk(), 1.5, "bias", "bias in depth"),
        (walk(fx.noise.StudentT(2.5, 0.5)), 0, "tails", "outliers"),
    ],
)
def test_each_fault_gets_its_remedy(world, shift, failed, advice):
    ys = fx.simulate(world, TS, key=KEY, paths=5).ys + shift
    report = fx.diagnose(fx.run(fx.Kalman(walk()), TS, ys), names=["depth"])
    assert failed in report.failed and advice in repr(report)
    assert not report.to_dataframe().passed[failed]


def test_the_correlations_are_those_of_the_standardised_innovations():
    ys = np.sin(TS / 3)
    estimate = fx.run(fx.Kalman(walk()), TS, ys, extras=True)
    z = np.ravel(estimate.innovation / jnp.sqrt(estimate.reading_cov[:, 0]))
    expected = [np.mean(z[k:] * z[:-k]) / np.mean(z**2) for k in (1, 2, 3)]
    close(fx.diagnose(estimate, lags=3).autocorrelation[:, 0], expected)


def test_a_failed_run_is_not_diagnosed():
    estimate = fx.run(fx.Kalman(walk()), TS, np.where(TS == 7, np.inf, 0), throw=False)
    with pytest.raises(fx.NumericalError, match="row 7"):
        fx.diagnose(estimate)
