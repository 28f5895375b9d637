"""The time per step and the size of exported C. FOLDER holds uwb/ and broad/.

Each filter replays its data in both precisions, first under the sanitisers, and must
agree with `run`.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import attitude
import attitude_model
import jax
import numpy as np
import uwb_tracking

import filtrax as fx

REPLAY = Path(__file__).resolve().with_name("replay.c")
STRICT = "-std=c99 -Wall -Wextra -Werror".split()
SANITISED = "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all".split()
CORTEX = "-Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16".split()


def ranging(folder):
    files = sorted((folder / "uwb").glob("A*.csv"))
    rows = np.concatenate(
        [uwb_tracking.read_columns(x, uwb_tracking.RANGE_COLUMNS) for x in files]
    )
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    model = uwb_tracking.model(fx.noise.StudentT(3, 0.15), [-2.58, -4.27])
    filter = fx.ExtendedKalman(model, limiter=fx.limiters.Score())
    return filter, (rows[:, 0] - rows[0, 0]) / 1e9, rows[:, 4:], rows[:, 1:4]


def orientation(folder):
    trial = attitude.Trial.read(min((folder / "broad").glob("*.mat")))
    filter = attitude_model.build(json.loads(attitude.PARAMETERS.read_text()))
    return filter, trial.ts, *attitude_model.prepare(*trial.sensors, trial.dt)


def learned_law(_):
    problem = fx.problems.get("absolute-drift")
    key = jax.random.key(0)
    filter = problem.tune(key=key, steps=20, paths=256).filter
    return filter, problem.ts, fx.simulate(problem.model, problem.ts, key=key).ys, None


def measure(filter, ts, ys, inputs, folder):
    def build(compiler, *flags):
        command = [compiler, *STRICT, *flags, "-I.", "tracker.c", "-o", "out"]
        subprocess.run(
            [*command, *(() if "-c" in flags else (REPLAY, "-lm"))],
            cwd=folder,
            check=True,
        )
        return folder / "out"

    def kilobytes(compiler, *flags):
        table = subprocess.check_output(
            ["size", build(compiler, *flags, "-c")], text=True
        )
        return f"{int(table.splitlines()[1].split()[0]) / 1000:.1f}"

    fx.export_c(filter, folder, u=None if inputs is None else inputs[0])
    expected = np.asarray(fx.run(filter, ts, ys, inputs=inputs).mean)
    rows = np.column_stack(
        [np.diff(ts, prepend=ts[0]), ys, *([] if inputs is None else [inputs])]
    )
    data = rows.astype(expected.dtype).tobytes()
    output = subprocess.check_output(
        [build("cc", *SANITISED)], input=data, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    means = np.frombuffer(output, expected.dtype).reshape(len(ts), -1)[:, 1:][
        :, : expected.shape[1]
    ]
    error = np.abs(means - expected).max() / np.abs(expected).max()
    if not error < (1e-9 if expected.dtype == np.float64 else 1e-3):
        raise SystemExit(f"C and run differ by {error:.1g}.")
    laps = max(500_000 // len(ts), 1)
    step = subprocess.check_output([build("cc", "-O2", f"-DLAPS={laps}")], input=data)
    on_chip = expected.dtype == np.float32 and shutil.which("arm-none-eabi-gcc")
    sizes = kilobytes("cc", "-O2"), kilobytes(on_chip, *CORTEX) if on_chip else ""
    return f"{error:.0e}", f"{float(step):,.0f}", *sizes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    data = parser.parse_args().folder
    print(
        "| Filter | Type | Off `run` by | ns per step | Code (kB) | On a Cortex-M4 (kB) |"
    )
    print("|---" * 6 + "|")
    for name, case in {
        "UWB": ranging,
        "attitude": orientation,
        "learned law": learned_law,
    }.items():
        for kind in ("double", "float"):
            with (
                jax.enable_x64(kind == "double"),
                tempfile.TemporaryDirectory() as folder,
            ):
                cells = measure(*case(data), Path(folder))
            print(f"| {' | '.join([name, kind, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
