"""Tuned filters beside the published results of learned filters, on their benchmarks."""

import argparse
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, heading, interval
from scipy.spatial.transform import Rotation

import filtrax as fx

TRAIN = jax.random.key(0)
TEST = jax.random.key(1)
# At each 1/r² in dB: the published EKF and KalmanNet (Revach et al., tables VII and VIII).
WRONG_DYNAMICS = {
    10: (-19.47, -19.71),
    20: (-23.63, -27.07),
    30: (-33.51, -35.41),
    40: (-41.15, -41.74),
}
ROTATED_SENSOR = {
    0: (-9.80, -9.63),
    10: (-16.50, -18.17),
    20: (-18.19, -27.32),
    30: (-18.57, -34.04),
}
# At each ν: the published Kalman filter and Recursive KalmanNet (arXiv 2506.11639, table I).
BIMODAL = {50: (-3.9, -5.1), 60: (3.4, 2.3)}


def decibels(score, n):
    mean = float(score.mean_mse)
    return 10 * math.log10(mean / n), 10 / math.log(10) * float(score.mean_stderr) / mean


def tuned(*arguments, **options):
    began = time.perf_counter()
    result = fx.tune(
        *arguments, key=TRAIN, **options, **({"steps": 3} if experiment.quick else {})
    )
    print(result, f"in {time.perf_counter() - began:.0f} s", flush=True)
    return result.filter


def taylor(terms):
    def transition(t, x, u):
        total = term = x
        for j in range(1, terms + 1):
            a, b, c = term
            rates = [10 * (b - a), (28 - x[2]) * a - b, x[1] * a - 8 / 3 * c]
            term = 0.02 / j * jnp.stack(rates)
            total = total + term
        return total

    return transition


TRUE = taylor(5)
CRUDE = taylor(2)


def lorenz_63(transition, sensor, level):
    r = 10 ** (-level / 20)
    signal = fx.Discrete(transition, np.full(3, r**2 / 100))
    return fx.Model(
        signal, fx.Sampled(sensor, fx.noise.Normal(r)), fx.Gaussian(np.ones(3), 0.0)
    )


def kalmannet(ax, part, published, rows):
    """Their 100,000 training rows, as 200 runs of 500."""
    turned = Rotation.from_euler("ZYX", [1, 1, 1], degrees=True).as_matrix()
    ours = {}
    ts = np.arange(500.0)
    for level in list(published)[: experiment.size(4, 1)]:
        heading(f"Lorenz-63 with a wrong {part}, at {level} dB")
        truth = lorenz_63(TRUE, turned if part == "sensor" else np.eye(3), level)
        runs = fx.simulate(truth, ts, key=TRAIN, paths=experiment.size(200, 8))
        given = {"signal": CRUDE if part == "signal" else TRUE, "sensor": np.eye(3)}
        wrong = lorenz_63(*given.values(), level)
        given[part] = fx.Corrected(
            given[part], wrong, key=TRAIN, part=part, states=runs.xs
        )
        start = fx.ExtendedKalman(lorenz_63(*given.values(), level))
        learned = tuned(
            start,
            runs,
            ts,
            where=lambda f: (
                getattr(f.model, part)
                if part == "signal"
                else (f.model.signal.cov, f.model.sensor.function)
            ),
        )
        filters = {"ours": learned, "knows the model": fx.ExtendedKalman(truth)}
        for length in (5000, rows)[experiment.quick :]:
            study = fx.monte_carlo(
                truth,
                filters,
                np.arange(float(length)),
                paths=experiment.size(1000, 50),
                key=TEST,
            )
            ours[level] = [decibels(study[name], 3) for name in study]
            cells = (
                f"{k} {interval(*x, '.2f')}"
                for k, x in zip(study, ours[level], strict=True)
            )
            print(
                f"{length} rows, in dB:",
                "; ".join(cells),
                f"; KalmanNet {published[level][1]}",
            )
    draw(ax, f"Lorenz-63, wrong {part}", "1/r² (dB)", published, ours, "KalmanNet")


def draw(ax, title, label, published, ours, network):
    levels = list(ours)
    floor = np.array([ours[k][1][0] for k in levels])
    for i, name in enumerate(("their Kalman filter", network)):
        ax.plot(levels, [published[k][i] for k in levels] - floor, "s--", label=name)
    ax.errorbar(
        levels,
        [ours[k][0][0] for k in levels] - floor,
        [1.96 * ours[k][0][1] for k in levels],
        fmt="o-",
        label="filtrax, tuned",
    )
    ax.set(
        title=title,
        xlabel=label,
        ylabel="dB over the filter that knows the model",
        xticks=levels,
    )
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small")


