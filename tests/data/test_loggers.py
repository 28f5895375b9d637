"""CSV files as data loggers and spreadsheets write them."""

import numpy as np
import pytest

import filtrax as fx


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text)
        return fx.read_csv(tmp_path / "log.csv", "at", ["depth"], **options)

    return read


def timed(*times):
    return "at;depth\n" + "".join(f"{t};{k}\n" for k, t in enumerate(times))


def seconds(recording):
    return (np.diff(recording.ts) / np.timedelta64(1, "s")).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "at,depth,ok\n1,31.25,y\n2,31.50,y\n3,3",
        "at,depth,ok\n1,31.25,y\n2,31.50,y\n3,3\0\0\0",
        "at depth ok\n1 31.25 y\n2 31.50 y\n3 3",
        "at,depth\n1,31.25\n2,31.50\n3,31.",
    ],
)
def test_a_last_row_that_was_cut_short_is_left_out(read, text):
    with pytest.warns(fx.FilterWarning, match="row 4.*cut short"):
        assert read(text).values[:, 0].tolist() == [31.25, 31.5]


def test_a_whole_last_row_needs_no_line_break(read):
    assert read("at,depth\n1,31.25\n2,31.75\n3,31.5").values[-1] == 31.5


@pytest.mark.parametrize(
    "units", ["s,m", "[s],[m/s2]", "TS,m\n,Avg", "days since 2000-1-1,m"]
)
def test_rows_of_units(read, units):
    found = read(f"at,depth\n{units}\n1,5\n2,6\n")
    assert found.ts.tolist() == [1, 2] and found.values[:, 0].tolist() == [5, 6]
    assert found.lines[0] == 3 + units.count("\n")


@pytest.mark.parametrize(
    "cell, utc",
    [
        (
            "Tue Jun 02 2020 12:00:00 GMT+0200 (Central European Summer Time)",
            "06-02T10:00",
        ),
        ("2020-06-02 12:00 UTC-3", "06-02T15:00"),
        ("2020-06-02 12:00:00 GMT+5:30", "06-02T06:30"),
        ("30.06.2020 24:00", "07-01T00:00"),
        ("2020-06-30T24:00:00Z", "07-01T00:00"),
    ],
)
def test_offsets_and_the_end_of_a_day(read, cell, utc):
    assert read(timed(cell)).ts[0] == np.datetime64(f"2020-{utc}")


@pytest.mark.parametrize(
    "times, options, steps",
    [
        (("23:59:30", "00:00:00", "00:00:30"), {}, [30, 30]),
        (("23:59:30", "00:00:00", "00:00:30"), {"sort": True}, [30, 30]),
        (("23:59:58", "00:00:01", "23:59:59", "00:00:02"), {"sort": True}, [1, 2, 1]),
        (("6:00 PM", "12:00 AM", "6:00 AM"), {}, [21_600, 21_600]),
        (("235959", "000001"), {"dates": "%H%M%S"}, [2]),
        (("20:00", "06:00"), {"dates": "next-day"}, [36_000]),
        (("20:00", "06:00"), {"dates": "same-day", "sort": True}, [50_400]),
        (("07:59.5", "08:00.0"), {}, [0.5]),
        (("24/01/30", "24/01/31"), {"dates": "year-first"}, [86_400]),
        (("20240131", "20240201"), {"dates": "%Y%m%d"}, [86_400]),
    ],
)
def test_steps_by_calendar_and_clock(read, times, options, steps):
    assert seconds(read(timed(*times), **options)) == steps


@pytest.mark.parametrize(
    "times, message",
    [
        (("20:00", "06:00"), "--dates next-day"),
        (("24/01/30", "24/01/31"), "--dates year-first"),
        (("2024-10-27 02:50", "2024-10-27 02:00"), "summer time"),
        ((65_530, 4), "wrapped round"),
    ],
)
def test_what_can_be_read_two_ways_is_refused(read, times, message):
    with pytest.raises(ValueError, match=message):
        read(timed(*times))


@pytest.mark.parametrize(
    "times, form",
    [
        ((20240130, 20240131, 20240201, 20240202), "%Y%m%d"),
        ((202311, 202312, 202401, 202402), "%Y%m"),
        ((101558.5, 101559.5, 101600.5, 101601.5), "%H%M%S.%f"),
    ],
)
def test_numbers_that_look_like_dates_stay_numbers(read, times, form):
    with pytest.warns(fx.FilterWarning, match=f"--dates '{form}'"):
        assert read(timed(*times)).ts.tolist() == list(times)
    assert read(timed(*times), dates="numbers").ts.tolist() == list(times)
    assert len(read(timed(*range(101_500, 101_700))).ts) == 200


