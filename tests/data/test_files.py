"""CSV files as people save them, through `read_csv` and `filtrax run`."""

import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from filtrax.__main__ import main

CLEAN = "when,höhe\n2024-01-30,1120.5\n2024-01-31,\n2024-02-01,-0.25\n"
DAYS = np.array(["2024-01-30", "2024-01-31", "2024-02-01"], "datetime64[s]")
LEVEL = """
import numpy as np
import filtrax as fx

def level():
    sensor = fx.Sampled(1.0, fx.noise.Normal(cov=15099.0))
    return fx.Kalman(fx.Model(fx.Discrete(1.0, 1469.1), sensor, fx.Gaussian(0.0, 1e7)))

def drifting():
    signal = fx.SDE(lambda t, x, u: 2 + 0 * x, 0.0)
    sensor = fx.Sampled(1.0, fx.noise.Normal())
    return fx.ExtendedKalman(fx.Model(signal, sensor, fx.Gaussian(0.0, 0.0)))

def pushed():
    signal = fx.Discrete(fx.Linear(1.0, 1.0), 0.0)
    return fx.Kalman(fx.Model(signal, fx.Sampled(1.0, fx.noise.Normal()), fx.Gaussian(0.0, 0.0)))
"""


def read(folder, text, encoding="utf-8", /, **options):
    (folder / "data.csv").write_bytes(text.encode(encoding))
    return fx.read_csv(folder / "data.csv", "when", ["höhe"], **options)


def dated(*dates):
    return "when;höhe\n{};1120.5\n{};\n{};-0.25\n".format(*dates)


@pytest.mark.parametrize(
    "text, encoding",
    [
        *(
            (CLEAN, x)
            for x in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman")
        ),
        *(
            (x, "utf-8")
            for x in (
                CLEAN.replace("\n", "\r"),
                CLEAN.replace(",", "\t").replace("\n", "\r\n"),
                CLEAN.replace(",", ";").replace(".", ","),
                CLEAN.replace(",", ";").replace(".", ",").replace("1120", "1.120"),
                CLEAN.replace("1120.5", '"1,120.5"').replace("-0.", "\N{MINUS SIGN}0."),
                CLEAN.replace("1120", "1\N{NO-BREAK SPACE}120"),
                "Levels, by day\n\n" + CLEAN.replace("\n", "\n,\n\n"),
                "sep=,\n" + CLEAN.replace("when,höhe", ' When , "HÖHE" '),
                *(
                    CLEAN.replace(",\n", f",{gap}\n")
                    for gap in ("NA", "#N/A", "null", "-")
                ),
                dated("30.01.2024", "31.01.2024", "1.2.2024"),
                dated("1/30/24", "1/31/24", "2/1/24"),
                dated("30-Jan-2024", "31 January 2024", "Feb 1, 2024"),
                dated("2024/01/30", "2024/1/31 00:00", "2024/2/1 12:00 AM"),
                dated(
                    "2024-01-30T01:00+01:00",
                    "2024-01-31T02:00+02:00",
                    "2024-02-01T00:00Z",
                ),
            )
        ),
    ],
)
def test_a_file_reads_like_a_clean_one(text, encoding, tmp_path):
    found = read(tmp_path, text, encoding)
    np.testing.assert_array_equal(found.ts, DAYS)
    np.testing.assert_array_equal(found.values[:, 0], [1120.5, np.nan, -0.25])


@pytest.mark.parametrize(
    "rows, message, option, ts, values",
    [
        (
            "1/2/2024,1\n1/3/2024,2",
            "row 2, column 'when'.*--dates",
            {"dates": "day-first"},
            np.array(["2024-02-01", "2024-03-01"], "M8[s]"),
            [1, 2],
        ),
        (
            '1,"1,125"\n2,"2,375"',
            "row 2, column 'höhe'.*--decimal",
            {"decimal": "comma"},
            [1, 2],
            [1.125, 2.375],
        ),
        (
            "1,5\n\n2,off",
            "row 4, column 'höhe'.*--missing",
            {"missing": ["off"]},
            [1, 2],
            [5, np.nan],
        ),
        ("2,5\n1,6", "row 3, column 'when'.*--sort", {"sort": True}, [1, 2], [6, 5]),
    ],
)
def test_doubt_names_the_cell_and_the_option_that_settles_it(
    rows, message, option, ts, values, tmp_path
):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"when,höhe\n{rows}")
    found = read(tmp_path, f"when,höhe\n{rows}", **option)
    np.testing.assert_array_equal(found.ts, ts)
    np.testing.assert_array_equal(found.values[:, 0], values)


