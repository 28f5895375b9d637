"""`filtrax check`: does each route work here, and how fast is it?"""

import argparse
import functools
import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._display.tables import TextTable
from .._engine import default_platform, engine, why_no_kernel
from .._export.export import export_c
from .._filters.gaussian.kalman import ExtendedKalman
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Sampled
from .._model.signals.gaussian import Discrete
from .._study.monte_carlo import monte_carlo
from .._verbs.run import run
from ..noise import Normal

_ROWS = 100
_STEP = 0.05
_PROCESS = 1e-3
_NOISE = 0.3
# None fills a last warp.
_TRACKS = 1001
_PATHS_ON_CPU = 2001
_PATHS_ELSEWHERE = 1_000_001
_DESIGN = 2 * _NOISE
_NUDGES = np.array([-1e-5, 0, 1e-5])
_TOLERANCE = 1e-8
_TIMES = np.arange(_ROWS) * _STEP
_LAPS = 200
_MAIN = f"""
#include <stdio.h>
#include <time.h>
#include "tracker.h"
int main(void) {{
    double ys[{_ROWS}];
    tracker_state state;
    for (int k = 0; k < {_ROWS}; k++) if (scanf("%lf", ys + k) != 1) return 1;
    const clock_t began = clock();
    for (int lap = 0; lap < {_LAPS}; lap++) {{
        tracker_init(&state);
        for (int k = 0; k < {_ROWS}; k++) tracker_step(&state, k ? {_STEP} : 0, ys + k, NULL);
    }}
    const double seconds = (double)(clock() - began) / CLOCKS_PER_SEC / {_LAPS};
    printf("%.17g %.17g %g", state.mean[0], state.mean[1], seconds);
    return 0;
}}
"""


class Timed(NamedTuple):
    answer: Any
    seconds: float  # For one path and one row.


def add_to(commands: Any) -> None:
    command = commands.add_parser(
        "check", help="test and time each engine on this machine"
    )
    command.set_defaults(act=_check)


def _swing(t: Any, x: Any, u: Array | None) -> Any:
    return x + _STEP * jnp.stack([x[1], -jnp.sin(x[0])])


def _pendulum(noise: Any = _NOISE) -> Model:
    sensor = Sampled(np.array([[1.0, 0.0]]), Normal(noise))
    return Model(Discrete(_swing, _PROCESS), sensor, Gaussian(np.eye(2)[0], 0.1))


def _by_numpy(ys: np.ndarray) -> np.ndarray:
    """The last means (B, 2) of a textbook EKF, which shares no code with any route."""
    mean = np.tile([1.0, 0.0], (len(ys), 1))
    cov = np.tile(0.1 * np.eye(2), (len(ys), 1, 1))
    for row, y in enumerate(ys.swapaxes(0, 1)):
        if row:
            slope = np.tile([[1, _STEP], [0, 1]], (len(ys), 1, 1))
            slope[:, 1, 0] = -_STEP * np.cos(mean[:, 0])
            mean = mean + _STEP * np.stack([mean[:, 1], -np.sin(mean[:, 0])], axis=1)
            cov = slope @ cov @ slope.mT + _PROCESS * np.eye(2)
        gain = cov[:, 0] / (cov[:, :1, 0] + _NOISE**2)
        mean = mean + gain * (y - mean[:, :1])
        cov = cov - gain[:, :, None] * cov[:, :1]
    return mean


def _timed(name: Any, function: Callable, argument: Any, paths: int) -> Timed:
    with engine(name):
        program = jax.jit(function)
        seconds = []
        answer = np.asarray(program(argument))
        for _ in range(2):
            began = time.perf_counter()
            jax.block_until_ready(program(argument))
            seconds.append(time.perf_counter() - began)
    return Timed(answer, min(seconds) / paths / _ROWS)


def _filtering(name: str, ys: np.ndarray) -> Timed:
    def last_means(ys: Any) -> Any:
        return run(ExtendedKalman(_pendulum()), _TIMES, ys, throw=False).mean[:, -1]

    return _timed(name, last_means, jnp.asarray(ys), len(ys))


def _study(name: str) -> Timed:
    """The MSE and its slope. XLA takes that by differences, as a check of another kind."""
    paths = _PATHS_ON_CPU if jax.default_backend() == "cpu" else _PATHS_ELSEWHERE

    def error(noise: Any) -> Any:
        filters = {"f": ExtendedKalman(_pendulum(noise))}
        study = monte_carlo(
            _pendulum(), filters, _TIMES, paths=paths, key=jax.random.key(0)
        )
        return study["f"].mean_mse

    if name != "xla":
        return _timed(
            name, lambda x: jnp.stack(jax.value_and_grad(error)(x)), _DESIGN, paths
        )
    outcome = _timed(
        name, lambda xs: jax.lax.map(error, xs), _DESIGN + _NUDGES, 3 * paths
    )
    below, value, above = outcome.answer
    return outcome._replace(answer=np.array([value, (above - below) / np.ptp(_NUDGES)]))


