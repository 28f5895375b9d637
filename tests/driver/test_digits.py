"""Where float32 cannot hold a problem, it is worked around or said."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import filtrax as fx
from filtrax._driver.monitors.rounding import Losses
from filtrax._storage import archive
from tests.helpers import KEY, close, scalar
from tests.models import walk

pytestmark = pytest.mark.usefixtures("float32")


def test_a_large_offset_is_warned_of():
    def walker(origin):
        model = fx.Model(
            fx.SDE([[0, 1], [0, 0]], [0, 0.1]),
            fx.Sampled([1, 0], fx.noise.Normal(0.02)),
            fx.Gaussian([origin, 0], [100.0, 4]),
        )
        ts = 0.01 * np.arange(300)
        return fx.run(fx.Kalman(model), ts, origin + 1.4 * ts).mean[-1, 1]

    assert walker(0.0) == pytest.approx(1.4, abs=1e-3)
    with pytest.warns(fx.FilterWarning, match="Subtract an origin"):
        walker(5.4e6)


def test_weights_that_cancel_are_warned_of():
    model = fx.Model(
        fx.Discrete(1.0, 0.01),
        fx.Sampled(lambda t, x, u: x**2, fx.noise.Normal(0.1)),
        fx.Gaussian(5.0, 0.01),
    )
    filter = fx.UnscentedKalman(model, rule=fx.quadrature.Unscented(1e-3, 2, 0))
    with pytest.warns(fx.FilterWarning, match="alpha"):
        fx.run(filter, range(3), [25.0, 25, 25])


def test_a_rounded_clock_is_warned_of_only_if_the_model_reads_it():
    ts = 1.7e9 + np.arange(5.0)
    fx.run(fx.Kalman(walk()), ts, np.zeros(5))
    with pytest.warns(fx.FilterWarning, match="Subtract the first time"):
        fx.run(
            fx.ExtendedKalman(scalar(drift=lambda t, x, u: jnp.sin(t) - x / 10)),
            ts,
            np.zeros(5),
        )


@pytest.mark.parametrize("df", [3, 1e3, 1e5, 1e8])
def test_student_with_many_degrees_of_freedom(df):
    z = np.array([0, 1.5, 4])
    close(fx.noise.StudentT(df).log_prob(z), scipy.stats.t(df).logpdf(z), 1e-5)


def test_the_most_extreme_draws_of_a_custom_noise():
    edge = jnp.array([[-1 + 2.0**-24, 1 - 2.0**-24]])
    close(
        fx.noise.Custom(lambda z: -jnp.abs(z)).from_uniform(edge),
        fx.noise.Laplace(1.0).from_uniform(edge),
        0.05,
    )


def test_integer_inputs_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="too large"):
        fx.simulate(walk(), [0, 1], key=KEY, inputs=np.array([2**40, 1]))


DT, ROUNDED = 0.01, "rounds those changes away"
TICKS = DT * np.arange(1001)
CRAWLS = {
    "linear": fx.SDE([[0, 1], [0, 0]], [0, 1e-4]),
    "drift": fx.SDE(lambda t, x, u: jnp.stack([x[1], 0]), [0, 1e-4], substeps=1),
    "matrix": fx.Discrete([[1, DT], [0, 1]], [0, 1e-10]),
    "function": fx.Discrete(lambda t, x, u: x.at[0].add(DT * x[1]), [0, 1e-10]),
}


def crawler(origin, signal="linear"):
    """At 100 km, its steps of 3 mm are under half of float32's spacing."""
    sensor = fx.Sampled([1, 0], fx.noise.Normal(2.0))
    return fx.Model(CRAWLS[signal], sensor, fx.Gaussian([origin, 0.3], [1.0, 1e-6]))


@pytest.mark.parametrize(
    "signal", ["function", pytest.param("matrix", marks=pytest.mark.exhaustive)]
)
def test_steps_that_rounding_drops_are_warned_of(signal):
    def end(origin):
        filter = fx.ExtendedKalman(crawler(origin, signal))
        return fx.run(filter, TICKS, np.nan * TICKS).mean[-1, 0] - origin

    assert end(0.0) == pytest.approx(3, abs=1e-3)
    with pytest.warns(fx.FilterWarning, match=ROUNDED):
        assert end(1e5) == 0


@pytest.mark.parametrize(
    "signal", ["linear", pytest.param("drift", marks=pytest.mark.slow)]
)
def test_an_sde_keeps_the_steps_that_rounding_drops(signal):
    model = crawler(1e5, signal)
    ends = [
        fx.run(fx.ExtendedKalman(model), TICKS, np.nan * TICKS).mean[-1, 0] - 1e5,
        np.ptp(fx.simulate(model, TICKS, key=KEY).xs[:, 0]),
    ]
    assert ends == pytest.approx([3, 3], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [fx.ExtendedKalman, fx.UnscentedKalman])
