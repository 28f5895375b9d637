import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from filtrax.__main__ import main
from filtrax._engine.llvm import instructions

PROBLEM = """
import jax
import numpy as np
import filtrax as fx

def mine():
    sensor = fx.Continuous(1.0, fx.noise.Normal(0.5))
    model = fx.Model(fx.SDE(-1.0, 1.0), sensor, fx.Gaussian(0.0, 0.5))
    start = fx.GainFilter(model, 0.2)
    return fx.problems.Problem(
        model, np.linspace(0, 2, 21), {"start": start}, tunable=start,
        where=lambda f: f.gain, paths=200,
    )
"""


def test_list(capsys):
    assert main(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(
        fx.problems.names()
    )


@pytest.mark.exhaustive
def test_compare_and_tune_a_users_problem_without_overwriting(tmp_path, capsys):
    (tmp_path / "problem.py").write_text(PROBLEM)
    arguments = [f"{tmp_path}/problem.py:mine", "--out", str(tmp_path / "out")]
    assert (
        main(["compare", *arguments]) == main(["compare", *arguments, "--seed", "1"]) == 0
    )
    first, second = (
        pd.read_csv(tmp_path / "out" / f) for f in ("mine.csv", "mine.2.csv")
    )
    assert list(first) == ["t", "start mse", "start stderr"] and not first.equals(second)
    assert main(["tune", *arguments, "--steps", "20", "--paths", "64"]) == 0
    tuned = pd.read_csv(tmp_path / "out" / "mine-tuned.csv")
    assert np.mean(tuned["tuned mse"]) < np.mean(tuned["start mse"])
    assert (tmp_path / "out" / "mine-tuned.png").read_bytes().startswith(b"\x89PNG")
    output = capsys.readouterr()
    assert "mean MSE" in output.out and output.err == ""


@pytest.mark.parametrize(
    "name, message",
    [("saydy", "saydy-1"), ("none.py:f", "no file"), ("a.py", ":function")],
)
def test_a_wrong_name_is_explained(name, message, capsys):
    assert main(["compare", name]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax; before = dict(jax.config.values); import filtrax;"
        "assert before.items() <= jax.config.values.items();"
        "jax.config.update('jax_num_cpu_devices', 2); assert jax.device_count('cpu') == 2"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_check_passes_here(capsys):
    assert main(["check"]) == 0
    assert capsys.readouterr().out.count(" works") >= 4


@pytest.mark.slow
def test_check_fails_when_the_kernel_is_broken(capsys, patched_source):
    patched_source.setitem(instructions._BINARY, "sub", instructions._BINARY["add"])
    assert main(["check"]) == 1
    assert "These routes fail here: kernel." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "asked"),
    [([], [4.0]), (["--optimum", "9"], [9.0]), (["--optimum", "0"], [])],
)
def test_the_problem_sets_the_time_for_its_optimum(monkeypatch, options, asked):
    seconds = []
    monkeypatch.setattr(
        fx.problems.Problem, "optimal", lambda self, **x: seconds.append(x["seconds"])
    )
    monkeypatch.setattr(
        fx.problems.Problem, "compare", lambda self, **_: SimpleNamespace(optimum=None)
    )
    assert main(["compare", "saydy-1", *options]) == 0
    assert seconds == asked
