"""Bad input names its cause and its remedy."""

import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, oscillator, scalar

TS, YS = np.linspace(0, 1, 5), np.zeros(5)
NORMAL, PRIOR = fx.noise.Normal(1.0), fx.Gaussian([0.0, 0.0], 1.0)
CURVED = scalar(drift=lambda t, x, u: -x + jnp.tanh(x))


def model(drift=-1.0, diffusion=1.0, sensor=1.0, noise=NORMAL, prior=PRIOR):
    return fx.Model(fx.SDE(drift, diffusion), fx.Sampled(sensor, noise), prior)


def study(world, filter, **options):
    return fx.monte_carlo(world, {"f": filter}, TS, **{"paths": 4, "key": KEY} | options)


VALUE_ERRORS = {
    "positive semi-definite.*L @ L.T": lambda: fx.Gaussian([0, 0], [[1, 2], [2, 1]]),
    "eigenvalue -1e-12": lambda: fx.Gaussian([0, 0], [1e12, -1e-12]),
    "symmetric": lambda: fx.noise.Normal(cov=[[1, 0], [0.5, 1]]),
    "mean has shape": lambda: fx.Gaussian([0, 0], np.eye(3)),
    "must be finite": lambda: fx.Gaussian(np.nan, 1),
    "must be positive": lambda: fx.noise.Cauchy(-1),
    "sum to 1": lambda: fx.noise.Mixture([0.5, 0.6], [1, 2]),
    "drift has shape.*2 columns": lambda: model(drift=np.eye(3)),
    "drift gives 1 components": lambda: model(drift=lambda t, x, u: x[0]),
    "diffusion has shape": lambda: model(diffusion=np.ones((3, 1))),
    "2 readings, but its noise": lambda: model(noise=fx.noise.Normal(np.ones(3))),
    "low = 1 above high = 0.*low, high": lambda: fx.Cone((1, 0), (1, 1)),
    "opposite signs": lambda: fx.Cone((0, 1), (-1, 1)),
    "above high.* at t = 0": lambda: fx.bounds.cone(
        scalar(), fx.Cone((lambda t: 1 + t, -1), (1, 1)), TS
    ),
    "violates the cone.*estimate_cone": lambda: fx.BoundOptimal(
        CURVED, fx.Cone((-1, -0.5), (1, 1))
    ),
    "violates the cone.*sensor": lambda: fx.bounds.cone(
        CURVED, fx.Cone((-1, 0), (2, 3)), TS
    ),
    "one state and one reading": lambda: fx.BoundOptimal(
        oscillator(), fx.Cone((0, 1), (1, 1))
    ),
    "Cauchy noise has no finite variance.*Score": lambda: fx.Kalman(
        scalar(fx.noise.Cauchy())
    ),
    "no finite variance": lambda: fx.GainFilter(scalar(fx.noise.StudentT(2)), 1.0),
    "needs a linear model.*ExtendedKalman": lambda: fx.Kalman(CURVED),
    "not vary with time": lambda: fx.run(
        fx.Kalman(scalar(drift=lambda t, x, u: t * x), steady=True), TS, YS
    ),
    "must not decrease.*Sort": lambda: fx.run(fx.Kalman(scalar()), TS[::-1], YS),
    "needs increasing times": lambda: fx.simulate(scalar(), [0, 1, 1], key=KEY),
    "float32.*merged": lambda: fx.simulate(model(), np.float32(1.7e9 + TS), key=KEY),
    r"shape \(5, 2\).*transposed": lambda: fx.run(
        fx.Kalman(model()), TS, np.zeros((2, 5))
    ),
    "add the last axis": lambda: fx.run(fx.Kalman(scalar()), TS, np.zeros((3, 5))),
    "one row per time": lambda: fx.simulate(model(), TS, key=KEY, inputs=np.zeros(4)),
    r"gain must have shape \(2, 2\)": lambda: fx.run(
        fx.GainFilter(model(), np.ones(3)), TS, np.zeros((5, 2))
    ),
    "Pass key": lambda: fx.run(fx.Particle(scalar(), 10), TS, YS),
    "designed for": lambda: study(model(), fx.Kalman(scalar())),
    "paths must be at least 1": lambda: study(scalar(), fx.Kalman(scalar()), paths=0),
    "reference must be one of": lambda: study(
        scalar(), fx.Kalman(scalar()), reference="g"
    ),
    "0 at x = 0": lambda: study(
        scalar(), fx.StateDependentRiccati(scalar(drift=lambda t, x, u: 1 - x))
    ),
    "GB.*monte_carlo": lambda: fx.simulate(
        scalar(), np.arange(10**5), key=KEY, paths=10**9
    ),
    "GB.*Cubature": lambda: fx.UnscentedKalman(
        model(prior=fx.Gaussian(np.zeros(30), 1)), rule=fx.quadrature.GaussHermite(5)
    ),
    "GB.*Particle": lambda: fx.Grid(model(prior=fx.Gaussian(np.zeros(6), 1)), -1, 1, 100),
    "Every reading is missing": lambda: fx.fit(
        fx.Kalman(scalar()), TS, YS * np.nan, where=lambda f: f.model
    ),
    "future must start": lambda: fx.forecast(fx.Kalman(scalar()), TS, YS, [0.5]),
    "the future too": lambda: fx.forecast(fx.Kalman(scalar()), TS, YS, [2], inputs=YS),
    "came after t = 2": lambda: fx.Online(fx.Kalman(scalar())).step(2).step(1),
    "not an angle": lambda: fx.Continuous(1.0, NORMAL, angles=0),
    "picks nothing": lambda: fx.tune(
        fx.Kalman(scalar()), scalar(), TS, where=lambda f: f.limiter, key=KEY
    ),
}
TYPE_ERRORS = {
    r"f\(t, x, u\)": lambda: fx.simulate(model(drift=lambda x: -x), TS, key=KEY),
    "pass inputs=": lambda: fx.simulate(model(drift=lambda t, x, u: u - x), TS, key=KEY),
    "real and imaginary": lambda: model(sensor=lambda t, x, u: jnp.exp(1j * x)),
    "use jax.numpy": lambda: model(drift=lambda t, x, u: np.sin(x)),
    "jax.random.key": lambda: fx.simulate(model(), TS, key=0),
    "noise must be": lambda: fx.Sampled(1.0, 0.1),
    "the class Score": lambda: fx.Kalman(scalar(), limiter=fx.limiters.Score),
    "must be an fx.Model": lambda: fx.Kalman(PRIOR),
    "a filter such as": lambda: fx.run(scalar(), TS, YS),
    "Use Kalman": lambda: fx.smooth(fx.GainFilter(scalar(), 1.0), TS, YS),
    "numeric columns": lambda: fx.run(fx.Kalman(scalar()), TS, list("abcde")),
    "no likelihood": lambda: fx.fit(
        fx.GainFilter(scalar(), 1.0), TS, YS, where=lambda f: f.gain
    ),
}


@pytest.mark.parametrize("message", VALUE_ERRORS | TYPE_ERRORS)
def test_refused(message):
    with pytest.raises(
        ValueError if message in VALUE_ERRORS else TypeError, match=message
    ):
        (VALUE_ERRORS | TYPE_ERRORS)[message]()


def test_rounding_level_asymmetry_is_accepted():
    cov = fx.Gaussian([0, 0], [[1, 0.5 + 1e-7], [0.5, 1]]).cov
    np.testing.assert_array_equal(cov, cov.T)
