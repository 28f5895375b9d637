"""Everything that a new user is told to run. Select these with `pytest -m example`."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.interpolate
import scipy.io

import filtrax as fx

pytestmark = pytest.mark.example
ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text()
]
SCRIPTS = sorted(
    set(ROOT.glob("experiments/*.py"))
    - {
        ROOT / "experiments" / f
        for f in (
            "common.py",
            "uwb_tracking.py",
            "attitude.py",
            "attitude_model.py",
            "exported.py",
            "drive.py",
            "pages.py",
        )
    }
)


def python(*arguments, folder):
    environment = os.environ | {"MPLBACKEND": "Agg"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_code_blocks(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    told = python("-c", "\n".join(blocks), folder=tmp_path).stderr
    assert "FilterWarning" not in told and "EngineWarning" not in told


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem
)
def test_notebook(file, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("FILTRAX_QUICK", "1")
    executed = nbclient.execute(nbformat.read(file, 4), cwd=str(tmp_path), timeout=600)
    assert "image/png" in nbformat.writes(executed)


@pytest.mark.experiment
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda p: p.stem)
def test_experiment(script, tmp_path):
    python(script, "--quick", folder=tmp_path)
    assert list(tmp_path.glob("results/*.png"))


def test_uwb_tracking_in_both_precisions(data, tmp_path):
    def errors(*flags):
        script = ROOT / "experiments" / "uwb_tracking.py"
        output = python(script, data / "uwb", *flags, folder=tmp_path).stdout
        return [float(x) for x in re.findall(r"RMSE ([\d.]+) m", output)]

    plain, limited, smoothed = wide = errors()
    assert plain == pytest.approx(7.251, rel=0.01) and smoothed < limited <= 0.86
    assert errors("--float32") == pytest.approx(wide, rel=0.01)


def test_the_drive_finds_its_delay_and_ends_alike_when_live(data, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["drive.py", str(data / "drive")])
    found = runpy.run_path(str(ROOT / "experiments" / "drive.py"))
    assert float(re.search(r"RMSE ([\d.]+)", capsys.readouterr().out)[1]) <= 0.555
    filter = found["filter"]
    delay = found["best"] / 100
    rows = fx.merge(found["logs"], delays={"gnss": delay})
    stamps = rows.ts + delay * np.isin(np.arange(len(rows.ts)), rows.index["gnss"])
    live = fx.Online(filter, lag=0.2)
    for k in np.argsort(stamps, kind="stable"):
        live = live.step(rows.ts[k], rows.ys[k])
    np.testing.assert_allclose(live.mean, fx.run(filter, rows.ts, rows.ys).mean[-1], 1e-8)


def test_attitude_needs_only_the_sensors_and_never_looks_ahead(data, tmp_path):
    trial = scipy.io.loadmat(min(data.glob("broad/*.mat")))
    names = ("imu_gyr", "imu_acc", "imu_mag")
    early = {name: trial[name][:20_000] for name in names}
    scipy.io.savemat(
        tmp_path / "early.mat", early | {"sampling_rate": trial["sampling_rate"]}
    )
    scipy.io.savemat(
        tmp_path / "whole.mat", {k: x for k, x in trial.items() if k[0] != "_"}
    )
    output = python(
        ROOT / "experiments" / "attitude.py", tmp_path, folder=tmp_path
    ).stdout
    early, whole = (
        np.load(tmp_path / "results" / f"{x}.npy") for x in ("early", "whole")
    )
    assert whole.shape == (len(trial["imu_gyr"]), 4)
    np.testing.assert_allclose(early, whole[:20_000], atol=1e-6)
    assert float(re.search(r"whole: filtrax ([\d.]+)", output)[1]) < 2.1


def test_the_strapdown_is_honest_with_fixes_on_their_own_clock():
    """The fixes are read off the true path between its samples, and not from the sensor."""
    text = (ROOT / "docs" / "rotations.md").read_text().split("## Inertial")[1]
    page = {}
    exec(re.search(r"```python\n(.*?)estimate =", text, re.DOTALL)[1], page)
    model, ts, rows = (page[name] for name in ("model", "ts", "rows"))
    paths = 200
    xs = np.asarray(
        fx.simulate(model, ts, key=page["key"], inputs=page["imu"], paths=paths).xs
    )
    fixes = scipy.interpolate.interp1d(ts, xs[..., 7:10], axis=1)(page["fix_times"])
    ys = np.full((paths, *rows.ys.shape), np.nan)
    ys[:, rows.index["gps"]] = fixes + np.random.default_rng(1).normal(size=fixes.shape)
    truth = np.full((paths, len(rows.ts), 16), np.nan)
    truth[:, rows.index["inputs"]] = xs
    filter = fx.ExtendedKalman(model)
    runs = fx.Trajectory(truth, ys)
    study = fx.monte_carlo(runs, filter, rows.ts, key=page["key"], inputs=rows.inputs)
    print(study)
    # One path's NEES has a deviation of at most sqrt(2 · 15).
    assert abs(study["ExtendedKalman"].mean_nees - 15) < 3 * np.sqrt(30 / paths)
