"""Which engine runs a job, and that the user cannot tell them apart."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._engine.jaxprs import reading
from filtrax._engine.translation.interpreter import RULES
from tests.engine.pendulum import TS, score
from tests.helpers import KEY, close
from tests.models import walk


@pytest.mark.slow
def test_it_is_the_default_and_new_values_compile_nothing(built):
    first = score(0.3)
    assert score(0.4) != first != score(0.3, jax.random.key(1))
    assert built() == 1


@pytest.mark.slow
def test_choosing_an_engine(built, monkeypatch):
    monkeypatch.setenv("FILTRAX_ENGINE", "xla")
    expected = score(0.3)
    assert not built()
    with fx.engine("kernel"):
        close(score(0.3), expected, 1e-12)
    assert built()
    with pytest.raises(ValueError, match='"auto", "kernel" or "xla"'):
        fx.engine("fast")


def spectral(t, x, u):
    return jnp.fft.ifft(jnp.fft.fft(x)).real


def test_what_it_cannot_take_goes_to_xla_or_raises_with_the_reason():
    model = fx.Model(fx.Discrete(spectral, 0.19), walk().sensor, walk().prior)
    filters = fx.ExtendedKalman(model), fx.Kalman(walk(decay=1.0))
    close(*(fx.run(f, TS, TS).mean for f in filters))  # Too small to be worth a warning.
    with fx.engine("kernel"), pytest.raises(ValueError, match="complex|fft"):
        fx.run(filters[0], TS, TS)


@pytest.mark.slow
def test_a_large_job_on_xla_warns_once_and_names_the_line():
    model = fx.Model(fx.Discrete(spectral, 0.19), walk().sensor, walk().prior)

    def draw(paths):
        return fx.simulate(model, range(100), key=KEY, paths=paths)

    with warnings.catch_warnings(record=True, action="always") as caught:
        with fx.engine("xla"):
            draw(5000)
        assert not caught
        jax.jit(draw, static_argnums=0)(5000), draw(6000)
    (warning,) = caught
    assert warning.category is fx.EngineWarning and warning.filename == __file__
    assert not issubclass(fx.EngineWarning, fx.FilterWarning)
    line = spectral.__code__.co_firstlineno + 1
    assert f"line {line} of {__file__}" in str(warning.message)


def test_a_parameter_that_a_rule_does_not_know_is_refused(patched_source):
    patched_source.setattr(reading, "_HINTS", reading._HINTS - {"accuracy"})
    with fx.engine("kernel"), pytest.raises(ValueError, match="parameter 'accuracy'"):
        score(0.3)


def test_a_bug_in_a_rule_is_not_taken_for_a_refusal(built, monkeypatch):
    monkeypatch.setitem(RULES, "sin", lambda out, x: x + None)
    with pytest.raises(TypeError, match="unsupported operand"):
        score(0.3)


@pytest.mark.parametrize("engine", ["kernel", "xla"])
@pytest.mark.slow
def test_prints_and_errors_reach_the_user(engine, capsys):
    def sample(t, x, u, key):
        jax.lax.cond(
            (t == 2) & (x[0] < 9),
            lambda: jax.debug.print("at {} {}", t, x[0] > 0),
            lambda: None,
        )
        return eqx.error_if(x, t > 5, "too late")

    class Talkative(fx.AssumedDensity):
        def init(self, times, key):
            jax.debug.print("from {}", self.model.prior.mean)
            return super().init(times, key)

    sensor = fx.Likelihood(lambda t, x, u, y: -((y - x) ** 2), sample)
    model = fx.Model(walk().signal, sensor, fx.Gaussian(0.5, 1.0))
    with fx.engine(engine):
        paths = fx.simulate(model, range(4), key=KEY, paths=3)
        fx.run(Talkative(walk()), range(3), np.ones(3))
        jax.effects_barrier()
        expected = [f"at 2.0 {x > 0}" for x in paths.xs[:, 2, 0]]
        assert sorted(capsys.readouterr().out.splitlines()) == sorted(
            [*expected, "from [0.]"]
        )
        with pytest.raises(eqx.EquinoxRuntimeError, match="too late"):
            fx.simulate(model, range(8), key=KEY, paths=3)


def test_both_engines_report_the_same_failures():
    def fragile(t, x, u):
        return jnp.stack([x[0], 0 * jnp.sqrt(3 - x[0]) + jnp.log(4 - x[0])])

    model = fx.Model(
        fx.Discrete(fragile, 1.0),
        fx.Sampled([1, 0], fx.noise.Normal(0.1)),
        fx.Gaussian([0, 0], 1.0),
    )
    ys = np.zeros((4, 12, 1))
    ys[1, 3], ys[2, 5], ys[3, 7] = 9, np.inf, 3.5
    verdicts = []
    for engine in ("kernel", "xla"):
        with fx.engine(engine):
            got = fx.run(fx.ExtendedKalman(model), TS, ys, throw=False)
        verdicts.append((got.result.tolist(), got.failed_at.tolist()))
    assert verdicts[0] == verdicts[1] == ([0, 1, 2, 1], [-1, 4, 5, 8])
