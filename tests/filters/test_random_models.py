"""Seeded random models, against answers that share no code with the filters."""

from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close

N, M, ROWS = 3, 2, 6
HUGE = Fraction(10) ** 80  # Stands for infinity.


def exactly(x):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(x, float))


def joint_solve(f, g, h, r, mean, variances, ts, ys):
    """Condition one Gaussian over all states and readings, in exact arithmetic."""
    f, g, h, r, mean = map(exactly, (f, g, h, r, mean))
    draws = np.split(exactly(np.eye(N + ROWS * (N + M))), np.cumsum([N] + [N, M] * ROWS))
    x, states, readings = np.c_[mean, draws[0]], [], []
    for k in range(ROWS):
        if k and ts[k] > ts[k - 1]:
            x = f @ x + np.c_[0 * mean, g @ draws[1 + 2 * k]]
        states.append(x)
        readings.append(h @ x + np.c_[0 * h[:, 0], r @ draws[2 + 2 * k]])
    whole = np.concatenate(states + readings)
    weights = [HUGE if v == np.inf else Fraction(v) for v in variances] + [1] * (
        ROWS * (N + M)
    )
    mean, cov = whole[:, 0], whole[:, 1:] * np.array(weights, object) @ whole[:, 1:].T
    filtered, likelihood = [], 0.0

    def state(k):
        own = slice(k * N, (k + 1) * N)
        return mean[own].astype(float), cov[own, own].astype(float)

    for k, j in np.ndindex(ROWS, M):
        i = ROWS * N + k * M + j
        if not np.isnan(ys[k, j]) and (s := cov[i, i]):
            miss = Fraction(ys[k, j]) - mean[i]
            mean, cov = mean + cov[i] * miss / s, cov - np.outer(cov[i], cov[i]) / s
            likelihood -= (
                np.log(2 * np.pi * float(s / HUGE if s > 1e45 else s))
                + float(miss**2 / s)
            ) / 2
        if j == M - 1:
            filtered.append(state(k))
    return filtered, [state(k) for k in range(ROWS)], likelihood


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.slow
def test_linear_models(seed, diffuse):
    rng = np.random.default_rng(seed)

    def sparse(*shape):  # In eighths, so that a singular product is exactly singular.
        return rng.integers(-8, 9, shape) / 8 * (rng.uniform(size=shape[-1]) < 0.6)

    f, g, h, r = (
        np.eye(N) + sparse(N, N) / 2,
        sparse(N, N),
        rng.integers(-8, 9, (M, N)) / 8,
        sparse(M, M),
    )
    mean, roots = sparse(N), np.abs(sparse(N))
    ts = np.cumsum(rng.uniform(size=ROWS) < 0.8).astype(float)
    x, ys = mean + roots * sparse(N), np.empty((ROWS, M))
    for k in range(ROWS):
        x = f @ x + g @ sparse(N) if k and ts[k] > ts[k - 1] else x
        ys[k] = np.where(rng.uniform(size=M) < 0.2, np.nan, h @ x + r @ sparse(M))
    variances = np.where(diffuse & (np.arange(N) < 2), np.inf, roots**2)

    a, b = (2.0 ** rng.integers(-20, 21, size) for size in (N, M))  # The units.
    f, g, h, r = a[:, None] * f / a, a[:, None] * g, b[:, None] * h / a, b[:, None] * r
    mean, variances, ys = a * mean, a**2 * variances, b * ys
    *exact, likelihood = joint_solve(f, g, h, r, mean, variances, ts, ys)
    model = fx.Model(
        fx.Discrete(f, g @ g.T),
        fx.Sampled(h, fx.noise.Normal(cov=r @ r.T)),
        fx.Gaussian(mean, variances),
    )
    for verb, rows in zip((fx.run, fx.smooth), exact, strict=True):
        got, (means, covs) = (
            verb(fx.Kalman(model), ts, ys),
            map(np.array, zip(*rows, strict=True)),
        )
        known = np.diagonal(covs, 0, 1, 2) / a**2 < 1e10
        both = known[:, :, None] & known[:, None]
        np.testing.assert_array_equal(np.isfinite(got.std), known)
        np.testing.assert_allclose((got.mean / a)[known], (means / a)[known], 1e-6, 1e-6)
        np.testing.assert_allclose(
            (got.cov / np.outer(a, a))[both], (covs / np.outer(a, a))[both], 1e-6, 1e-6
        )
        assert got.log_likelihood == pytest.approx(likelihood, abs=1e-5)


class Bent(eqx.Module):
    slope: jax.Array
    bend: jax.Array

    def __call__(self, t, x, u):
        return self.slope * x + self.bend * jnp.tanh(x)


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_every_lower_bound_is_at_most_the_grids_error(seed):
    rng, ts = np.random.default_rng(seed), np.linspace(0, 1, 51)
    (a, c), (b, d), (sigma, rho) = rng.uniform(
        [[-2, 1], [-1, 0], [0.5, 0.3]], [[-0.5, 2], [1.5, 1], [1, 1]]
    )
    drift, sensor = (Bent(jnp.asarray(x), jnp.asarray(y)) for x, y in ((a, b), (c, d)))
    model = fx.Model(
        fx.SDE(drift, sigma),
        fx.Continuous(sensor, fx.noise.Normal(rho)),
        fx.Gaussian(0.3, 0.4),
    )
    cone = fx.Cone((a + min(b, 0), a + max(b, 0)), (c, c + d))
    score = fx.monte_carlo(model, fx.Grid(model, -6, 6, 161), ts, paths=500, key=KEY)[
        "Grid"
    ]
    for bound in (
        fx.bounds.cone(model, cone, ts, sharp=True).lower,
        fx.bounds.bobrovsky_zakai(model, ts),
        fx.bounds.information(model, ts),
    ):
        assert (
            0.5 * score.mean_mse < np.mean(bound) < score.mean_mse + 3 * score.mean_stderr
        )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_on_a_linear_model_the_grid_is_kalman(seed):
    rng = np.random.default_rng(seed)
    a, c, q, r = rng.uniform([-1, 0.3, 0.1, 0.3], [1, 2, 1, 2])
    model = fx.Model(
        fx.Discrete(a, q),
        fx.Sampled(c, fx.noise.Normal(r)),
        fx.Gaussian(rng.normal(), 0.5),
    )
    ts = np.arange(10.0)
    ys = fx.simulate(model, ts, key=jax.random.key(seed)).ys
    grid, exact = (
        fx.run(f, ts, ys) for f in (fx.Grid(model, -10, 10, 501), fx.Kalman(model))
    )
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(grid, name), getattr(exact, name), 2e-3)
