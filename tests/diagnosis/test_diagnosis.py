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


def pair(noise, function=None, prior=1.0):
    sensor = fx.Sampled(np.eye(2) if function is None else function, noise)
    return fx.Model(fx.Discrete(0.9, 0.05), sensor, fx.Gaussian([0, 0], prior))


def in_clutter(scale=1.0):
    radar = fx.Sampled(1.0, fx.noise.Normal(scale), detection=0.9)
    sensor = fx.Cluttered(radar, 1.0, (-50, 50))
    return fx.Model(fx.Discrete(0.95, 0.1), sensor, fx.Gaussian(0.0, 1.0))


def mixed(gps=1.0, wheel=0.5):
    sensors = fx.Sensors(
        gps=fx.Sampled([1, 0], fx.noise.Normal(gps)),
        wheel=fx.Sampled([0, 1], fx.noise.Cauchy(wheel)),
    )
    return fx.Model(fx.Discrete(0.9, 0.05), sensors, fx.Gaussian([0, 0], 1.0))


def diagnosed(world, filter):
    ys = fx.simulate(world, TS, key=KEY, paths=100).ys
    return [fx.diagnose(one) for one in each(fx.run(filter, TS, ys))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, model",
    [
        (fx.Kalman, lambda: walk(fx.noise.Mixture([0.95, 0.05], [0.5, 20.0]))),
        (fx.Kalman, lambda: pair(fx.noise.Normal([0, 0, 1]), [[1, 0], [2, 0], [0, 1]])),
        (lambda model: fx.Kalman(model, gate=0.95), lambda: pair(fx.noise.Normal())),
        (fx.Kalman, in_clutter),
        pytest.param(fx.AssumedDensity, mixed, marks=pytest.mark.exhaustive),
    ],
)
def test_a_right_filter_of_any_kind_seldom_fails(kind, model):
    share = np.mean([not x.passed for x in diagnosed(model(), kind(model()))])
    assert share < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    "world, filter, cause",
    [
        (
            lambda: pair(fx.noise.Normal([1, 1])),
            lambda: fx.Kalman(pair(fx.noise.Normal([0.75, 2.1]))),
            "variance of reading",
        ),
        (lambda: in_clutter(3.0), lambda: fx.Kalman(in_clutter()), "times"),
        (lambda: mixed(wheel=3.0), lambda: fx.AssumedDensity(mixed()), "size of wheel"),
        (lambda: mixed(gps=1.5), lambda: fx.AssumedDensity(mixed()), "variance of gps"),
    ],
)
def test_a_wrong_noise_is_traced_to_its_reading(world, filter, cause):
    found = diagnosed(world(), filter())
    assert np.mean(["size" in x.failed and cause in repr(x) for x in found]) > 0.9


@pytest.mark.parametrize("offset", [8.0, 1e5])
def test_a_prior_that_misses_is_blamed_and_the_noises_are_not(offset):
    model = walk(decay=1.0)
    ys = fx.simulate(model, TS, key=KEY, paths=5).ys + offset
    report = fx.diagnose(fx.run(fx.Kalman(model), TS, ys))
    assert report.failed == ["prior"] and "move its mean" in repr(report)


@pytest.mark.slow
def test_many_short_tracks_with_a_vague_prior_pass():
    lengths = np.random.default_rng(0).integers(5, 30, 200)
    ys = np.asarray(fx.simulate(pair(fx.noise.Normal()), TS[:30], key=KEY, paths=200).ys)
    tracks = fx.Tracks(
        [TS[:n] for n in lengths], [y[:n] for y, n in zip(ys, lengths, strict=True)]
    )
    report = fx.diagnose(fx.run(fx.Kalman(pair(fx.noise.Normal(), prior=1e6)), tracks))
    assert report.passed and report.readings == 2 * lengths.sum()
    assert (
        "size"
        in fx.diagnose(
            fx.run(fx.Kalman(pair(fx.noise.Normal(0.8), prior=1e6)), tracks)
        ).failed
    )


@pytest.mark.slow
def test_a_quaternion_has_three_degrees_of_freedom_once_it_is_normalised():
    model = fx.Model(
        fx.Discrete(lambda t, x, u: x, 1e-4),
        fx.Sampled(lambda t, x, u: x, fx.noise.Normal(0.05), quaternions=0),
        fx.Gaussian([1.0, 0, 0, 0], np.full(3, 0.01)),
        space=fx.spaces.Rotation(),
    )
    ys = np.asarray(fx.simulate(model, TS, key=KEY, paths=4).ys)
    unit = ys / np.linalg.norm(ys, axis=-1, keepdims=True)
    for own, freedoms in ((ys, 4), (unit, 3)):
        report = fx.diagnose(fx.run(fx.ExtendedKalman(model), TS, own))
        assert report.passed and abs(report.mean_nis - freedoms) < 0.25
