"""`fit` reaches the maximum, and says so only there."""

import numpy as np
import pytest
import scipy.optimize

import filtrax as fx
from filtrax._learning.fit.noisy import noisy_peak
from tests.helpers import KEY, close
from tests.models import walk

RNG = np.random.default_rng(0)
TS, YS = np.arange(100.0), np.cumsum(RNG.normal(size=100)) + 3 * RNG.normal(size=100)


def exact(scales):
    """Minus the diffuse log-likelihood, from the readings' differences."""
    q, r = np.square(scales)
    cov = (q + 2 * r) * np.eye(99) - r * (np.eye(99, k=1) + np.eye(99, k=-1))
    steps = np.diff(YS)
    return (
        100 * np.log(2 * np.pi)
        + np.linalg.slogdet(cov)[1]
        + steps @ np.linalg.solve(cov, steps)
    ) / 2


BEST = scipy.optimize.minimize(exact, [1, 3], method="Nelder-Mead", tol=1e-9)


def level(q, r, dtype="f8"):
    q, r, zero = (np.asarray(x, dtype) for x in (q, r, 0))
    return fx.Kalman(
        fx.Model(
            fx.SDE(0.0, q), fx.Sampled(1.0, fx.noise.Normal(r)), fx.Gaussian(zero, np.inf)
        )
    )


def scales(f):
    return f.model.signal.diffusion, f.model.sensor.noise.scale


@pytest.mark.parametrize("unit, dtype", [(1, "f8"), (1e6, "f4"), (1e-6, "f8")])
@pytest.mark.parametrize("start", [(1e-4, 3), (1e4, 3e-4), (1e-4, 3e4), (1, 3e-4)])
@pytest.mark.slow
def test_from_far_off_in_any_units(start, unit, dtype):
    fitted = fx.fit(
        level(*(unit * np.array(start)), dtype),
        TS,
        (unit * YS).astype(dtype),
        where=scales,
    )
    assert fitted.converged
    close(np.array(scales(fitted.filter)) / unit, BEST.x, 2e-3)
    assert fitted.log_likelihood == pytest.approx(-BEST.fun - 99 * np.log(unit), abs=1e-3)


def test_standard_errors_and_aic():
    fitted, steps = fx.fit(level(1, 1), TS, YS, where=scales), 1e-3 * np.eye(2)
    hessian = [
        [
            sum(a * b * exact(BEST.x + a * h + b * k) for a in (1, -1) for b in (1, -1))
            / 4e-6
            for h in steps
        ]
        for k in steps
    ]
    close(fitted.stderr, np.sqrt(np.diag(np.linalg.inv(hessian))), 1e-3)
    assert fitted.aic == pytest.approx(2 * BEST.fun + 6)


def test_stopping_short_is_not_convergence():
    with pytest.warns(fx.FilterWarning, match="short of a maximum"):
        assert not fx.fit(level(1e-3, 100), TS, YS, where=scales, steps=2).converged


@pytest.mark.slow
def test_one_entry_of_a_matrix():
    sensor = fx.Sampled([[1.0], [0.1]], fx.noise.Normal(1.0))
    start = fx.Kalman(fx.Model(fx.Discrete(1.0, 1.0), sensor, fx.Gaussian(0.0, 1.0)))
    fitted = fx.fit(
        start, TS, np.c_[YS, YS / 2], where=lambda f: f.model.sensor.function[1, 0]
    )
    assert fitted.filter.model.sensor.function[0, 0] == 1
    assert fitted.filter.model.sensor.function[1, 0] == pytest.approx(0.5, abs=0.1)
    assert np.shape(fitted.stderr) == () and fitted.parameters == 1


def local_level(q=0.5, r=1.0):
    sensor = fx.Sampled(1.0, fx.noise.Normal(cov=r))
    return fx.Kalman(fx.Model(fx.Discrete(1.0, q), sensor, fx.Gaussian(0.0, np.inf)))


def variances(f):
    return f.model.signal.cov, f.model.sensor.noise.cov