@pytest.mark.parametrize(
    "cells, missing",
    [
        (("4", "-99", "6"), ["-99.0"]),
        (("4", "-99", "6"), "-99"),
        (("4,0", "-99,50", "6,0"), ["-99,5"]),
        (("4,0", "-99,50", "6,0"), [-99.5]),
    ],
)
def test_a_code_for_a_gap_is_a_number_and_spares_the_times(read, cells, missing):
    rows = "".join(f"{t};{x}\n" for t, x in zip((-100, -99, -98), cells, strict=True))
    found = read(f"at;depth\n{rows}", missing=missing)
    np.testing.assert_array_equal(found.values[:, 0], [4, np.nan, 6])
    assert found.ts.tolist() == [-100, -99, -98]


@pytest.mark.parametrize(
    "text",
    [
        "# at depth\n1 5\n2 6\n",
        "# the depth at noon\n#at depth\n1 5\n# paused\n2 6\n",
        "# at depth\n1,5\n2,6\n",
        "# at, depth\n1 5\n# 1.5 7\n2 6\n",
        "%at,depth\n1,5\n2,6\n",
        "% at depth\n1\t5\n2\t6\n",
        "# at depth\n7 1 5\n8 2 6\n",
        'at,note,depth\n1,"Cold, wet, windy\n2 of us, 3, or 4",5\n2,,6\n',
    ],
)
def test_comments_and_notes(read, text):
    found = read(text)
    assert found.ts.tolist() == [1, 2] and found.values[:, 0].tolist() == [5, 6]


@pytest.mark.parametrize("notes", ["depth: in m, from the top, wet\nBy us", "Mean,5.5"])
def test_notes_below_the_table(read, notes):
    with pytest.warns(fx.FilterWarning, match="row 6.*notes below"):
        assert read(f"at,depth\n1,5\n\n2,6\n\n{notes}\n").ts.tolist() == [1, 2]


@pytest.mark.parametrize(
    "text",
    ["2,1,5\n3,1,6\n", "# log\n2 1 5\n3 1 6", "2;1;5,0\n3;1;6,0", "2,a,5\n3,b,6\n"],
)
def test_a_file_without_a_header(text, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    found = fx.read_csv(tmp_path / "log.csv", "1", ["3"])
    assert found.ts.tolist() == [2, 3] and found.values[:, 0].tolist() == [5, 6]
    with pytest.raises(ValueError, match="no header"):
        fx.read_csv(tmp_path / "log.csv", "t", ["y"])


@pytest.mark.parametrize(
    "header, cells, options",
    [
        ("Date;Time", "14.10.2018;9:05", {}),
        ("Date;Time;Zone", "2018-10-14;11:05;CEST", {}),
        ("Y;M;D;h;m", "2018;10;14;9;5", {}),
        ("Y;M;D;Time", "2018;10;14;09:05", {}),
        ("Year;Day;Clock", "2018;287;905", {"dates": "%Y %j %H%M"}),
        ("sec;nanosec", "1539507900;0", {"unit": "s"}),
        ("t", "1539507900000000", {"unit": "us"}),
        ("t", "2018:10:14 09:05:00", {}),
        ("t", "Sun Oct 14 05:05:00 EDT 2018", {}),
        (
            "t",
            "2018-10-14 14:35 IST",
            {"dates": "%Y-%m-%d %H:%M IST", "zone": "Asia/Kolkata"},
        ),
    ],
)
def test_one_instant_as_loggers_write_it(header, cells, options, tmp_path):
    (tmp_path / "log.csv").write_text(f"{header};y\n{cells};1\n")
    found = fx.read_csv(tmp_path / "log.csv", header.split(";"), ["y"], **options)
    assert found.ts[0] == np.datetime64("2018-10-14T09:05")


@pytest.mark.parametrize(
    "cell",
    ["2018-10-14 09:05 IST", "2018-10-14 09:05 Europe/Oslo", "14:10:2018 09:05:00",
     "2018-10-14 09:05:07:250", "2018-10-14 09:05 10:15"],
)  # fmt: skip
def test_no_part_of_a_time_is_dropped(read, cell):
    with pytest.raises(ValueError, match="row 2"):
        read(timed(cell))


@pytest.mark.parametrize("time", ["Date", "Time"])
def test_half_of_a_time_is_warned_of(time, tmp_path):
    rows = "2018-10-14,09:00,1\n2018-10-14,09:10,1\n2018-10-17,09:20,1\n"
    (tmp_path / "log.csv").write_text(f"Date,Time,y\n{rows}")
    with pytest.warns(fx.FilterWarning, match=r"Date\+Time"):
        fx.read_csv(tmp_path / "log.csv", time, ["y"])


@pytest.mark.parametrize("step", [1, 10, 30])
def test_a_clock_of_hours_and_minutes(read, step):
    text = timed(*(100 * (k // 60) + k % 60 for k in range(step, 1441, step)))
    with pytest.warns(fx.FilterWarning, match="--dates '%H%M'"):
        read(text)
    assert set(seconds(read(text, dates="%H%M"))) == {60 * step}


def test_a_unit_keeps_every_digit(read):
    found = read(timed("1539507900.000000001", "1539507900.000000003"), unit="s")
    assert found.ts.astype(np.int64).tolist() == [1539507900 * 10**9 + k for k in (1, 3)]
    assert seconds(read(timed(250, 1000), unit="ms")) == [0.75]
