"""Exported C is compiled strictly, under the sanitisers, and replays what `run` saw."""

import re
import shutil
import subprocess
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY
from tests.models import constant_velocity, counts, spinning, walk

STRICT = "-std=c99 -pedantic -Wall -Wextra -Werror".split()
SANITISED = "-fsanitize=address,undefined -fno-sanitize-recover=all".split()
REPLAY = Path(__file__).parents[2] / "experiments" / "replay.c"


def tool(name):
    return shutil.which(name) or pytest.skip(f"There is no {name} on the PATH.")


def replay(filter, folder, ts, ys, inputs=None, flags=SANITISED, key=None):
    u = None if inputs is None else inputs[0]
    source = fx.export_c(filter, folder, u=u, key=key)[1]
    program = folder / "replay"
    command = [
        tool("cc"),
        *STRICT,
        *flags,
        "-I",
        folder,
        source,
        REPLAY,
        "-lm",
        "-o",
        program,
    ]
    subprocess.run(command, check=True)
    dtype, n = filter.model.prior.mean.dtype, filter.model.size
    parts = [np.diff(ts, prepend=ts[0]), ys, *([] if inputs is None else [inputs])]
    rows = np.column_stack(parts).astype(dtype).tobytes()
    done = subprocess.run(
        [program], input=rows, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()
    return np.split(np.frombuffer(done.stdout, dtype).reshape(len(ts), -1), [1, 1 + n], 1)


def check_replay(filter, folder, ts, ys, inputs=None, slack=1.0):
    results, means, covs = replay(filter, folder, ts, ys, inputs)
    expected = fx.run(filter, ts, ys, inputs=inputs)
    assert means.dtype == expected.mean.dtype and not results.any()
    tolerance = slack * (1e-10 if means.dtype == np.float64 else 3e-4)
    for found, wanted in ((means, expected.mean), (covs, expected.cov)):
        if wanted is not None:
            assert (
                np.abs(found.ravel() - np.ravel(wanted)).max()
                <= tolerance * abs(wanted).max()
            )


def _range(t, x, anchor):
    return jnp.linalg.norm(jnp.append(x[:2], 1.0) - anchor)


def ranging():
    signal = fx.SDE(np.eye(4, k=2), 0.7 * np.eye(4, 2, -2))
    sensor = fx.Sampled(_range, fx.noise.StudentT(3, 0.15))
    model = fx.Model(signal, sensor, fx.Gaussian(np.zeros(4), 1.0))
    anchors = 20 * np.random.default_rng(0).normal(size=(60, 3))
    return fx.ExtendedKalman(model, limiter=fx.limiters.Score()), anchors


def learned_law():
    model = fx.problems.get("absolute-drift").model
    law = fx.laws.Learned(fx.laws.Local(), model, key=KEY, clock=True)
    network = jax.tree.map(lambda x: x + 0.01 if eqx.is_array(x) else x, law.network)
    return fx.TwoStep(model, eqx.tree_at(lambda x: x.network, law, network)), None


def _switched(t, x, u):
    return jnp.array([1.0, -2.0], x.dtype)[u] * x


def switched():
    sensor = fx.Sampled(_switched, fx.noise.Normal(0.3))
    model = fx.Model(fx.SDE(-1.0, 1.0), sensor, fx.Gaussian(0.0, 1.0))
    return fx.Kalman(model), np.arange(60) % 2


def _pair():
    models = [constant_velocity(fx.noise.Normal(1.0), q) for q in (0.1, 5.0)]
    return fx.InteractingModels([*map(fx.Kalman, models)], [[0.9, 0.1], [0.2, 0.8]])


def _slow(build):
    return pytest.param(lambda: (build(), None), marks=pytest.mark.exhaustive)


@pytest.mark.parametrize(
    "wide", [True, pytest.param(False, marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize(
    "build",
    [
        ranging,
        switched,
        pytest.param(learned_law, marks=pytest.mark.exhaustive),
        _slow(lambda: fx.UnscentedKalman(spinning())),
        _slow(lambda: fx.AssumedDensity(counts())),
        _slow(lambda: fx.Kalman(walk(fx.noise.Cauchy()), limiter=fx.limiters.Spline())),
        _slow(lambda: fx.IteratedKalman(constant_velocity(fx.noise.Normal(1.0)), 2, 4)),
        _slow(lambda: fx.problems.get("sdre-pendulum").filters["Riccati"]),
        _slow(lambda: fx.GainFilter(walk(), 0.4)),
        _slow(_pair),
    ],
)
@pytest.mark.slow
def test_c_replays_the_data(build, wide, tmp_path):
    with jax.enable_x64(wide):
        filter, inputs = build()
        ts = np.cumsum(np.random.default_rng(1).uniform(0.01, 0.02, 60))
        ts -= ts[0]
        ys = np.array(fx.simulate(filter.model, ts, key=KEY, inputs=inputs).ys)
        ys[7] = ys[20:23, 0] = np.nan
        check_replay(filter, tmp_path, ts, ys, inputs)


def test_a_failure_is_returned_and_stays(tmp_path):
    results, means, _ = replay(
        fx.Kalman(walk()), tmp_path, np.arange(4.0), [1, 2, np.inf, 3]
    )
    assert results.ravel().tolist() == [0, 0, *[fx.Result.INFINITE_READING] * 2]
    assert np.isnan(means[2:]).all()


def test_the_code_serves_cpp_and_keeps_no_state_of_its_own(tmp_path):
    source = fx.export_c(fx.Kalman(walk()), tmp_path)[1]
    subprocess.run([tool("cc"), *STRICT, "-O2", "-c", source], cwd=tmp_path, check=True)
    command = [
        tool("c++"),
        "-Wall",
        "-Werror",
        "-I.",
        "-x",
        "c++",
        REPLAY,
        "-x",
        "none",
        "tracker.o",
    ]
    subprocess.run(command, cwd=tmp_path, check=True)
    symbols = subprocess.check_output([tool("nm"), "tracker.o"], cwd=tmp_path, text=True)
    assert not re.search(r" [bBdDC] |alloc", symbols)


def test_text_cannot_leave_a_comment(tmp_path):
    class Chatty(fx.AbstractFilter):
        def init(self, times, key):
            return fx.State(self.model.prior.mean)

        def predict(self, state, step):
            return state

        def update(self, state, y, step):
            notes = fx.Notes(cautions={"*/ oops ??/\n é \\": y[0] > 1})
            return fx.State(jnp.nan_to_num(y), notes=notes)

    Chatty.__name__ = "x */ #error /*"
    assert replay(Chatty(walk()), tmp_path, np.arange(2.0), [1, 2])[
        1
    ].ravel().tolist() == [1, 2]


@pytest.mark.parametrize(
    "name", ["2d", "a-b", "../x", "int", "é", "", "a\n", "math", None]
)
def test_a_bad_name_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="identifier|standard header"):
        fx.export_c(fx.Kalman(walk()), tmp_path, name)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_or_half_written(tmp_path):
    (tmp_path / "tracker.c").write_text("mine")
    with pytest.raises(FileExistsError):
        fx.export_c(fx.Kalman(walk()), tmp_path)
    with pytest.raises(ValueError, match="all its points"):
        fx.export_c(fx.Grid(walk(), -5, 5, 50), tmp_path, "other")
    assert [x.read_text() for x in tmp_path.iterdir()] == ["mine"]
    fx.export_c(fx.Kalman(walk()), tmp_path, overwrite=True)
    assert "tracker_step" in (tmp_path / "tracker.c").read_text()