@pytest.mark.parametrize(
    "text, message",
    [
        ("when,höhe\n1,2\n,3", "row 3, column 'when'"),
        ("when,höhe\n1,2\nTotal,3", "row 3, column 'when'"),
        ("when,höhe\n1,2,5", "row 2 has 3 cells"),
        ('when,höhe,note\n1,2,"open\n2,3,x\n3,4,y', "row 2: a quotation mark"),
        ("when,höhe,HÖHE ,höhe\n1,2,3,4", "2 columns"),
        ("when,height\n1,2", "no column 'höhe'.*height"),
        ("when,höhe\n", "no rows"),
        ("", "no column"),
    ],
)
def test_no_row_is_dropped_in_silence(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_large_whole_times_keep_every_digit(tmp_path):
    ts = read(tmp_path, "when,höhe\n1732085150571546316,1\n1732085150571546317,2").ts
    assert ts[1] - ts[0] == 1


@pytest.fixture
def command(tmp_path):
    (tmp_path / "model.py").write_text(LEVEL)
    return lambda verb, function, *rest: main(
        [verb, f"{tmp_path}/model.py:{function}", *map(str, rest), "--out", str(tmp_path)]
    )


def test_the_smoothed_nile(data, command, tmp_path):
    options = "--time year --readings volume --smooth".split()
    assert command("run", "level", data / "nile.csv", *options) == 0
    found, volume = (
        pd.read_csv(tmp_path / "nile.csv"),
        pd.read_csv(data / "nile.csv").volume,
    )
    prior = 1e7 + 1469.1 * np.minimum.outer(np.arange(100), np.arange(100))
    gain = np.linalg.solve(prior + 15099 * np.eye(100), prior).T
    assert list(found) == ["year", "x0", "x0_std"]
    np.testing.assert_allclose(found.x0, gain @ volume, 1e-9)
    np.testing.assert_allclose(found.x0_std**2, 15099 * np.diag(gain), 1e-8)
    assert (tmp_path / "nile.png").read_bytes().startswith(b"\x89PNG")


def test_the_data_is_not_overwritten_and_names_stay_text(command, tmp_path, capsys):
    text = "=t$_{,y,push\n0,0,2\n1,0,3\n2,0,0\n"
    (tmp_path / "log.csv").write_text(text)
    options = ["--time", "=t$_{", "--readings", "y", "--inputs", "push"]
    assert command("run", "pushed", tmp_path / "log.csv", *options) == 0
    assert (tmp_path / "log.csv").read_text() == text
    found = pd.read_csv(tmp_path / "log.2.csv")
    assert found.columns[0] == "'=t$_{" and found.x0.tolist() == [0, 2, 5]
    (tmp_path / "log.csv").write_text(text.replace(",3", ","))
    assert command("run", "pushed", tmp_path / "log.csv", *options) == 1
    assert "row 4: the input 'push' is missing" in capsys.readouterr().err


def test_a_saved_filter_is_exported(command, tmp_path):
    sensor = fx.Sampled(1.0, fx.noise.Normal(cov=2.0))
    tuned = fx.Kalman(fx.Model(fx.Discrete(1.0, 1.0), sensor, fx.Gaussian(123.5, 1.0)))
    fx.save(tmp_path / "tuned.npz", tuned)
    options = [
        "--load",
        tmp_path / "tuned.npz",
        "--name",
        "nile",
        "--precision",
        "float32",
    ]
    assert command("export", "level", *options) == 0
    assert "1.235e+02f" in (tmp_path / "nile.c").read_text()
    assert command("export", "level", *options) == 1


def test_each_sensor_has_a_file_of_its_own(command, tmp_path, capsys):
    (tmp_path / "depth.csv").write_text("t;y\r\n0,5;1\r\n2,5;2\r\n")
    (tmp_path / "motor.csv").write_text("time,y\n0,2\n1,3\n")
    files = [
        tmp_path / "depth.csv",
        tmp_path / "motor.csv",
        "--time",
        "t",
        "--time",
        "time",
    ]
    assert command("run", "pushed", *files, "--readings", "y") == 1
    assert "depth:y or motor:y" in capsys.readouterr().err
    options = "--readings depth:y --inputs motor:y --delay depth=0.5".split()
    assert command("run", "pushed", *files, *options) == 0
    found = pd.read_csv(tmp_path / "depth.2.csv")
    assert found.t.tolist() == [0, 1, 2] and found.x0.tolist() == [0, 2, 5]
    assert "whiteness" in capsys.readouterr().out


@pytest.mark.slow
def test_the_model_gets_stamps_in_its_own_unit(command, tmp_path):
    rows = "".join(
        f"{16 * 10**17 + k * 10**8},{x}\n" for k, x in enumerate(["0", "", ""])
    )
    (tmp_path / "log.csv").write_text(f"#stamp [ns],y\n{rows}")
    options = [tmp_path / "log.csv", "--time", "stamp [ns]", "--readings", "y"]
    for k, more in enumerate((["--unit", "ns"], ["--time-unit", "s"]), 2):
        assert command("run", "drifting", *options, *more) == 0
        found = pd.read_csv(tmp_path / f"log.{k}.csv")
        np.testing.assert_allclose(found.x0, [0, 0.2, 0.4])
