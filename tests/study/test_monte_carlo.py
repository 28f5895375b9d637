import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close, oscillator, scalar

MODEL, TS = oscillator(), np.linspace(0, 3, 61)
FILTERS = {"Kalman": fx.Kalman(MODEL), "gain": fx.GainFilter(MODEL, 0.5)}


def study(**options):
    return fx.monte_carlo(MODEL, FILTERS, TS, **{"paths": 1001, "key": KEY} | options)


def test_every_statistic_matches_numpy_on_the_same_paths():
    floor = fx.bounds.information(MODEL, TS)
    found, paths = study(reference=floor), fx.simulate(MODEL, TS, key=KEY, paths=1001)
    runs = {name: fx.run(filter, TS, paths.ys) for name, filter in FILTERS.items()}
    squares = {name: np.asarray(run.mean - paths.xs) ** 2 for name, run in runs.items()}

    def stderr(values):
        return values.std(axis=0, ddof=1) / np.sqrt(1001)

    for name, values in squares.items():
        close(found[name].mse, values.mean(0))
        close(found[name].stderr, stderr(values))
        close(found[name].mean_mse, values.sum(2).mean())
        close(found[name].mean_stderr, stderr(values.sum(2).mean(1)))
    a, b = (squares[name].sum(2) for name in ("gain", "Kalman"))
    close(found.compare("gain", "Kalman", over_time=True).stderr, stderr(a - b))
    gap, ratio = found.compare("gain", "Kalman"), a.mean() / b.mean()
    close(gap.stderr, stderr((a - b).mean(1)))
    close(gap.excess_stderr, stderr((a - ratio * b).mean(1)) / b.mean())
    close(found.compare("gain").excess, a.mean() / np.trace(floor.mean(0)) - 1)
    errors = runs["Kalman"].mean - paths.xs
    nees = np.einsum(
        "bki,bkij,bkj->bk", errors, np.linalg.inv(runs["Kalman"].cov), errors
    )
    close(found["Kalman"].nees, nees.mean(0))
    assert abs(found.compare("Kalman").difference) < 4 * found["Kalman"].mean_stderr
    assert list(found) == ["Kalman", "gain"] and found["gain"].nees is None
    assert "excess over bound" in str(found) and "<table>" in found._repr_html_()


@pytest.mark.slow
def test_the_study_does_not_depend_on_how_it_is_computed():
    expected = study()
    thinned = study(block_size=7, save_every=8)
    close(thinned.ts, TS[::8])
    close(thinned["gain"].mse, expected["gain"].mse[::8], 1e-12)
    close(thinned["gain"].mean_stderr, expected["gain"].mean_stderr, 1e-10)
    keys = jnp.stack([KEY, jax.random.key(1)])
    both = jax.jit(jax.vmap(lambda key: study(key=key, block_size=50)["gain"].mse))(keys)
    close(both[0], expected["gain"].mse, 1e-12)
    assert abs(both[1] - both[0]).max() > 1e-3


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_float32_draws_the_same_paths_and_keeps_its_digits():
    def mse():
        model = scalar()
        return fx.monte_carlo(model, fx.Kalman(model), TS[:4], paths=10**7, key=KEY)[
            "Kalman"
        ].mse

    wide = mse()
    with jax.enable_x64(False):
        narrow, traced = mse(), jax.jit(mse)()
    assert narrow.dtype == jnp.float32
    close(narrow, wide, 1e-5)
    close(traced, wide, 1e-5)


@pytest.mark.slow
def test_diverged_paths_are_counted_and_never_dropped():
    model = scalar()
    fragile = fx.GainFilter(model, lambda t, x, u: jnp.where(x > 0.4, jnp.nan, 1.0))
    with pytest.warns(fx.FilterWarning, match="fragile diverged"):
        found = fx.monte_carlo(
            model, {"fragile": fragile, "sound": fx.Kalman(model)}, TS, paths=99, key=KEY
        )
    runs = fx.run(fragile, TS, fx.simulate(model, TS, key=KEY, paths=99).ys, throw=False)
    assert 0 < found["fragile"].diverged == np.count_nonzero(runs.result) < 99
    assert np.isinf(found["fragile"].mean_mse) and np.isfinite(found["sound"].mean_mse)
    assert found["sound"].diverged == 0 and "not finite" in str(found)


@pytest.mark.filterwarnings("ignore:.*(NEES|carry)")
def test_a_linear_filter_on_cauchy_data_is_warned_of():
    with pytest.warns(fx.FilterWarning, match="no finite variance"):
        fx.monte_carlo(
            scalar(fx.noise.Cauchy()), fx.Kalman(scalar()), TS, paths=8, key=KEY
        )


def test_angles_wrap_in_the_error():
    def mse(centre):
        sensor = fx.Sampled(1.0, fx.noise.Normal(0.2), angles=0)
        model = fx.Model(fx.SDE(0.0, 0.3), sensor, fx.Gaussian(centre, 0.05), angles=0)
        return fx.monte_carlo(model, fx.Kalman(model), TS, paths=200, key=KEY)[
            "Kalman"
        ].mse

    close(mse(np.pi), mse(0.0))


def test_new_values_do_not_recompile():
    compiles = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiles.append(event)

    def work(scale, seed):
        model, key = scalar(fx.noise.Normal(scale)), jax.random.key(seed)
        filter = fx.Kalman(model, limiter=fx.limiters.Huber(scale))
        ys = np.array(fx.simulate(model, seed + TS, key=key, paths=3).ys)
        ys[0, seed] = np.nan
        fx.run(filter, seed + TS, ys)
        fx.monte_carlo(model, filter, seed + TS, paths=64, key=key)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        work(0.5, 0)
        assert compiles
        compiles.clear()
        work(0.7, 3)
        assert not compiles
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.exhaustive
def test_gradient_with_respect_to_the_world_itself():
    def mse(scale):
        world = eqx.tree_at(
            lambda m: m.signal.diffusion, MODEL, MODEL.signal.diffusion * scale
        )
        return fx.monte_carlo(world, FILTERS, TS, paths=100, key=KEY, block_size=4)[
            "gain"
        ].mean_mse

    close(jax.grad(mse)(1.0), (mse(1.001) - mse(0.999)) / 0.002, 1e-6)
