"""Building a model and printing a result leave XLA alone, and keep JAX's types."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._checks.arguments import as_array
from tests.helpers import KEY


@contextlib.contextmanager
def compiling():
    """Yields a list that gains an entry for each program that XLA compiles."""
    programs = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            programs.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield programs
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_count_sees_a_program():
    with compiling() as programs:
        jax.jit(lambda x: x + 1)(np.ones(3))
    assert len(programs) == 1


def test_building_from_arrays_compiles_nothing():
    n = 13  # A size for which no other test has left programs behind.
    with compiling() as programs:
        signal = fx.Discrete(fx.Linear(np.eye(n), [1] * n), np.eye(n))
        prior = fx.Gaussian(np.zeros(n), [np.inf] + [1] * (n - 1))
        for noise in (
            fx.noise.Normal(cov=np.eye(n)),
            fx.noise.Mixture([0.9, 0.1], np.ones((n, 2))),
            fx.noise.StudentT([3] * n, [1] * n),
            fx.noise.Learned([1] * n),
        ):
            fx.ExtendedKalman(fx.Model(signal, fx.Sampled(np.eye(n), noise), prior))
    assert not programs


def test_showing_results_compiles_nothing():
    sensor = fx.Sampled(1.0, fx.noise.Normal(0.5))
    model = fx.Model(fx.Discrete(0.9, 0.1), sensor, fx.Gaussian(0.0, 1.0))
    ts = np.arange(23.0)
    filters = {"a": fx.Kalman(model), "b": fx.Kalman(model, steady=True)}
    estimate = fx.run(filters["a"], ts, np.cos(ts))
    study = fx.monte_carlo(model, filters, ts, paths=37, key=KEY, per_path=True)
    with compiling() as programs:
        for result in (estimate, study):
            repr(result), result._repr_html_(), result.to_dataframe()
        std = estimate.std
        low, _ = study.compare("b", "a", over_time=True).interval
    assert not programs
    assert isinstance(std, jax.Array) and isinstance(low, jax.Array)
    np.testing.assert_allclose(std[:, 0] ** 2, estimate.cov[:, 0, 0], 1e-6)


@pytest.mark.parametrize("wide", [False, True])
def test_an_argument_has_the_type_that_jax_gives_it(wide):
    with jax.enable_x64(wide):
        values = [1.5, [1.5, 2], np.float32(2), np.ones(2), [np.float32(1), 2.0]]
        for value in [*values, jnp.ones(2, jnp.float32), jnp.asarray(1.5)]:
            assert jax.typeof(as_array(value, "x")) == jax.typeof(jnp.asarray(value))


@pytest.mark.parametrize("cov", [0.5, [0.5, 2.0], [[2.0, 1.0], [1.0, 2.0]]])
def test_a_prior_is_the_same_when_traced(cov):
    plain = fx.Gaussian([1.0, 2.0], cov)
    traced = jax.jit(lambda cov: fx.Gaussian([1.0, 2.0], cov))(jnp.asarray(cov))
    assert jax.typeof(plain.cov) == jax.typeof(traced.cov)
    np.testing.assert_array_equal(plain.cov, traced.cov)
