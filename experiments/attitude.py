"""Orientation from the IMU trials of BROAD, with parameters found by `tune`.

FOLDER holds trials of the data set of Laidig, Caruso, Cereatti and Seel (Data 6(7):72,
2021; github.com/dlaidig/broad). For each NAME.mat this writes NAME.npy, unit quaternions
(T, 4), each from the rows up to its own. Where a file has the truth, it prints the score.
"""

import argparse
import importlib.util
import json
from pathlib import Path
from typing import NamedTuple

import attitude_model as model
import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
from common import free_name

import filtrax as fx

PARAMETERS = Path(__file__).with_name("attitude.json")
SENSORS = ("imu_gyr", "imu_acc", "imu_mag")


class Trial(NamedTuple):
    name: str
    sensors: list[np.ndarray]
    dt: float
    truth: np.ndarray | None  # NaN on the rows that are not scored.

    @classmethod
    def read(cls, file):
        try:
            data = scipy.io.loadmat(file)
            sensors = [np.array(data[name], float, order="C") for name in SENSORS]
            dt = 1 / float(np.squeeze(data["sampling_rate"]))
        except KeyError as error:
            raise SystemExit(f"{file} has no variable {error}.") from None
        except (
            ValueError,
            OSError,
            NotImplementedError,
            scipy.io.matlab.MatReadError,
        ) as error:
            raise SystemExit(
                f"{file} is no MATLAB file of version 7 or less: {error}"
            ) from None
        for name, x in zip(SENSORS, sensors, strict=True):
            if x.shape != (len(sensors[0]), 3) or not np.isfinite(x).all():
                raise SystemExit(
                    f"{file}: {name} must be finite, of shape (T, 3); got {x.shape}."
                )
        truth = None
        if "opt_quat" in data:
            scored = np.ravel(data.get("movement", True)).astype(bool)
            truth = np.where(scored[:, None], data["opt_quat"], np.nan)
        known = truth is not None and np.isfinite(truth).all(axis=1).any()
        return cls(file.stem, sensors, dt, truth if known else None)

    @property
    def ts(self):
        return self.dt * np.arange(len(self.sensors[0]))

    def track(self, filter, verb=fx.run):
        ys, inputs = model.prepare(*self.sensors, self.dt)
        # Trials of about one length share a compiled program. Time stands still at the end.
        rows = np.minimum(np.arange(-(-len(ys) // 2**16) * 2**16), len(ys) - 1)
        ys = np.where(np.arange(len(rows))[:, None] < len(ys), ys[rows], np.nan)
        mean = verb(filter, self.ts[rows], ys, inputs=inputs[rows]).mean
        qs = np.array(mean, float)[: len(self.ts), :4]
        qs[0] = model.aligned(*(jnp.asarray(x[0]) for x in self.sensors[1:]))
        return qs / np.linalg.norm(qs, axis=1, keepdims=True)

    def score(self, qs):
        """The root mean square of the angle to the truth, in degrees."""
        cosine = np.abs(np.sum(qs * self.truth, axis=1)) / np.linalg.norm(
            self.truth, axis=1
        )
        return np.degrees(
            np.sqrt(np.nanmean((2 * np.arccos(np.minimum(cosine, 1))) ** 2))
        )


def _loss(t, truth, estimate):
    """Square up to 2°, then straight, so that no one trial sets the parameters."""
    square = jnp.sum(jnp.degrees(model.ROTATION.minus(truth[:4], estimate[:4])) ** 2)
    return jnp.sqrt(square + 2**2) - 2


def tune(trials, steps):
    ys, inputs = zip(*(model.prepare(*x.sensors, x.dt) for x in trials), strict=True)
    truths = [np.pad(x.truth, ((0, 0), (0, 5)), constant_values=np.nan) for x in trials]
    tuned = fx.tune(
        model.build(model.GUESS),
        list(map(fx.Trajectory, truths, ys)),
        [x.ts for x in trials],
        inputs=list(inputs),
        where=lambda f: [part.logs for part in model.parts(f)],
        loss=_loss,
        key=jax.random.key(0),
        steps=steps,
        hold_out=0,
    )
    return model.parameters_of(tuned.filter)


def report(trials, filters, out):
    scores = []
    for trial, filter in zip(trials, filters, strict=True):
        qs = trial.track(filter)
        file = out / f"{trial.name}.npy"
        if not (file.exists() and np.array_equal(np.load(file), qs)):
            np.save(file := free_name(out, trial.name, "npy"), qs)
        if trial.truth is None:
            print(f"{trial.name}: wrote {file}")
            continue
        tracks = {"filtrax": qs, "smoothed": trial.track(filter, fx.smooth)}
        if importlib.util.find_spec("vqf"):
            from vqf import VQF

            tracks["VQF"] = VQF(trial.dt).updateBatch(*trial.sensors)["quat9D"]
        scores.append({name: trial.score(x) for name, x in tracks.items()})
        print(
            f"{trial.name}:",
            ", ".join(f"{k} {x:.2f}°" for k, x in scores[-1].items()),
            flush=True,
        )
    if scores:
        means = (f"{k} {np.mean([x[k] for x in scores]):.2f}°" for k in scores[0])
        print(f"Mean of {len(scores)}:", ", ".join(means))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--parameters", type=Path, default=PARAMETERS)
    parser.add_argument("--tune", action="store_true", help="find the parameters again")
    parser.add_argument(
        "--folds",
        type=int,
        default=0,
        help="score each trial by parameters tuned without it",
    )
    parser.add_argument("--steps", type=int, default=60)
    options = parser.parse_args()
    trials = [Trial.read(file) for file in sorted(options.folder.glob("*.mat"))]
    known = [trial for trial in trials if trial.truth is not None]
    if not trials:
        raise SystemExit(f"{options.folder} holds no .mat files.")
    if (
        len(known) < max(options.tune, 2 * bool(options.folds), options.folds)
        or options.folds == 1
    ):
        raise SystemExit(
            "Tuning needs the truth, opt_quat, in a trial for each of two or more folds."
        )
    options.out.mkdir(parents=True, exist_ok=True)
    if folds := options.folds:
        found = [
            tune([x for i, x in enumerate(known) if i % folds != k], options.steps)
            for k in range(folds)
        ]
        return report(
            known, [model.build(found[i % folds]) for i in range(len(known))], options.out
        )
    if options.tune:
        parameters = tune(known, options.steps)
        file = free_name(options.out, "attitude", "json")
        file.write_text(json.dumps(parameters, indent=2) + "\n")
        print(f"Wrote {file}. The scores below are on the trials that it was tuned on.")
    else:
        parameters = json.loads(options.parameters.read_text())
    report(trials, [model.build(parameters)] * len(trials), options.out)


if __name__ == "__main__":
    main()
