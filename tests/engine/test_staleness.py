"""A change to anything that a model's function reads shows in the next result."""

import collections
import dataclasses
import functools
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, close

DECAY = 0.5
GAPS = [np.nan, np.nan]


def model_of(move):
    sensor = fx.Sampled(1.0, fx.noise.Normal(1.0))
    return fx.Model(fx.Discrete(move, 0.1), sensor, fx.Gaussian(1.0, 1.0))


def predicted(filter):
    return float(np.asarray(fx.run(filter, [0, 1], GAPS).mean)[1, 0])


def by_global(t, x, u):
    return DECAY * x


@dataclasses.dataclass
class Settings:
    decay: float = 0.5

    def __call__(self, t, x, u):
        return self.decay * x


def ways_to_read(patch):
    """Each is a function, and a way to change the number that it reads."""
    cell, table, listed, named = 0.5, np.array([0.5]), [0.5], {"a": {"b": 0.5}}
    settings, space, module = (
        Settings(),
        types.SimpleNamespace(a=0.5),
        types.ModuleType("mine"),
    )
    module.decay = 0.5
    recent = collections.deque([0.5])

    def set_cell(value):
        nonlocal cell
        cell = jnp.asarray(value)

    set_global = functools.partial(patch.setitem, globals(), "DECAY")
    set_settings = functools.partial(setattr, settings, "decay")
    return {
        "global": (by_global, set_global),
        "helper": (lambda t, x, u: by_global(t, x, u), set_global),
        "wrapped": (jax.vmap(by_global, (None, 0, None)), set_global),
        "closure": (lambda t, x, u: cell * x, set_cell),
        "array": (lambda t, x, u: table * x, table.fill),
        "list": (lambda t, x, u: listed[0] * x, functools.partial(listed.__setitem__, 0)),
        "dictionary": (
            lambda t, x, u: named["a"]["b"] * x,
            lambda v: named["a"].update(b=v),
        ),
        "namespace": (
            lambda t, x, u: space.a * x,
            functools.partial(setattr, space, "a"),
        ),
        "module": (
            lambda t, x, u: module.decay * x,
            functools.partial(setattr, module, "decay"),
        ),
        "deque": (lambda t, x, u: recent[-1] * x, recent.append),
        "object": (settings, set_settings),
        "method": (settings.__call__, set_settings),
        "partial": (functools.partial(lambda t, x, u, a: a * x, a=table), table.fill),
    }


@pytest.mark.parametrize("name", ways_to_read(pytest.MonkeyPatch()))
def test_a_changed_number_is_seen(name, monkeypatch):
    move, change = ways_to_read(monkeypatch)[name]
    filter = fx.ExtendedKalman(model_of(move))
    assert predicted(filter) == 0.5
    change(0.75)
    assert predicted(filter) == 0.75


@pytest.mark.parametrize("engine", ["auto", "xla"])
@pytest.mark.slow
def test_every_verb_sees_it(engine, monkeypatch):
    def results():
        model = model_of(by_global)
        filter, ts = fx.ExtendedKalman(model), np.arange(3.0)
        with fx.engine(engine):
            return [
                fx.simulate(model, ts, key=KEY).xs,
                fx.Online(filter).step(0.0).step(1.0).mean,
                fx.monte_carlo(model, {"f": filter}, ts, paths=9, key=KEY)["f"].mean_mse,
                fx.bounds.information(model, ts, paths=9, key=KEY),
            ]

    before = results()
    monkeypatch.setitem(globals(), "DECAY", 0.9)
    assert not any(map(np.allclose, before, results()))


def test_a_filters_own_methods_are_watched_too(monkeypatch):
    class Fading(fx.AbstractFilter):
        def init(self, times, key):
            return fx.State(self.model.prior.mean)

        def predict(self, state, step):
            return fx.State(DECAY * state.mean)

        def update(self, state, y, step):
            return state

    filter = Fading(model_of(1.0))
    assert predicted(filter) == 0.5
    monkeypatch.setitem(globals(), "DECAY", 0.25)
    assert predicted(filter) == 0.25


def test_what_a_function_writes_or_never_reads_compiles_nothing(compilations):
    calls, settings = [], types.SimpleNamespace(decay=0.5, history=[])

    def move(t, x, u):
        calls.append(1)
        return settings.decay * x

    filter = fx.ExtendedKalman(model_of(move))
    settings.history.append(predicted(filter))
    compilations.clear()
    assert predicted(filter) == 0.5 and not compilations


def test_a_setting_that_is_kept_in_a_library_is_seen(monkeypatch):
    monkeypatch.setattr(np, "hidden_decay", 0.5, raising=False)
    filter = fx.ExtendedKalman(model_of(lambda t, x, u: np.hidden_decay * x))
    assert predicted(filter) == 0.5
    np.hidden_decay = 0.75
    assert predicted(filter) == 0.75