def bimodal(ax):
    move = np.array([[1.0, 1], [0, 1]])
    process = np.diag([0, 1e-4])
    # Their prior stands one step before the first reading.
    prior = fx.Gaussian(move @ [0, 1], move @ np.diag([1, 0.01]) @ move.T + process)
    ours = {}
    ts = np.arange(150.0)

    def model(noise):
        return fx.Model(fx.Discrete(move, process), fx.Sampled([1, 0], noise), prior)

    for level in list(BIMODAL)[: experiment.size(2, 1)]:
        heading(f"A noise that is not given, at ν = {level}")
        s = math.sqrt(1e-4 * 10 ** (level / 10))
        truth = model(fx.noise.Mixture([0.6, 0.4], s * np.sqrt([1.5625, 0.15625])))
        runs = fx.simulate(truth, ts, key=TRAIN, paths=experiment.size(1000, 8))
        start = model(fx.noise.Learned(np.std(runs.ys[..., 0] - runs.xs[..., 0])))
        learned = tuned(
            fx.AssumedDensity(start), runs, ts, where=lambda f: f.model.sensor.noise
        )
        filters = {
            "ours": learned,
            "knows the noise": fx.AssumedDensity(truth),
            "Kalman": fx.Kalman(truth),
        }
        study = fx.monte_carlo(
            truth, filters, ts, paths=experiment.size(200_000, 200), key=TEST
        )
        ours[level] = [decibels(study[name], 2) for name in study]
        print(
            "In dB:",
            "; ".join(
                f"{k} {interval(*x, '.2f')}"
                for k, x in zip(study, ours[level], strict=True)
            ),
        )
    draw(ax, "A learned noise", "ν (dB)", BIMODAL, ours, "Recursive KalmanNet")


def _lorenz_96(t, x, u):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def _around(i, j):
    return jnp.minimum(abs(i - j), 40 - abs(i - j))


def assimilation_error(filter, ts, burn_in, paths):
    """DAPPER's score: the root mean square over the state, averaged over time."""
    truth = fx.simulate(filter.model, ts, key=TEST, paths=paths)
    errors = fx.run(filter, ts, truth.ys, key=TEST).mean - truth.xs
    scores = np.sqrt(np.mean(errors**2, axis=-1))[:, ts > burn_in].mean(1)
    spread = interval(scores.mean(), scores.std(ddof=1) / math.sqrt(paths), ".3f")
    return f"{spread}, median {np.median(scores):.3f}, worst {scores.max():.3f}"


def lorenz_96():
    signal = fx.SDE(_lorenz_96, 0.0, substeps=1)
    sensor = fx.Sampled(1.0, fx.noise.Normal())
    model = fx.Model(signal, sensor, fx.Gaussian(np.eye(1, 40)[0], 1e-3))
    ts = 0.05 * np.arange(experiment.size(1001, 30))
    starts = {
        0.18: [fx.EnsembleKalman(model, 24, inflation) for inflation in (1.2, 1.013)],
        0.22: [
            fx.EnsembleKalman(model, 7, inflation, fx.GaspariCohn(width, _around))
            for inflation, width in ((1.2, 2.0), (1.04, 7.3))
        ],
    }
    for published, (start, theirs) in list(starts.items())[experiment.quick :]:
        heading(f"Lorenz-96 with {start.members} members, published at {published}")
        found = tuned(
            start,
            model,
            ts[:400],
            where=lambda f: (f.inflation, f.localisation),
            paths=2,
            burn_in=ts[-1] / 10,
            **({} if experiment.quick else {"steps": 50}),
        )
        width = (
            ""
            if found.localisation is None
            else f", half-width {found.localisation.half_width:.1f}"
        )
        print(f"inflation {found.inflation:.3f}{width}")
        for name, filter in (
            ("start", start),
            ("tuned", found),
            ("as published", theirs),
        ):
            print(
                name,
                assimilation_error(filter, ts, 0.4 * ts[-1], experiment.size(16, 2)),
                flush=True,
            )


def particles():
    heading("Lorenz-63 with 4,000 regularised particles, published at 0.27")
    problem = fx.problems.get("lorenz-63").model
    model = fx.Model(
        fx.SDE(problem.signal.drift, 0.0, substeps=25), problem.sensor, problem.prior
    )
    filter = fx.Particle(model, 4000, regularisation=0.7)
    ts = 0.25 * np.arange(experiment.size(1001, 70))
    print(assimilation_error(filter, ts, 16, experiment.size(8, 2)))


PARTS = ("dynamics", "sensor", "noise", "lorenz-96", "particles")
parser = argparse.ArgumentParser()
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
experiment = Experiment(__doc__, parser)
jax.config.update("jax_enable_x64", True)
figure, axes = experiment.figure(1, 3)
for name in experiment.options.only:
    {
        "dynamics": lambda: kalmannet(axes[0], "signal", WRONG_DYNAMICS, 2000),
        "sensor": lambda: kalmannet(axes[1], "sensor", ROTATED_SENSOR, 1000),
        "noise": lambda: bimodal(axes[2]),
        "lorenz-96": lorenz_96,
        "particles": particles,
    }[name]()
experiment.save(figure, "records")