def profile(ys, which, value):
    """Minus the log-likelihood at one variance, with the other at its best."""
    bands, axes = np.linalg.eigh(2 * np.eye(99) - np.eye(99, k=1) - np.eye(99, k=-1))
    powers = (np.diff(ys) @ axes) ** 2

    def cost(other):
        q, r = (value, other) if which == 0 else (other, value)
        return np.sum(np.log(q + r * bands) + powers / (q + r * bands)) / 2

    return scipy.optimize.minimize_scalar(cost, bounds=(1e-9, 10)).fun


@pytest.mark.parametrize("which, seed", [(0, 3), (1, 4)])
@pytest.mark.slow
def test_the_error_of_a_variance_at_zero_spans_its_profile(which, seed):
    noise = np.random.default_rng(seed).normal(size=100)
    # Steps that resemble their neighbours leave no room for reading noise.
    ys = np.cumsum(noise + 0.2 * np.roll(noise, 1)) if which else noise
    fitted = fx.fit(local_level(), TS, ys, where=variances)
    assert variances(fitted.filter)[which] < 1e-5
    end = scipy.optimize.brentq(
        lambda x: profile(ys, which, x) - profile(ys, which, 0) - 1.92, 0, 3
    )
    assert 1.96 * fitted.stderr[which] == pytest.approx(end, rel=0.1)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_errors_cover_a_variance_that_is_nearly_zero():
    rng, truth, hits = np.random.default_rng(2), np.array([0.002, 1.0]), []
    for _ in range(30):
        steps, noise = np.sqrt(truth)[:, None] * rng.normal(size=(2, 100))
        fitted = fx.fit(local_level(), TS, np.cumsum(steps) + noise, where=variances)
        miss = np.abs(np.array(variances(fitted.filter)) - truth)
        hits.append(miss < 1.96 * np.array(fitted.stderr))
    assert np.all(np.sum(hits, axis=0) >= 26)  # The curvature alone covers 60%.


@pytest.mark.exhaustive
def test_a_covariance_beside_variances_at_zero_is_as_unsure_as_they_are():
    ys = np.random.default_rng(1).normal(size=(100, 2))
    signal, sensor = fx.Discrete(1.0, np.eye(2)), fx.Sampled(1.0, fx.noise.Normal(1.0))
    start = fx.Kalman(fx.Model(signal, sensor, fx.Gaussian([0, 0], 100.0)))
    fitted = fx.fit(start, TS, ys, where=lambda f: f.model.signal.cov)
    assert np.abs(fitted.filter.model.signal.cov).max() < 1e-6
    assert fitted.stderr[0, 1] > fitted.stderr.diagonal().min() / 3 > 1e-4


@pytest.mark.slow
def test_a_particle_filter_ends_at_the_peak_of_the_exact_likelihood():
    ts = np.arange(80.0)
    ys = fx.simulate(walk(decay=0.8, cov=1.0), ts, key=KEY).ys
    start = walk(decay=0.3, cov=3.0)

    def where(f):
        return f.model.signal.transition, f.model.signal.cov

    exact = fx.fit(fx.Kalman(start), ts, ys, where=where)
    rough = fx.fit(fx.Particle(start, 300), ts, ys, where=where, key=KEY)
    reached = fx.log_likelihood(fx.Kalman(rough.filter.model), ts, ys)
    assert rough.converged and exact.log_likelihood - reached < 0.2
    np.testing.assert_allclose(np.hstack(rough.stderr), np.hstack(exact.stderr), 0.3)


@pytest.mark.parametrize(
    ("noise", "is_found"), [(0.0, True), (1.0, True), (100.0, False)]
)
def test_a_noisy_peak_in_a_narrow_valley_is_found_or_not_claimed(noise, is_found):
    draws = np.random.default_rng(1)

    def loss(x):
        return 3000 * (x[0] - x[1] - 0.2) ** 2 + 5 * (x[0] + x[1] - 3) ** 2

    peak = noisy_peak(lambda x: loss(x) + noise * draws.normal(), np.zeros(2, bool), 30)
    assert peak.converged == is_found
    assert not is_found or loss(peak.point) < 0.1
