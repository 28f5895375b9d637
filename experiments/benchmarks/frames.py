"""Smooth 300 tracks of 20 to 2,000 rows, from a data frame to a data frame.

    python experiments/benchmarks/frames.py [--tracks 300] [--longest 2000]

Both sides work in float64 at uneven times, and give the means and standard deviations.
The first call of filtrax starts from an empty cache, and so counts compiling.
"""

import argparse
import os
import time

os.environ["FILTRAX_CACHE"] = "off"

import jax
import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter

import filtrax as fx

jax.config.update("jax_enable_x64", True)
STATES = ["x", "y", "vx", "vy"]
COLUMNS = [*STATES, *(f"{name}_std" for name in STATES)]
DIFFUSION = 0.3
NOISE = 2.0
VAGUE = 1e4


def long_frame(tracks, longest):
    """In the order of time, so that the tracks' rows are mixed."""
    draws = np.random.default_rng(0)
    parts = []
    for id, rows in enumerate(draws.integers(20, longest + 1, tracks)):
        steps = draws.uniform(0.5, 1.5, (rows, 1))
        speeds = np.cumsum(DIFFUSION * np.sqrt(steps) * draws.normal(size=(rows, 2)), 0)
        x, y = (np.cumsum(speeds * steps, 0) + NOISE * draws.normal(size=(rows, 2))).T
        t = draws.uniform(0, 1000) + np.cumsum(steps)
        parts.append(pd.DataFrame({"id": id, "t": t, "x": x, "y": y}))
    return pd.concat(parts).sort_values("t", ignore_index=True)


def by_filtrax(frame):
    signal = fx.parts.ConstantVelocity(["x", "y"], DIFFUSION)
    sensor = fx.Sampled(1.0, fx.noise.Normal(NOISE), reads=["x", "y"])
    model = fx.Model(signal, sensor, fx.Gaussian(np.zeros(4), VAGUE))
    tracks = fx.Tracks.from_frame(frame, by="id", time="t", readings=["x", "y"])
    return fx.smooth(fx.Kalman(model), tracks).to_dataframe()


def by_filterpy(frame):
    parts = []
    for _, track in frame.groupby("id"):
        dt = np.diff(track.t, prepend=track.t.iloc[0])[:, None, None]
        moves = np.eye(4) + dt * np.eye(4, k=2)
        blocks = np.block([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        noises = DIFFUSION**2 * np.kron(blocks, np.eye(2))
        filter = KalmanFilter(4, 2)
        filter.x = np.zeros(4)
        filter.P = VAGUE * np.eye(4)
        filter.H = np.eye(2, 4)
        filter.R = NOISE**2 * np.eye(2)
        means, covs, *_ = filter.batch_filter(track[["x", "y"]].to_numpy(), moves, noises)
        means, covs, *_ = filter.rts_smoother(means, covs, moves, noises)
        spreads = np.sqrt(np.diagonal(covs, 0, 1, 2))
        parts.append(pd.DataFrame(np.hstack([means, spreads]), track.index, COLUMNS))
    return pd.concat(parts).loc[frame.index]


def timed(side, frame):
    start = time.perf_counter()
    result = side(frame)
    return time.perf_counter() - start, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracks", type=int, default=300)
    parser.add_argument("--longest", type=int, default=2000)
    arguments = parser.parse_args()
    frame = long_frame(arguments.tracks, arguments.longest)
    first, found = timed(by_filtrax, frame)
    later = min(timed(by_filtrax, frame)[0] for _ in range(5))
    loop, expected = timed(by_filterpy, frame)
    np.testing.assert_allclose(found[COLUMNS], expected, 1e-6, 1e-6)
    print(f"{arguments.tracks} tracks, {len(frame):,} rows")
    print(f"filterpy           {loop:8.3f} s")
    print(f"filtrax, first call{first:8.3f} s {loop / first:6.1f} times as fast")
    print(f"filtrax, later     {later:8.3f} s {loop / later:6.1f} times as fast")


if __name__ == "__main__":
    main()
