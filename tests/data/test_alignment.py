"""Streams, files and pandas objects that do not fit each other are aligned or refused."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import filtrax as fx

pytestmark = pytest.mark.filterwarnings("error")
TICKS = np.arange(300)
DAYS = pd.date_range("2024-01-01", periods=6)
HEAT = pd.Series([3.0, -1.0, 4.0, 1.0, -5.0, 9.0], DAYS)


def merged(a, b, **options):
    streams = {"a": (a, np.zeros(len(a))), "b": (b, np.ones(len(b)))}
    return fx.merge(streams, **options)


def test_looked_tells_a_miss_from_a_sensor_that_was_not_asked():
    rows = fx.merge({"a": ([0, 2], [[1, np.nan], [2, 3]]), "b": ([2], [np.nan])}, at=[1])
    assert rows.looked.tolist() == [[1, 1, 0], [0, 0, 0], [1, 1, 1]]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "other, delay",
    [
        (0.1 * TICKS, 0),
        (np.cumsum(np.full(300, 0.1)) - 0.1, 0),
        ((TICKS + 7) / 10, 0.7),
        (np.float32(TICKS / 10), 0),
    ],
)
def test_times_that_differ_by_rounding_share_a_row(other, delay, unit):
    ts = unit * (TICKS / 10)
    rows = merged(unit * other[::3], ts, delays={"a": unit * delay})
    np.testing.assert_array_equal(rows.ts, ts)
    np.testing.assert_array_equal(rows.index["a"], TICKS[::3])


def test_rounded_dates_share_a_row_and_close_times_do_not():
    exact = pd.to_datetime(1_700_000_000_000 + 100 * TICKS, unit="ms")
    rounded = pd.to_datetime(1.7e9 + TICKS / 10, unit="s")
    assert len(merged(exact, rounded).ts) == 300
    assert len(merged(TICKS / 10, TICKS / 10 + 1e-6).ts) == 600
    assert len(merged(10**9 * TICKS, 10**9 * TICKS + 1).ts) == 600


def test_asking_moves_no_sample():
    rows = fx.merge({"a": ([0.1 + 0.2], [1])}, at=np.float32([0.3, 0.4]))
    assert rows.ts[:2].tolist() == [0.1 + 0.2] * 2 and rows.index["at"][0] == 1


@pytest.mark.parametrize(
    "a, b, message",
    [
        (1.7e9 + TICKS, 310 + TICKS, "origin"),
        (TICKS / 10, 100 * TICKS, "1,000 times"),
        (*(pd.date_range(f"2024-01-0{k}", periods=99, freq="min") for k in "12"), "day"),
    ],
)
def test_other_clocks_are_warned_of(a, b, message):
    with pytest.warns(fx.FilterWarning, match=message):
        merged(a, b)
    merged(a[:150], a[150:] if len(a) > 150 else a)


def test_a_duration_is_taken_only_from_seconds():
    late = {"delays": {"a": datetime.timedelta(milliseconds=250)}}
    assert merged(TICKS / 2, TICKS / 2, **late).ts[0] == -0.25
    with pytest.warns(fx.FilterWarning, match="taken to be seconds"):
        merged(20 * TICKS, 20 * TICKS, **late)
    with pytest.raises(ValueError, match="too large"):
        merged(10**15 + TICKS, 10**15 + TICKS, **late)


def test_files_with_and_without_zones(tmp_path):
    def read(times, **options):
        rows = "".join(f"2024-10-27 {t},1\n" for t in times)
        (tmp_path / "log.csv").write_text(f"t,y\n{rows}")
        return fx.read_csv(tmp_path / "log.csv", "t", ["y"], **options)

    zoned = pickle.loads(pickle.dumps(read(["00:30Z", "02:30+01:00", "02:30Z"])))
    with pytest.raises(ValueError, match="with a time zone.*zone="):
        fx.merge({"a": zoned, "b": read(["02:30", "03:30"])})
    local = read(["02:30", "02:30", "03:30"], zone="Europe/Oslo")
    tokyo = pd.DatetimeIndex(zoned.ts, tz="UTC").tz_convert("Asia/Tokyo")
    rows = fx.merge({"a": zoned, "b": local, "c": pd.Series(1, tokyo)}, at=tokyo[0])
    assert rows.looked.sum(axis=1).tolist() == [3, 0, 3, 3]
    assert len(fx.merge({"a": zoned}, at=local.ts).ts) == 6
    with pytest.raises(ValueError, match="occurred twice"):
        read(["02:30", "03:30"], zone="Europe/Oslo")


def largest_state(ts, ys, inputs):
    sensor = fx.Sampled(fx.Linear(1.0, 1.0), fx.noise.Normal(0.1))
    filter = fx.Kalman(fx.Model(fx.Discrete(0.5, 0.01), sensor, fx.Gaussian(0.0, 0.01)))
    return abs(np.asarray(fx.run(filter, ts, ys, inputs=inputs).mean)).max()


def test_rows_that_are_labelled_by_time_are_paired_by_time():
    assert largest_state(DAYS, HEAT, HEAT[::-1]) == 0
    assert largest_state(DAYS, HEAT[::-1], HEAT.to_numpy()) == 0
    with pytest.warns(fx.FilterWarning, match="index of inputs is not ts"):
        largest_state(DAYS, HEAT, HEAT.shift(freq="D"))


def test_other_labels_must_agree():
    frame = HEAT.to_frame("y").reset_index(names="t").set_axis([4, 2, 0, 1, 3, 5])
    assert largest_state(frame.t, frame.y, frame.y) == 0
    with pytest.raises(ValueError, match="different orders"):
        largest_state(frame.t, frame.y, frame.y.sort_index())
    with pytest.raises(TypeError, match="Tracks.from_frame"):
        largest_state(frame.set_index("t", append=True).index, HEAT.to_numpy(), None)


@pytest.mark.slow
def test_zoned_dates_are_drawn_where_matplotlib_draws_them():
    when = pd.date_range("2024-11-02 22:00", periods=6, freq="h", tz="America/New_York")
    model = fx.Model(
        fx.SDE(0.0, 1.0), fx.Sampled(1.0, fx.noise.Normal()), fx.Gaussian(0, 1)
    )
    estimate = fx.run(fx.Kalman(model), when, np.zeros(6))
    for ax in (fx.plot.estimate(estimate), fx.plot.errors(estimate, np.zeros(6))[0]):
        own = ax.lines[0].get_xydata()[:, 0]
        assert "22:00" in ax.xaxis.get_major_formatter().format_data_short(own[0])
        np.testing.assert_array_equal(own, ax.plot(when, own)[0].get_xydata()[:, 0])
    pyplot.close("all")
