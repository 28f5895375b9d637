"""Workloads of one reading at a time, on a four-state Kalman filter."""

import numpy as np
from contest import Workload

import filtrax as fx

F = np.eye(4) + 0.1 * np.eye(4, k=2)
Q = np.diag([1e-4, 1e-4, 1e-2, 1e-2])
H = np.eye(2, 4)
R = 0.1 * np.eye(2)
YS = np.random.default_rng(0).normal(size=(2000, 2))


def _filter():
    sensor = fx.Sampled(H, fx.noise.Normal(cov=R))
    return fx.Kalman(fx.Model(fx.Discrete(F, Q), sensor, fx.Gaussian(np.zeros(4), 1.0)))


def _numpy():
    def call():
        mean = np.zeros(4)
        cov = np.eye(4)
        for y in YS:
            mean = F @ mean
            cov = F @ cov @ F.T + Q
            gain = np.linalg.solve(H @ cov @ H.T + R, H @ cov).T
            mean = mean + gain @ (y - H @ mean)
            cov = cov - gain @ H @ cov
        return (mean,)

    return call


def _online():
    start = fx.Online(_filter()).step(0.0)

    def call():
        online = start
        for t, y in enumerate(YS, start=1):
            online = online.step(t, y)
            mean = np.asarray(online.mean)
        return (mean,)

    return call


def short_run():
    filter = _filter()
    ts = np.arange(100.0)
    return lambda: (fx.run(filter, ts, YS[:100]).mean,)


WORKLOADS = {
    "online": Workload(True, len(YS), 1e-9, {"filtrax": _online, "NumPy": _numpy})
}
