"""One track of many states, in float64, beside a NumPy loop and statsmodels.

Every side stores each row's mean and covariance, and returns the likelihood. The NumPy
loops are what a careful person writes: Jacobians by hand, and for the map only the rows
and columns that change.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from contest import Workload
from tracks import lorenz_96

import filtrax as fx

SEEN = 3  # Landmarks in each row.
POSE_NOISE = np.array([1e-3, 1e-3, 1e-5])
RANGE_AND_BEARING = np.array([1e-2, 1e-4])


def _ours(filter, ts, ys):
    def call():
        estimate = fx.run(filter, ts, ys)
        return estimate.mean, estimate.cov, estimate.log_likelihood

    return call


def _loop(prior, ys, predict, read):
    """The textbook filter. `read` gives the innovation, H P, and H P Hᵀ + R."""
    start = np.asarray(prior.mean), np.asarray(prior.factor.matrix)

    def call():
        mean, cov = map(np.copy, start)
        means = np.empty((len(ys), *mean.shape))
        covs = np.empty((len(ys), *cov.shape))
        total = 0.0
        for k, y in enumerate(ys):
            if k:
                mean, cov = predict(mean, cov)
            innovation, cross, spread = read(mean, cov, y)
            solved = np.linalg.solve(spread, np.column_stack([cross, innovation]))
            mean = mean + cross.T @ solved[:, -1]
            cov = cov - cross.T @ solved[:, :-1]
            cov = (cov + cov.T) / 2
            total -= (innovation @ solved[:, -1] + np.linalg.slogdet(spread)[1]) / 2
            means[k] = mean
            covs[k] = cov
        return means, covs, total

    return call


def _lorenz(n, rows):
    model = fx.Model(
        fx.Discrete(lambda t, x, u: lorenz_96(x), np.full(n, 0.01)),
        fx.Sampled(lambda t, x, u: x[::2], fx.noise.Normal(cov=np.ones(n // 2))),
        fx.Gaussian(np.ones(n), 1.0),
    )
    ts = np.arange(rows, dtype=float)
    return model, ts, np.asarray(fx.simulate(model, ts, key=jax.random.key(0)).ys)


def _dense(n, rows):
    model, ts, ys = _lorenz(n, rows)
    return _ours(fx.ExtendedKalman(model), ts, ys)


def _dense_numpy(n, rows):
    model, _, ys = _lorenz(n, rows)
    here = np.arange(n)
    ahead, behind, far = (np.roll(here, shift) for shift in (-1, 1, 2))
    noise = 0.01 * np.eye(n)
    sensor = np.eye(n)[::2].copy()
    blur = np.eye(n // 2)

    def predict(x, cov):
        slope = 0.99 * np.eye(n)
        slope[here, ahead] = 0.01 * x[behind]
        slope[here, far] = -0.01 * x[behind]
        slope[here, behind] = 0.01 * (x[ahead] - x[far])
        moved = x + 0.01 * ((x[ahead] - x[far]) * x[behind] - x + 8)
        return moved, slope @ cov @ slope.T + noise

    def read(x, cov, y):
        cross = sensor @ cov
        return y - x[::2], cross, cross @ sensor.T + blur

    return _loop(model.prior, ys, predict, read)


def _drive(t, x, u):
    """A vehicle's position and heading, and then the landmarks, which stay."""
    return x.at[:3].add(jnp.stack([0.2 * jnp.cos(x[2]), 0.2 * jnp.sin(x[2]), 0.02]))


def _survey(t, x, u):
    east, north = (x[3:].reshape(-1, 2) - x[:2]).T
    both = [jnp.hypot(east, north), jnp.arctan2(north, east) - x[2]]
    return jnp.stack(both, axis=1).ravel()


def _world(n, rows):
    """Every landmark has two columns of readings, and a row holds only a few of them."""
    count = (n - 2) // 2
    random = np.random.default_rng(0)
    start = np.append(np.zeros(3), random.uniform(20, 60, 2 * count))
    sensor = fx.Sampled(_survey, fx.noise.Normal(cov=np.tile(RANGE_AND_BEARING, count)))
    model = fx.Model(
        fx.Discrete(_drive, np.append(POSE_NOISE, np.zeros(2 * count))),
        sensor,
        fx.Gaussian(start, np.append(POSE_NOISE, np.ones(2 * count))),
    )
    ts = np.arange(rows, dtype=float)
    ys = np.array(fx.simulate(model, ts, key=jax.random.key(0)).ys)
    for y in ys:
        y.reshape(-1, 2)[random.permutation(count)[SEEN:]] = np.nan
    return model, ts, ys