@pytest.mark.parametrize("shape", [(), (1, 1), (40, 40)])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_an_array_that_was_rounded_to_float32_is_read_again(float32, shape, wrap):
    table = np.full(shape, 0.5)

    def move(t, x, u):
        return wrap(lambda x: jnp.mean(x[0] * table, keepdims=True).ravel())(x)

    filter = fx.ExtendedKalman(model_of(move))
    assert predicted(filter) == 0.5
    table[...] = 0.75
    assert predicted(filter) == 0.75


def test_new_values_in_a_large_table_compile_nothing(compilations):
    table = np.full(5000, 0.5)
    filter = fx.ExtendedKalman(
        model_of(lambda t, x, u: jnp.take(table, t.astype(int)) * x)
    )
    assert predicted(filter) == 0.5
    compilations.clear()
    table[0] = 0.75
    assert predicted(filter) == 0.75 and not compilations


def test_a_changed_derivative_rule_is_seen():
    def variance(slope):
        @jax.custom_jvp
        def same(x):
            return x

        same.defjvp(lambda xs, dxs: (xs[0], slope * dxs[0]))
        filter = fx.ExtendedKalman(model_of(lambda t, x, u: same(x)))
        return fx.run(filter, [0, 1], GAPS).cov[1, 0, 0]

    close(variance(2.0), 4.1)
    close(variance(3.0), 9.1)


def test_a_law_is_watched_although_it_is_handed_closures(monkeypatch):
    class Damped(fx.laws.AbstractLaw):
        def fit(self, target, belief):
            return belief.fit(DECAY * target(belief.mean), jnp.eye(1))

    filter = fx.TwoStep(model_of(lambda t, x, u: x), Damped())
    assert predicted(filter) == 0.5
    monkeypatch.setitem(globals(), "DECAY", 0.25)
    assert predicted(filter) == 0.25


def test_a_function_or_a_class_that_is_defined_again_compiles_nothing(compilations):
    def cell(decay):
        class Decay(eqx.Module):
            rate: jax.Array

            def __call__(self, t, x, u):
                return self.rate * x

        by_class = fx.ExtendedKalman(model_of(Decay(np.asarray(decay))))
        by_function = fx.ExtendedKalman(model_of(lambda t, x, u: jnp.cos(t) * x / 4))
        return predicted(by_class), predicted(by_function)

    assert cell(0.5) == (0.5, 0.25)
    compilations.clear()
    assert cell(0.75) == (0.75, 0.25) and not compilations


def test_a_function_that_may_raise_is_known_again(compilations):
    def filter(message):
        return fx.ExtendedKalman(
            model_of(lambda t, x, u: eqx.error_if(x, t > 5, message))
        )

    assert predicted(filter("late")) == 1
    compilations.clear()
    assert predicted(filter("late")) == 1 and not compilations
    for message in ("late", "overdue"):
        with pytest.raises(eqx.EquinoxRuntimeError, match=message):
            fx.run(filter(message), [6, 7], GAPS)


@pytest.mark.slow
def test_no_tracer_is_kept():
    def likelihood(decay):
        filter = fx.ExtendedKalman(model_of(lambda t, x, u: decay * x))
        return fx.log_likelihood(filter, [0, 1], [np.nan, 2.0])

    with jax.checking_leaks():
        found = jax.jit(likelihood)(0.5)
    close(found, scipy.stats.norm.logpdf(2, 0.5, np.sqrt(1.35)))


def test_a_live_filter_keeps_the_numbers_that_it_began_with():
    class Growth(eqx.Module):
        rate: np.ndarray

        def __call__(self, t, x, u):
            return self.rate * x

    rate = np.array([2])
    live = fx.Online(fx.ExtendedKalman(model_of(Growth(rate)))).step(0.0)
    rate[0] = 5
    assert live.step(1.0).mean[0] == 2


def test_what_the_user_holds_does_not_change_with_their_arrays():
    matrix, ts, ys = np.array([[0.5]]), np.arange(4096.0), np.ones((4096, 1))
    filter = fx.Kalman(model_of(matrix))
    estimate = fx.run(filter, ts, ys, throw=False)
    live = fx.Online(filter).step(0.0, ys[0])
    matrix[:], ts[:], ys[:] = 0, 0, 0
    again = fx.run(filter, np.arange(4096.0), np.ones((4096, 1)))
    close(estimate.mean, again.mean)
    close(estimate.ts, again.ts)
    close(live.step(1.0, [1.0]).mean, again.mean[1])
