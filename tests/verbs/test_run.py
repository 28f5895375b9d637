import datetime

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from tests.helpers import check_gradient, close, oscillator, scalar, swing

MODEL = oscillator(fx.Sampled)
KALMAN = fx.Kalman(MODEL)
SECONDS = np.array([0, 1, 3, 4, 8, 9])
YS = np.array([[1, 2], [0, 1], [-1, 0], [2, 2], [1, 0], [0, 3]])
DATES = np.datetime64("2024-03-01T12:00:00") + SECONDS.astype("timedelta64[s]")
TIMES = {
    "list": SECONDS.tolist(),
    "unix": 1_700_000_000 + SECONDS,
    "unix floats": 1.7e9 + SECONDS,
    "datetime64": DATES.astype("datetime64[ns]"),
    "datetimes": DATES.astype(datetime.datetime).tolist(),
    "index": pd.DatetimeIndex(DATES),
    "zoned index": pd.DatetimeIndex(DATES, tz="Asia/Seoul"),
    "periods": pd.DatetimeIndex(DATES).to_period("s"),
    "series": pd.Series(DATES, index=SECONDS + 5),
    "durations": pd.to_timedelta(SECONDS, unit="s"),
}


@pytest.mark.parametrize("ts", TIMES.values(), ids=TIMES)
@pytest.mark.slow
def test_every_kind_of_time_in_float32(ts, float32):
    estimate = fx.run(KALMAN, ts, YS)
    close(estimate.mean, fx.run(KALMAN, SECONDS * 1.0, YS * 1.0).mean, 1e-7)
    assert len(estimate.to_dataframe()) == 6
    online = fx.Online(KALMAN)
    for t, y in zip(ts, YS, strict=True):
        online = online.step(t, y)
    close(online.mean, estimate.mean[-1], 1e-5)


def test_every_kind_of_gap():
    gapped = np.where(YS == 2, np.nan, YS)
    expected = fx.run(KALMAN, SECONDS, gapped)
    lists = [[None if y == 2 else y for y in row] for row in YS.tolist()]
    for ys in (np.ma.masked_equal(YS, 2), lists, pd.DataFrame(gapped).astype("Int64")):
        close(fx.run(KALMAN, SECONDS, ys).mean, expected.mean, 0)
    frame = expected.to_dataframe(["position", "speed"])
    close(frame["speed_std"], np.sqrt(expected.cov[:, 1, 1]))
    assert frame["nis"].isna().tolist() == [False, False, False, True, False, False]


@pytest.mark.parametrize("verb", [fx.run, fx.smooth])
def test_masking_rows_equals_dropping_them(verb):
    kept = np.array([True, False, True, False, False, True])
    masked = verb(KALMAN, SECONDS, np.where(kept[:, None], YS, np.nan))
    dropped = verb(KALMAN, SECONDS[kept], YS[kept])
    close(masked.mean[kept], dropped.mean)
    close(masked.log_likelihood, dropped.log_likelihood)


@pytest.mark.parametrize("signal", [MODEL.signal, fx.Discrete(0.9, 0.3)])
def test_sensors_may_report_apart_at_one_instant(signal):
    filter = fx.Kalman(fx.Model(signal, MODEL.sensor, MODEL.prior))
    apart = np.where(np.eye(2)[None], YS[:, None], np.nan).reshape(-1, 2)
    split, joint = (
        fx.smooth(filter, np.repeat(SECONDS, 2), apart),
        fx.smooth(filter, SECONDS, YS),
    )
    close(split.mean, np.repeat(joint.mean, 2, axis=0))
    close(split.log_likelihood, joint.log_likelihood)


def test_innovations_and_nis():
    estimate = fx.run(KALMAN, SECONDS, YS, extras=True)
    h = MODEL.sensor.function
    innovation = YS - estimate.predicted_mean @ h.T
    s = h @ estimate.extras["predicted_cov"] @ h.T + np.diag([0.09, 0.36])
    close(estimate.innovation, innovation)
    close(
        estimate.nis, np.einsum("ki,kij,kj->k", innovation, np.linalg.inv(s), innovation)
    )