def _map(n, rows):
    model, ts, ys = _world(n, rows)
    return _ours(fx.ExtendedKalman(model), ts, ys)


def _map_numpy(n, rows):
    model, _, ys = _world(n, rows)
    noise = np.diag(POSE_NOISE)
    blur = np.diag(np.tile(RANGE_AND_BEARING, SEEN))

    def predict(x, cov):
        east = 0.2 * np.cos(x[2])
        north = 0.2 * np.sin(x[2])
        slope = np.array([[1, 0, -north], [0, 1, east], [0, 0, 1]])
        x[:3] += east, north, 0.02
        cov[:3] = slope @ cov[:3]
        cov[:, :3] = cov[:, :3] @ slope.T
        cov[:3, :3] += noise
        return x, cov

    def read(x, cov, y):
        seen = np.flatnonzero(~np.isnan(y))
        slope = np.zeros((len(seen), len(x)))
        expected = np.empty(len(seen))
        for row in range(0, len(seen), 2):
            place = slice(3 + seen[row], 5 + seen[row])
            east, north = x[place] - x[:2]
            distance = np.hypot(east, north)
            own = np.array([[east, north], [-north / distance, east / distance]])
            slope[row : row + 2, place] = own / distance
            slope[row : row + 2, :2] = -own / distance
            slope[row + 1, 2] = -1
            expected[row : row + 2] = distance, np.arctan2(north, east) - x[2]
        cross = slope @ cov
        return y[seen] - expected, cross, cross @ slope.T + blur

    return _loop(model.prior, ys, predict, read)


def _constant(n, rows):
    random = np.random.default_rng(0)
    transition = 0.95 * np.linalg.qr(random.normal(size=(n, n)))[0]
    sensor = random.normal(size=(n // 4, n)) / np.sqrt(n)
    model = fx.Model(
        fx.Discrete(transition, np.full(n, 0.1)),
        fx.Sampled(sensor, fx.noise.Normal(cov=np.ones(n // 4))),
        fx.Gaussian(np.zeros(n), 1.0),
    )
    ts = np.arange(rows, dtype=float)
    ys = np.asarray(fx.simulate(model, ts, key=jax.random.key(0)).ys)
    return model, ts, ys, transition, sensor


def _linear(n, rows):
    model, ts, ys, *_ = _constant(n, rows)
    return _ours(fx.Kalman(model), ts, ys)


def _statsmodels(n, rows, is_lean=False):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    *_, ys, transition, sensor = _constant(n, rows)
    filter = KalmanFilter(
        len(sensor),
        n,
        design=sensor,
        obs_cov=np.eye(len(sensor)),
        transition=transition,
        selection=np.eye(n),
        state_cov=0.1 * np.eye(n),
    )
    filter.bind(ys.copy())
    filter.initialize_known(np.zeros(n), np.eye(n))
    if is_lean:
        filter.set_conserve_memory(memory_no_predicted_cov=True, memory_no_gain=True)

    def call():
        out = filter.filter()
        return out.filtered_state.T, out.filtered_state_cov, out.llf

    return call


def _pair(ours, peer, n, rows):
    contenders = {"filtrax": partial(ours, n, rows), "NumPy": partial(peer, n, rows)}
    return Workload(True, rows, 1e-7, contenders)


SIZES = ((64, 1000), (128, 400), (256, 100))  # States and rows.
WORKLOADS = {
    **{f"dense-{n}": _pair(_dense, _dense_numpy, n, T) for n, T in SIZES},
    **{f"map-{n}": _pair(_map, _map_numpy, n, T) for n, T in SIZES},
    "constant-64": Workload(
        True,
        2000,
        1e-7,
        {
            "filtrax": partial(_linear, 64, 2000),
            "statsmodels": partial(_statsmodels, 64, 2000),
            "statsmodels, storing less": partial(_statsmodels, 64, 2000, is_lean=True),
        },
    ),
}
