"""Each of many tracks gets the answer that it would get alone."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import filtrax as fx
from filtrax._driver import batches
from tests.helpers import KEY, close

pytestmark = pytest.mark.filterwarnings("error")
LENGTHS = (9, 1, 30, 4, 28)
NOISE = fx.noise.Normal(0.5)


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(batches, "_CALL", 8)


def cart(signal=None, sensor=None, prior=None):
    return fx.Model(
        signal or fx.SDE([[0, 1], [0, -0.2]], [0, 1]),
        sensor or fx.Sampled([1, 0], NOISE),
        prior or fx.Gaussian([0, 0], 4.0),
        names=["x", "v"],
    )


def lists(is_regular=False):
    draws = np.random.default_rng(0)
    steps = [np.full(n, 0.5) if is_regular else draws.uniform(0.2, 1, n) for n in LENGTHS]
    ts = [k + np.cumsum(own) for k, own in enumerate(steps)]
    ys = [np.where(draws.random(n) < 0.9, draws.normal(size=n), np.nan) for n in LENGTHS]
    return ts, ys


def long_frame():
    ts, ys = lists()
    when = pd.Timestamp("2025-03-30 01:59:50", tz="Europe/Oslo")
    columns = {
        "id": np.repeat(list("edcba"), LENGTHS),
        "t": when + pd.to_timedelta(np.concatenate(ts), "s"),
        "y": np.concatenate(ys),
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def assert_same(found, expected):
    for name in ("mean", "cov", "log_likelihood", "seen"):
        close(getattr(found, name), getattr(expected, name), 1e-8)


def test_a_frame_comes_back_on_its_own_index():
    frame = long_frame()
    before = frame.copy()
    filter = fx.Kalman(cart())
    found = fx.smooth(filter, fx.Tracks.from_frame(frame, "id", "t", "y"))
    parts = [
        fx.smooth(filter, own.t, own.y).to_dataframe().set_axis(own.index)
        for _, own in frame.sort_values("t").groupby("id")
    ]
    pd.testing.assert_frame_equal(found.to_dataframe(), pd.concat(parts).loc[frame.index])
    pd.testing.assert_frame_equal(frame, before)
    assert list(found) == frame.id.unique().tolist()
    assert found["c"].ts.equals(pd.Index(frame.t[frame.id == "c"].sort_values()))
    indexed = fx.Tracks.from_frame(frame.set_index(["id", "t"]), "id", "t", ["y"])
    assert_allclose(fx.smooth(filter, indexed).to_dataframe(), found.to_dataframe())


def bank(model):
    still = fx.Model(
        fx.SDE(0.0, 0.1, names=["x"]), fx.Sampled(1.0, NOISE), fx.Gaussian(0, 4)
    )
    return fx.InteractingModels(
        [fx.Kalman(model), fx.Kalman(still)], [[0.9, 0.1], [0.2, 0.8]]
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_regular", [False, True])
@pytest.mark.parametrize(
    "kind, parts",
    [
        (fx.Kalman, {}),
        (fx.Kalman, {"signal": fx.Discrete([[1, 1], [0, 1]], 0.1, period=0.25)}),
        (fx.ExtendedKalman, {"sensor": fx.Continuous([1, 0], NOISE)}),
        pytest.param(fx.IteratedKalman, {}, marks=pytest.mark.exhaustive),
        pytest.param(
            fx.ExtendedKalman,
            {"signal": fx.SDE(lambda t, x, u: jax.numpy.sin(x[::-1] + t), 0.3)},
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_each_track_is_smoothed_from_its_own_prior(kind, parts, is_regular):
    ts, ys = lists(is_regular)
    priors = [fx.Gaussian([k, -k], 1.0 + k) for k in range(len(ts))]
    found = fx.smooth(kind(cart(**parts)), fx.Tracks(ts, ys, priors=priors))
    for k, prior in enumerate(priors):
        assert_same(found[k], fx.smooth(kind(cart(**parts, prior=prior)), ts[k], ys[k]))


@pytest.mark.slow
def test_a_banks_members_take_their_shares_of_a_prior():
    ts, ys = lists()
    same = fx.Tracks(ts, ys, priors=lambda ts, ys: cart().prior)
    assert_same(fx.run(bank(cart()), same)[2], fx.run(bank(cart()), ts[2], ys[2]))


@pytest.mark.slow
def test_inputs_forecasts_and_merged_rows():
    filter = fx.Kalman(cart(fx.SDE(fx.Linear([[0, 1], [0, 0]], [[0], [1]]), [0, 1])))
    ts, ys = lists()
    rows = {
        f"car {k}": fx.merge({"y": (t, y)}, inputs=(t + 0.1, np.sin(t)))
        for k, (t, y) in enumerate(zip(ts, ys, strict=True))
    }
    future = {
        id: own.ts[-1] + np.arange(1, len(own.ts) % 3 + 2) for id, own in rows.items()
    }
    found = fx.forecast(filter, fx.Tracks(rows), future)
    for id, own in rows.items():
        expected = fx.forecast(filter, own, future[id])
        assert_same(found[id], expected)
        assert_allclose(found.to_dataframe().loc[id], expected.to_dataframe())
    square = fx.Tracks([[0, 1]] * 2, [[0, 0]] * 2, [[1.0, 2.0], [3.0, 4.0]])
    assert_same(fx.run(filter, square)[1], fx.run(filter, square[1]))


@pytest.mark.slow
def test_the_likelihood_its_gradient_and_a_fit_are_pooled(monkeypatch):
    ts, ys = lists()
    tracks = fx.Tracks(ts, ys)

    def where(filter):
        return filter.model.sensor.noise.scale

    def at(scale):
        return eqx.tree_at(where, fx.Kalman(cart()), jax.numpy.asarray(scale))

    def apart(scale):
        return sum(float(fx.log_likelihood(at(scale), tracks[k])) for k in tracks)

    close(fx.log_likelihood(at(0.5), tracks), apart(0.5))
    close(fx.run(at(0.5), tracks).log_likelihood, apart(0.5))
    best = float(where(fx.fit(at(0.5), tracks, where=where).filter))
    assert apart(best) > max(apart(0.99 * best), apart(1.01 * best))
    monkeypatch.setattr(batches, "_CALL", 1000)
    slope = jax.grad(lambda scale: fx.log_likelihood(at(scale), tracks))(0.5)
    close(slope, (apart(0.5001) - apart(0.4999)) / 2e-4, 1e-5)


@pytest.mark.slow
def test_random_numbers_do_not_depend_on_the_batches(monkeypatch):
    tracks = fx.Tracks(*lists())
    filter = fx.Particle(cart(), 300)
    apart = fx.run(filter, tracks, key=KEY).to_dataframe()
    monkeypatch.setattr(batches, "_CALL", 1000)
    assert_allclose(fx.run(filter, tracks, key=KEY).to_dataframe(), apart)


@pytest.mark.exhaustive
def test_drawn_paths_scatter_about_the_smoothed_ones():
    tracks = fx.Tracks(*lists())
    draws = fx.sample(fx.Kalman(cart()), tracks, key=KEY, draws=400)
    for id, own in fx.smooth(fx.Kalman(cart()), tracks).items():
        assert (abs(np.mean(draws[id], axis=0) - own.mean) < 4.5 * own.std / 20).all()


def test_the_work_follows_the_rows():
    lengths = np.random.default_rng(0).integers(20, 2000, 300)
    lengths[7] = 100_000
    groups = batches._groups(lengths, 8000)
    assert sorted(np.concatenate(groups)) == list(range(300)) and len(groups) < 12
    assert sum(len(own) * lengths[own].max() for own in groups) < 1.2 * lengths.sum()


def test_a_failure_names_its_track_and_spares_the_others():
    frame = long_frame()
    frame.loc[12, "y"] = np.inf
    tracks = fx.Tracks.from_frame(frame, "id", "t", "y")
    with pytest.raises(ValueError, match="row 2 of track 'c', which has the index 12"):
        fx.smooth(fx.Kalman(cart()), tracks)
    found = fx.smooth(fx.Kalman(cart()), tracks, throw=False)
    assert found.failed == ["c"] and np.isfinite(found["a"].mean).all()


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda x: x.assign(id=x.id.where(x.index != 3)), "id .* missing at the index 3"),
        (lambda x: x.assign(t=x.t.where(x.index != 3)), "time .* missing"),
        (lambda x: x.rename(index={3: 4}), "index has 4 more than once"),
        (lambda x: x.rename(columns={"y": "z"}), "no column 'y'.*'z'"),
        (lambda x: pd.concat([x, x.y], axis=1), "several columns"),
        (lambda x: x[:0], "no rows"),
    ],
)
def test_a_frame_that_does_not_fit_is_refused(spoil, message):
    with pytest.raises(ValueError, match=message):
        fx.Tracks.from_frame(spoil(long_frame()), "id", "t", "y")


@pytest.mark.parametrize(
    "ts, ys, priors, message",
    [
        ([0, 1], [0, 1], None, "list with the times of each track"),
        ([[0], [0, 1]], [[0]], None, "each of the 2 tracks"),
        ([[0], [0, 1]], [[0], [0]], None, "Track 1 has 2 times"),
        ([[0], [0]], [[0], [[0, 1]]], None, "Track 1 has .* 2 readings"),
        ([[0], [2, 1]], [[0], [0, 0]], None, "Track 1: ts must not decrease"),
        ([[0]], [[0]], {"a": None}, "no entry for the track 0"),
        ([[0]], [[0]], [fx.Gaussian(0, 1)], "1 states, and the model 2"),
    ],
)
def test_lists_that_do_not_fit_are_refused(ts, ys, priors, message):
    with pytest.raises(ValueError, match=message):
        fx.run(fx.Kalman(cart()), fx.Tracks(ts, ys, priors=priors))