def test_a_battery_runs_down_at_a_small_current(kind):
    signal = fx.SDE(lambda t, x, u: -u * jnp.ones_like(x), 1e-9)
    filter = kind(fx.Model(signal, walk().sensor, fx.Gaussian(0.9, 1e-4)))
    rows = 2000
    whole = fx.run(filter, range(rows), np.full(rows, np.nan), inputs=np.full(rows, 1e-8))
    live = fx.Online(filter)
    for t in range(rows):
        live = live.step(t, np.nan, 1e-8)
    for mean in (whole.mean[-1, 0], live.mean[0]):
        assert 0.9 - float(mean) == pytest.approx(2e-5, abs=2e-7)


@pytest.mark.exhaustive
def test_live_filters_warn_of_dropped_steps_across_a_file(tmp_path):
    filter = fx.Kalman(crawler(1e5, "matrix"))
    live = fx.Online(filter)
    for t in TICKS[:100]:
        live = live.step(t)
    fx.save(tmp_path / "live.npz", live)
    live = fx.load(tmp_path / "live.npz", like=filter)
    stepper, state = fx.Stepper(filter), live.state
    with pytest.warns(fx.FilterWarning, match=ROUNDED):
        for t in TICKS[100:200]:
            live = live.step(t)
    with pytest.warns(fx.FilterWarning, match=ROUNDED):
        for _ in range(100):
            state = stepper.step(state, DT, None)


def test_a_live_filter_stored_without_its_losses_goes_on(tmp_path):
    live = fx.Online(fx.Kalman(walk())).step(0.0, 1.0)
    fx.save(tmp_path / "new.npz", live)
    header, arrays = archive.read(tmp_path / "new.npz")
    carried = [name for name in arrays if name.startswith("['state'].carry")]
    for i in range(len(carried) - len(Losses._fields), len(carried)):
        del arrays[f"['state'].carry[{i}]"]
    archive.write(tmp_path / "old.npz", header.pop("kind"), header, arrays)
    loaded = fx.load(tmp_path / "old.npz", like=live)
    assert loaded.step(1.0, 2.0).mean == live.step(1.0, 2.0).mean


@pytest.mark.slow
def test_a_truth_that_stands_still_is_warned_of():
    model = crawler(1e5, "matrix")
    with pytest.warns(fx.FilterWarning, match="simulated truth"):
        fx.simulate(model, TICKS, key=KEY)
    # The filter believes in no motion, so only the truth has steps to lose.
    still = fx.Model(fx.SDE(0.0, 1.0), model.sensor, model.prior)
    with pytest.warns(fx.FilterWarning, match="simulated truth"):
        fx.monte_carlo(model, {"still": fx.Kalman(still)}, TICKS, paths=4, key=KEY)


def test_corrections_that_rounding_drops_are_warned_of():
    noise = np.random.default_rng(0).normal(size=4000)

    def average(origin):
        sensor = fx.Sampled(1.0, fx.noise.Normal(1.0))
        model = fx.Model(fx.Discrete(1.0, 0.0), sensor, fx.Gaussian(origin, 1e4))
        return fx.run(fx.Kalman(model), range(4000), origin + noise).mean[-1, 0] - origin

    assert average(100.0) == pytest.approx(noise.mean(), abs=1e-3)
    with pytest.warns(fx.FilterWarning, match=ROUNDED):
        average(4e4)


def test_a_gain_too_small_to_move_its_estimate_is_warned_of():
    sensor = fx.Sampled(1.0, fx.noise.Normal(1.0))
    model = fx.Model(fx.Discrete(1.0, 0.0), sensor, fx.Gaussian(1e5, 1.0))

    def end(gain):
        ys = np.full(1000, 1e5 + 2)
        return fx.run(fx.GainFilter(model, gain), range(1000), ys).mean[-1, 0] - 1e5

    assert end(0.5) == pytest.approx(2, abs=0.01)
    with pytest.warns(fx.FilterWarning, match=ROUNDED):
        assert end(1e-3) == 0  # It should be 2 (1 - 1/e).


def test_coming_to_rest_at_a_stable_point_is_no_loss():
    signal = fx.SDE(lambda t, x, u: x * (1 - x), 0.0, substeps=1)
    model = fx.Model(signal, walk().sensor, fx.Gaussian(0.3, 1e-3))
    path = fx.simulate(model, DT * np.arange(20_000), key=KEY)
    assert path.xs[-1, 0] == pytest.approx(1, abs=1e-5)
