"""Sensors on their own clocks, and readings that come late."""

import datetime
import pickle

import numpy as np
import pandas
import pytest

import filtrax as fx
from filtrax._driver import sharing
from filtrax._driver.setup import as_data
from tests.helpers import close, oscillator

NAN, FILTER = np.nan, fx.Kalman(oscillator(fx.Sampled))


def test_streams_are_merged_by_the_time_they_were_taken():
    rows = fx.merge(
        {"a": ([3, 1, 1], [[30, 31], [10, 11], [12, 13]]), "b": ([1.5, 2.5], [1, 2])},
        delays={"b": 0.5},
        at=[2, 0],
        inputs=([0.5, 1.5, 2.5], [7.0, NAN, 9.0]),
    )
    assert rows.ts.tolist() == [0, 0.5, 1, 1, 1.5, 2, 2, 2.5, 3]
    expected = np.full((9, 3), NAN)
    expected[[8, 2, 3], :2], expected[[2, 5], 2] = [[30, 31], [10, 11], [12, 13]], [1, 2]
    np.testing.assert_array_equal(rows.ys, expected)
    assert rows.index["a"].tolist() == [8, 2, 3] and rows.index["at"].tolist() == [6, 0]
    assert rows.inputs.tolist() == [7] * 7 + [9] * 2


def test_dates_keep_their_zone_and_whole_numbers_their_digits():
    paris = pandas.date_range(
        "2026-03-29 01:59:59", periods=2, freq="s", tz="Europe/Paris"
    )
    streams = {
        "a": pandas.Series([1.0, 2.0], paris),
        "b": pandas.DataFrame({"x": [5]}, paris.tz_convert("Asia/Tokyo")[1:]),
    }
    rows = fx.merge(streams, delays={"b": datetime.timedelta(milliseconds=80)})
    assert rows.ts[1] == paris[1] - pandas.Timedelta("80ms") and rows.ts.tz == paris.tz
    assert fx.run(FILTER, rows.ts, rows.ys).mean.shape == (3, 2)
    stamps = np.array([2**60, 2**60 + 2], np.uint64)
    rows = fx.merge({"a": (stamps, [0, 0]), "b": (stamps, [0, 0])}, delays={"b": 1})
    assert (rows.ts - 2**60).tolist() == [-1, 0, 1, 2]


@pytest.mark.parametrize(
    "other, options, message",
    [
        (([np.datetime64("2026")], [1]), {}, "'a' has numbers and 'b' has dates"),
        (([0, NAN], [1, 2]), {}, "Sample 1 of 'b' has no time"),
        (([0, 1], [1]), {}, "one row of values"),
        (([0], [1]), {"delays": {"c": 1}}, "delays names 'c'"),
    ],
)
def test_streams_that_do_not_fit_are_refused(other, options, message):
    with pytest.raises(ValueError, match=message):
        fx.merge({"a": ([0], [1]), "b": other}, **options)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.slow
def test_late_readings_end_where_a_run_on_the_sorted_rows_does(dated, tmp_path):
    draws = np.random.default_rng(0)
    ticks, ys = np.sort(draws.integers(0, 3000, 60)), draws.normal(size=(60, 2))
    arrival = np.argsort(ticks + draws.uniform(0, 400, 60))
    arrival[[0, 1]] = sorted(
        arrival[:2], reverse=True
    )  # Even the first is not the oldest.
    ts = np.datetime64("2026-01-01", "ms") + ticks if dated else ticks / 1000
    live, row = (
        fx.Online(FILTER, lag=np.timedelta64(400, "ms") if dated else 0.4),
        np.zeros(2),
    )
    for count, k in enumerate(arrival):
        row[:] = ys[k]
        live = live.step(ts[k], row)
        assert len(live.rewound()[1]) < 20
        if count in (1, 30):
            fx.save(tmp_path / f"{count}.npz", pickle.loads(pickle.dumps(live)))
            live = fx.load(tmp_path / f"{count}.npz", like=FILTER)
    expected = fx.run(FILTER, ts, ys)
    with pytest.raises(ValueError, match="lag is 0.4"):
        live.step(ts[40], row)
    close(live.mean, expected.mean[-1])
    close(live.log_likelihood, expected.log_likelihood)
    assert live.rows == 60 and live.t == ts[-1]


@pytest.mark.slow
def test_a_long_run_of_sensors_that_take_turns_gives_the_same(monkeypatch):
    draws, ts = np.random.default_rng(0), 0.1 * np.arange(300)
    ys = np.where(draws.random((300, 2)) < 0.1, draws.normal(size=(300, 2)), NAN)
    expected = fx.run(FILTER, ts, ys)
    monkeypatch.setattr(sharing, "_LONG", 0)
    assert len(sharing.usual_patterns(as_data(FILTER, ts, ys, None))) == 3
    found = fx.run(FILTER, ts, ys)
    for name in ("mean", "cov", "nis", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name))