def _in_c(ys: np.ndarray) -> Timed | None:
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    with tempfile.TemporaryDirectory() as folder:
        export_c(ExtendedKalman(_pendulum()), folder)
        if compiler is None:
            return None
        Path(folder, "main.c").write_text(_MAIN)
        call = functools.partial(
            subprocess.check_output, cwd=folder, text=True, stderr=subprocess.STDOUT
        )
        call([compiler, "-O2", "main.c", "tracker.c", "-lm", "-o", "main.exe"])
        printed = call([Path(folder, "main.exe")], input=" ".join(map(str, ys.ravel())))
    *mean, seconds = map(float, printed.split())
    return Timed(np.array([mean]), seconds / _ROWS)


def _try(work: Callable[[], Timed | None]) -> Timed | Exception | None:
    try:
        return work()
    except Exception as error:  # Whatever goes wrong is what this command is to report.
        return error


def _judged(outcome: Timed | Exception | None, expected: Any) -> tuple[str, str, str]:
    """Whether it works, how far off it is, and its speed."""
    if outcome is None:
        return "written; no C compiler to run it", "", ""
    if isinstance(outcome, Exception):
        return "FAILS", "", ""
    speed = f"{1e9 * outcome.seconds:.3g}"
    if expected is None:
        return "works" if np.isfinite(outcome.answer).all() else "FAILS", "", speed
    error = np.abs(outcome.answer - expected).max() / np.abs(expected).max()
    return "works" if error <= _TOLERANCE else "FAILS", f"{error:.0e}", speed


def _promised_routes() -> dict[str, str]:
    """The engine that takes each route that this machine should have."""
    routes = {"XLA": "xla"}
    if why_no_kernel() is None:
        routes["kernel"] = "kernel"
    if default_platform() == "cuda":
        routes["XLA, fused"] = "auto"
    return routes


def _check(_: argparse.Namespace) -> None:
    names = ("filtrax", "jax", "jaxlib", "llvmlite")
    print(
        ", ".join(f"{name} {version(name)}" for name in names)
        + f", Python {platform.python_version()}"
    )
    print(
        f"{platform.system()} on {platform.machine()}; "
        f"devices: {jax.device_count()} of {jax.devices()[0].device_kind}\n"
    )
    ys = np.cos(_TIMES)[:, None] + np.random.default_rng(0).normal(
        0, _NOISE, (_TRACKS, _ROWS, 1)
    )
    means = _by_numpy(ys)
    routes = _promised_routes()
    if cause := why_no_kernel():
        print(f"The kernel is left out, as {cause}.\n")
    with jax.enable_x64(True):
        runs = {k: _try(functools.partial(_filtering, x, ys)) for k, x in routes.items()}
        slopes = {k: _try(functools.partial(_study, x)) for k, x in routes.items()}
        exported = _try(functools.partial(_in_c, ys[:1]))
    slope = slopes["XLA"].answer if isinstance(slopes["XLA"], Timed) else None
    trials = [
        *((k, "a batch of tracks", x, means) for k, x in runs.items()),
        *(
            (k, "a study", x, None)
            if k == "XLA"
            else (k, "a study and its gradient", x, slope)
            for k, x in slopes.items()
        ),
        ("C", "one track", exported, means[:1]),
    ]
    rows = [(route, job, *_judged(x, expected)) for route, job, x, expected in trials]
    caption = (
        "\nA pendulum under an EKF, in float64.\n"
        "Tracks are compared with NumPy, and gradients with differences of XLA's study."
    )
    print(
        TextTable(
            ("Route", "Job", "Result", "Off by", "ns per path and row"), rows, caption
        ).text()
    )
    for route, job, outcome, _expected in trials:
        if isinstance(outcome, Exception):
            print(f"\n{route}, {job}: {outcome!r} {getattr(outcome, 'output', '')}")
    if failing := sorted({row[0] for row in rows if row[2] == "FAILS"}):
        remedy = "" if "XLA" in failing else " FILTRAX_ENGINE=xla turns the kernel off."
        raise ValueError(
            f"These routes fail here: {', '.join(failing)}. Please report all of the text "
            f"above.{remedy}"
        )
