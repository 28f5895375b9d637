"""Noises, limiters and filters combine, or are refused by name."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close, dense_posterior
from tests.models import UNIT, walk

NOISES = {
    "normal": fx.noise.Normal(0.5),
    "Laplace": fx.noise.Laplace(0.5),
    "Student": fx.noise.StudentT(3, 0.5),
    "Cauchy": fx.noise.Cauchy(0.5),
    "mixture": fx.noise.Mixture([0.9, 0.1], [0.3, 3.0]),
    "learned": fx.noise.Learned(0.5),
    "skewed": fx.noise.Custom(lambda z: (z - jnp.exp(z)) / 2),
}
LIMITERS = {
    "none": None,
    "score": fx.limiters.Score(),
    "Huber": fx.limiters.Huber(),
    "spline": fx.limiters.Spline(),
}
LIMITED = {
    "Kalman": fx.Kalman,
    "unscented": fx.UnscentedKalman,
    "two-step": fx.TwoStep,
    "gain": lambda model, limiter: fx.GainFilter(model, 0.1, limiter),
}
OTHERS = {
    "matched": fx.AssumedDensity,
    "iterated": lambda model: fx.IteratedKalman(model, 1, 2),
    "ensemble": lambda model: fx.EnsembleKalman(model, 30),
    "grid": lambda model: fx.Grid(model, -7, 7, 141),
    "particle": lambda model: fx.Particle(model, 200),
}
COMBINATIONS = [
    *itertools.product(NOISES, LIMITED, LIMITERS),
    *itertools.product(NOISES, OTHERS, ["none"]),
]
QUICK, RUN = np.split(np.random.default_rng(0).permutation(len(COMBINATIONS)), [8, 40])[
    :2
]


def build(noise, kind, limiter):
    model = walk(NOISES[noise])
    return (
        OTHERS[kind](model)
        if kind in OTHERS
        else LIMITED[kind](model, limiter=LIMITERS[limiter])
    )


@pytest.mark.slow
def test_every_combination_traces_or_is_refused_by_name():
    refused = set()
    for names in COMBINATIONS:
        try:
            filter = build(*names)
        except ValueError as error:
            assert "Cauchy" in str(error) and "AssumedDensity" in str(error)
            refused.add(names)
        else:
            if names[1] in ("Kalman", "matched"):
                jax.eval_shape(fx.Stepper(filter, key=KEY).init)
    assert refused == {
        ("Cauchy", kind, "none") for kind in (*LIMITED, "iterated", "ensemble")
    }


@pytest.mark.filterwarnings("ignore:.*few particles")
@pytest.mark.parametrize(
    "names",
    [
        pytest.param(
            x, id=" ".join(x), marks=() if k in QUICK else pytest.mark.exhaustive
        )
        for k, x in enumerate(COMBINATIONS)
        if k in (*QUICK, *RUN) or x[0] == "skewed"
        if x[::2] != ("Cauchy", "none") or x[1] in ("matched", "grid", "particle")
    ],
)
def test_each_combination_is_unbiased_and_learns_from_its_readings(names):
    filter, ts = build(*names), np.arange(20.0)
    paths = fx.simulate(filter.model, ts, key=KEY, paths=400)
    errors = np.asarray(fx.run(filter, ts, paths.ys, key=KEY).mean - paths.xs)[..., 0]
    # A fixed gain does not rescale a lopsided score, which leaves a bias of second order.
    slack = 0.1 * (names == ("skewed", "gain", "score"))
    assert abs(errors.mean()) < 4 * errors.mean(1).std() / 20 + slack
    assert np.mean(errors**2) < np.mean(paths.xs**2)


def test_matrices_stacked_over_time():
    rng = np.random.default_rng(0)
    f, h, ys = (
        rng.normal(size=(5, 2, 2)),
        rng.normal(size=(5, 1, 2)),
        rng.normal(size=(5, 1)),
    )
    q, r = rng.uniform(size=(5, 1, 1)) * np.eye(2), rng.uniform(size=(5, 1, 1))
    model = fx.Model(
        fx.Discrete(f, q), fx.Sampled(h, fx.noise.Normal(cov=r)), fx.Gaussian([1, 2], 1.0)
    )
    got = fx.smooth(fx.Kalman(model), range(5), ys)
    exact = dense_posterior(np.array([1, 2]), np.eye(2), f[:-1], q[:-1], h, r, ys)
    for ours, expected in zip(
        (got.mean, got.cov, got.log_likelihood), exact, strict=True
    ):
        close(ours, expected)
    with pytest.raises(ValueError, match="stacks 5 matrices"):
        fx.run(fx.Kalman(model), range(4), ys[:4])


def test_a_built_in_filter_takes_a_plain_covariance():
    class Fading(fx.AbstractFilter):
        inner: fx.AbstractFilter

        def init(self, times, key):
            return self.inner.init(times, key)

        def predict(self, state, step):
            return self.inner.predict(
                fx.State(state.mean, 2 * state.cov.matrix, state.memory), step
            )

        def update(self, state, y, step):
            return self.inner.update(state, y, step)

    model = walk(UNIT, 1.0, 0.0)
    close(
        fx.run(Fading(model, fx.Kalman(model)), range(3), np.zeros(3)).cov,
        np.full((3, 1, 1), 0.5),
    )