def test_forecast_follows_the_closed_form():
    filter = fx.Kalman(scalar(sensor=fx.Sampled))
    now = fx.run(filter, DATES, YS[:, 0])
    ahead = fx.forecast(
        filter, DATES, YS[:, 0], DATES[-1] + np.array([1, 3], "timedelta64[s]")
    )
    decay = np.exp(-np.array([1, 3]))
    close(ahead.mean[:, 0], decay * now.mean[-1])
    close(ahead.cov[:, 0, 0], decay**2 * now.cov[-1, 0] + (1 - decay**2) / 2)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_a_large_batch_equals_a_loop_over_its_paths(threads, monkeypatch):
    monkeypatch.setenv("FILTRAX_THREADS", threads)
    signal = fx.SDE(lambda t, x, u: swing(t, x, u) + u, 0.3, substeps=1)
    filter, ts = (
        fx.ExtendedKalman(fx.Model(signal, MODEL.sensor, MODEL.prior)),
        np.arange(40) / 10,
    )
    rng = np.random.default_rng(0)
    ys, inputs = rng.normal(size=(2, 1003, 40, 2))
    ys[rng.uniform(size=ys.shape) < 0.3] = np.nan
    batch = fx.run(filter, ts, ys, inputs=inputs)
    for i in (0, 500, 501, 502, 1002):
        single = fx.run(filter, ts, ys[i], inputs=inputs[i])
        close(batch.cov[i], single.cov)
        close(batch.log_likelihood[i], single.log_likelihood)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_threads_do_not_deadlock_on_a_model_that_calls_lapack():
    a = np.eye(24) + 0.01

    def transition(t, x, u):
        return jnp.linalg.solve(a + jnp.diag(x**2), x)

    model = fx.Model(
        fx.Discrete(transition, 0.1),
        fx.Sampled(np.ones(24), fx.noise.Normal()),
        fx.Gaussian(np.ones(24), 1),
    )
    filter, ys = fx.ExtendedKalman(model), np.ones((64, 30, 1))
    close(
        fx.run(filter, np.arange(30), ys).mean[-1],
        fx.run(filter, np.arange(30), ys[0]).mean,
    )


@pytest.mark.parametrize("make", [fx.ExtendedKalman, fx.UnscentedKalman, fx.TwoStep])
def test_a_bearing_that_crosses_pi_has_the_same_error_when_rotated(make):
    def errors(turn):
        """The state is a target's position and a heading, read as two angles."""
        sign, ts = np.array([np.cos(turn)] * 2), np.arange(40.0)
        xs = np.stack([np.full(40, 10.0), 0.2 * ts - 4, 0.05 * ts - 1], axis=1)
        xs = xs * np.append(sign, 1) + [0, 0, turn]
        noise = 0.05 * np.random.default_rng(0).normal(size=(40, 2))
        ys = np.angle(
            np.exp(1j * (np.stack([np.arctan2(xs[:, 1], xs[:, 0]), xs[:, 2]], 1) + noise))
        )
        sensor = fx.Sampled(_two_angles, fx.noise.Normal(0.05), angles=(0, 1))
        model = fx.Model(
            fx.Discrete(1.0, [0.01, 0.1, 0.01]), sensor, fx.Gaussian(xs[0], 0.5), angles=2
        )
        estimate = fx.smooth(make(model), ts, ys)
        assert abs(estimate.mean[:, 2]).max() <= np.pi
        gap = estimate.mean - xs
        return np.column_stack([gap[:, :2] * sign, np.sin(gap[:, 2])])

    close(errors(np.pi), errors(0.0), 1e-8)


def _two_angles(t, x, u):
    return jnp.stack([jnp.arctan2(x[1], x[0]), x[2]])


