"""Track a tag from real ultra-wideband ranges, with and without a limiter.

FOLDER is one run of the data set of the ADIP laboratory, Hanyang University
(github.com/cucudasluv/UWB-dataset): A*.csv for the anchors, and trajectory.csv.
"""

import argparse
import csv
import io
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment

import filtrax as fx

TAG_HEIGHT = 1.0
RANGE_COLUMNS = ("field.stamp", "field.x", "field.y", "field.z", "field.distanceFromTag")


def read_columns(path: Path, names: tuple[str, ...]) -> np.ndarray:
    """The named columns of a CSV file. An empty cell in the last one is NaN."""
    raw = path.read_bytes()
    wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = text.splitlines()
    first = next(
        (i for i, line in enumerate(lines) if names[0].lower() in line.lower()), None
    )
    if first is None:
        raise ValueError(f"{path} has no header line with the column {names[0]}.")
    delimiter = max(",;\t|", key=lines[first].count)
    header, *rows = csv.reader(io.StringIO("\n".join(lines[first:])), delimiter=delimiter)
    header = [cell.strip().lower() for cell in header]
    if missing := [name for name in names if header.count(name.lower()) != 1]:
        raise ValueError(f"{path} needs exactly one column {missing[0]}.")
    table = []
    for number, row in enumerate(rows, start=first + 2):
        if not any(cell.strip() for cell in row):
            continue
        try:
            if len(row) < len(header) or any(row[len(header) :]):
                raise ValueError(f"it has {len(row)} cells, and the header {len(header)}")
            cells = [row[header.index(name.lower())].strip() for name in names]
            table.append([*map(float, cells[:-1]), float(cells[-1] or "nan")])
            if not np.isfinite(table[-1][:-1]).all():
                raise ValueError(f"only {names[-1]} may be missing")
        except ValueError as error:
            raise ValueError(
                f"{path}, line {number}: {error}. Write plain numbers with a decimal point."
            ) from None
    if not table:
        raise ValueError(f"{path} has no rows.")
    columns = np.array(table)
    if len(columns) > 10 and len(np.unique(columns[:, 0])) < len(columns) / 2:
        raise ValueError(
            f"{path}: the times repeat, as when a spreadsheet rounds them. Use the original."
        )
    return columns[np.argsort(columns[:, 0], kind="stable")]


def distance(t, x, anchor):
    return jnp.linalg.norm(jnp.append(x[:2], TAG_HEIGHT) - anchor)


def model(noise, start):
    """Constant velocity in the plane, with an acceleration density of 0.5."""
    signal = fx.SDE(np.eye(4, k=2), np.sqrt(0.5) * np.eye(4, 2, -2))
    return fx.Model(signal, fx.Sampled(distance, noise), fx.Gaussian([*start, 0, 0], 1.0))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument(
        "--window",
        type=float,
        nargs=2,
        default=(54.25, 223.5),
        help="seconds after the first truth sample to score; the default is the authors' "
        "for NLOS/Trajectory_A/Case_1",
    )
    experiment = Experiment(__doc__, parser)
    options = experiment.options
    jax.config.update("jax_enable_x64", not options.float32)
    try:
        files = sorted(options.folder.glob("A*.csv"))
        if not files:
            raise ValueError(f"{options.folder} holds no anchor files named A*.csv.")
        ranges = np.concatenate([read_columns(file, RANGE_COLUMNS) for file in files])
        truth = read_columns(options.folder / "trajectory.csv", ("timestamp", "x", "y"))
    except (OSError, ValueError) as error:
        raise SystemExit(error) from None
    ranges = ranges[np.argsort(ranges[:, 0], kind="stable")]
    ts, anchors, ys = (
        ranges[:, 0] / 1e9,
        ranges[:, 1:4],
        ranges[:, 4],
    )  # Raw Unix seconds.
    truth = truth[np.isfinite(truth).all(axis=1)]
    truth_ts, start = truth[:, 0] / 1e9, truth[0, 1:]
    true = np.stack(
        [np.interp(ts, truth_ts, column) for column in truth[:, 1:].T], axis=1
    )
    low, high = truth_ts[0] + np.array(options.window)
    scored = (low <= ts) & (ts <= min(high, truth_ts[-1]))
    if not scored.any():
        raise SystemExit("No range falls inside the window. Set --window for this run.")

    plain = fx.ExtendedKalman(model(fx.noise.Normal(0.2), start))
    robust = fx.ExtendedKalman(
        model(fx.noise.StudentT(3, 0.15), start), limiter=fx.limiters.Score()
    )
    tracks = {
        "plain EKF": fx.run(plain, ts, ys, inputs=anchors),
        "EKF with limiter": fx.run(robust, ts, ys, inputs=anchors),
        "smoothed, with limiter": fx.smooth(robust, ts, ys, inputs=anchors),
    }
    figure, axes = experiment.figure(1, 3)
    for (name, estimate), ax in zip(tracks.items(), axes, strict=True):
        track = np.asarray(estimate.mean[:, :2], float)
        rmse = np.sqrt(np.mean(np.sum((track - true)[scored] ** 2, axis=1)))
        print(f"{name}: RMSE {rmse:.3f} m")
        ax.plot(*track.T, lw=0.8, label=name)
        ax.plot(*truth[:, 1:].T, color="black", lw=0.8, label="truth")
        ax.plot(
            *np.unique(anchors[:, :2], axis=0).T, "^", color="#D55E00", label="anchors"
        )
        ax.set(xlabel="x (m)", ylabel="y (m)", title=f"RMSE {rmse:.2f} m")
        ax.set_aspect("equal", "datalim")
        ax.legend(fontsize="small")
    experiment.save(figure, "uwb-tracking")


if __name__ == "__main__":
    main()
