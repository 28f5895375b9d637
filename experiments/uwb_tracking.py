"""Track a tag from real ultra-wideband ranges, with and without a limiter.

FOLDER is one run of the data set of the ADIP laboratory, Hanyang University
(github.com/cucudasluv/UWB-dataset): A*.csv for the anchors, and trajectory.csv.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment

import filtrax as fx

TAG_HEIGHT = 1.0
RANGE_COLUMNS = ("field.stamp", "field.x", "field.y", "field.z", "field.distanceFromTag")


def read_columns(path: Path, names: tuple[str, ...]) -> np.ndarray:
    """The named columns of a CSV file, in order of the first. Only the last may have gaps."""
    found = fx.read_csv(path, names[0], names[1:], sort=True)
    if (gaps := np.isnan(found.values[:, :-1]).any(axis=1)).any():
        raise ValueError(
            f"{path}, row {found.lines[gaps][0]}: only {names[-1]} may be missing."
        )
    return np.column_stack([found.ts, found.values])


def distance(t, x, anchor):
    return jnp.linalg.norm(jnp.append(x[:2], TAG_HEIGHT) - anchor)


def model(noise, start):
    """Constant velocity in the plane, with an acceleration density of 0.5."""
    signal = fx.parts.ConstantVelocity(["x", "y"], np.sqrt(0.5))
    return fx.Model(signal, fx.Sampled(distance, noise), fx.Gaussian([*start, 0, 0], 1.0))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument(
        "--assumed-density", action="store_true", help="run that filter too"
    )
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
    ts = ranges[:, 0] / 1e9  # Raw Unix seconds.
    anchors = ranges[:, 1:4]
    ys = ranges[:, 4]
    truth = truth[np.isfinite(truth).all(axis=1)]
    truth_ts = truth[:, 0] / 1e9
    start = truth[0, 1:]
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
    if options.assumed_density:
        matched = fx.AssumedDensity(robust.model)
        tracks["assumed density"] = fx.run(matched, ts, ys, inputs=anchors)
        tracks["smoothed, assumed density"] = fx.smooth(matched, ts, ys, inputs=anchors)
    figure, axes = experiment.figure(1, len(tracks))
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