def test_failure_raises_with_its_row_or_returns_a_code():
    sensor = fx.Sampled(lambda t, x, u: jnp.sqrt(2.5 - t) * x, fx.noise.Normal())
    filter = fx.ExtendedKalman(fx.Model(fx.SDE(-1.0, 1.0), sensor, fx.Gaussian(1, 1)))
    with pytest.raises(fx.NumericalError, match="row 2.*throw=False"):
        fx.run(filter, SECONDS, YS[:, 0])
    with pytest.raises(Exception, match="no longer finite"):
        jax.block_until_ready(
            jax.jit(lambda ys: fx.run(filter, SECONDS, ys).mean)(YS[:, 0])
        )
    estimate = fx.run(filter, SECONDS, YS[:, 0], throw=False)
    assert (estimate.result, estimate.failed_at) == (fx.Result.NON_FINITE, 2)
    assert np.isfinite(estimate.mean[:2]).all() and "NON_FINITE at row 2" in repr(
        estimate
    )
    with pytest.raises(ValueError, match="infinite.*NaN"):
        fx.run(KALMAN, SECONDS, np.where(YS == 3, np.inf, YS))


def test_decreasing_times_fail_under_jit_too():
    run = jax.jit(lambda ts: fx.run(KALMAN, ts, YS, throw=False))
    assert run(jnp.array([0.0, 1, 2, 1.5, 3, 4])).failed_at == 3


def test_vmap_over_models_and_times():
    def likelihood(scale, ts):
        filter = eqx.tree_at(lambda f: f.model.sensor.noise.scale, KALMAN, scale)
        return fx.smooth(filter, ts, YS).log_likelihood

    scales, times = jnp.array([[0.3, 0.6], [1, 2]]), jnp.stack([SECONDS, SECONDS / 7])
    close(jax.vmap(likelihood)(scales, times), list(map(likelihood, scales, times)))


def test_what_is_never_used_does_not_poison_gradients():
    """The drift has a kink at the prior's mean, and a silent sensor has a NaN input."""
    anchors = np.array([[4, 0], [np.nan, np.nan], [3, 1]])

    def run(drag, ys=(1, np.nan, 2), **options):
        signal = fx.Discrete(lambda t, x, u: x - drag * x * jnp.linalg.norm(x), 1.0)
        sensor = fx.Sampled(lambda t, x, u: jnp.linalg.norm(x - u), fx.noise.Normal())
        filter = fx.ExtendedKalman(fx.Model(signal, sensor, fx.Gaussian([0, 0], 1)))
        return fx.run(filter, [0, 1, 2], ys, inputs=anchors, **options)

    check_gradient(lambda drag: run(drag).log_likelihood, 0.1)
    assert run(0.1, (1, 1, 2), throw=False).failed_at == 1


def test_exact_readings_that_disagree_fail():
    filter = fx.Kalman(scalar(fx.noise.Normal(0.0), sensor=fx.Sampled))
    close(fx.run(filter, [0, 0], [1, 1]).mean, [[1], [1]])
    with pytest.raises(fx.NumericalError, match="row 1.*exact"):
        fx.run(filter, [0, 0], [1, 5])


def test_inputs_that_nothing_reads_are_warned_of():
    with pytest.warns(fx.FilterWarning, match="fx.Linear"):
        fx.run(KALMAN, SECONDS, YS, inputs=SECONDS)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.slow
def test_a_linear_batch_shares_its_covariance_only_where_the_gaps_agree(traced):
    filter, ts = fx.Kalman(oscillator(fx.Sampled)), np.arange(256.0)
    ys = np.random.default_rng(0).normal(size=(256, 256, 2))
    ys[:, 7, 0] = np.nan

    def last(ys):
        estimate = fx.run(filter, ts, ys)
        return estimate.mean[..., 9, :], estimate.cov[..., 9, :, :]

    batch = jax.jit(last) if traced else last
    for gap in (0.0, np.nan):
        ys[5, 8] = gap
        jax.tree.map(lambda whole, one: close(whole[5], one), batch(ys), last(ys[5]))
