"""Orientation from a gyroscope, an accelerometer and a magnetometer.

The state is the attitude, the gyro's bias and the horizontal velocity. The accelerometer
drives that velocity, and a loose reading of zero holds it, which finds "up" even under
fast motion. The magnetometer gives the heading, and is doubted when the field strays or
the body turns fast. At rest the gyro reads its own bias. Noises are densities, so the
parameters suit any sampling rate.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import filtrax as fx

ROTATION = fx.spaces.Rotation()
SPACE = fx.spaces.Product(ROTATION, fx.spaces.Euclidean(5))
GUESS = {
    "move": {"lead": 0.5},
    "wander": {"gyro": 2e-4, "gyro_scale": 3e-4, "bias": 1e-5, "acceleration": 0.02},
    "read": {"magnetometer_lag": 0.005},
    "doubt": {
        "velocity": 0.1,
        "shaking": 0.05,
        "heading": 0.03,
        "turning": 0.02,
        "strength": 3.0,
        "memory": 3.0,
        "dip": 1.0,
        "rest": 1e-3,
    },
}
# A row of inputs. The first three drive the step that leaves the row.
NEXT_GYRO = slice(0, 3)
NEXT_ACC = slice(3, 6)
DT = 6
GYRO = slice(7, 10)
MAG = slice(10, 13)
DIP = 13
STRAY = 14
STRAYED = 15
SHAKING = 16


def low_pass(x, seconds, dt):
    keep = np.exp(-dt / seconds)
    return scipy.signal.lfilter([1 - keep], [1, -keep], x - x[0], axis=0) + x[0]


def at_first(x, seconds, dt):
    """The mean so far, held once that many seconds have passed."""
    count = np.minimum(np.arange(1, len(x) + 1), round(seconds / dt))
    return np.cumsum(x)[count - 1] / count


def prepare(gyr, acc, mag, dt):
    """The readings and the inputs. The estimate in row k uses the samples up to k."""
    strength = np.linalg.norm(mag, axis=1)
    size = np.linalg.norm(acc, axis=1)
    dip = at_first(np.sum(acc * mag, axis=1) / size / strength, 2, dt)
    stray = (low_pass(strength, 0.1, dt) / at_first(strength, 2, dt) - 1) ** 2
    jolt = np.sum((acc - low_pass(acc, 0.5, dt)) ** 2, axis=1)
    restless = (np.linalg.norm(gyr, axis=1) > np.radians(2)) | (jolt > 0.5**2)
    rows = np.arange(len(gyr))
    still = (rows - np.maximum.accumulate(np.where(restless, rows, 0))) * dt > 1.5
    ys = np.column_stack([np.zeros((len(gyr), 3)), np.where(still[:, None], gyr, np.nan)])
    ys[0] = np.nan
    following = np.minimum(rows + 1, len(gyr) - 1)
    ahead = [gyr[following], acc[following], np.full(len(gyr), dt)]
    doubts = [dip, stray, low_pass(stray, 3, dt), low_pass(jolt, 1, dt)]
    return ys, np.column_stack([*ahead, gyr, mag, *doubts])


def heading(q, mag):
    east, north, _ = ROTATION.rotate(q, mag)
    return jnp.arctan2(east, north)


def aligned(acc, mag):
    """The attitude at which the accelerometer points up and the field north."""
    axes = jnp.eye(4, dtype=acc.dtype)

    def turn(axis, angle):
        return ROTATION.plus(axes[0], angle * axes[1 + axis, 1:])

    pitch = jnp.arctan2(-acc[0], jnp.hypot(acc[1], acc[2]))
    level = ROTATION.multiply(turn(1, pitch), turn(0, jnp.arctan2(acc[1], acc[2])))
    return ROTATION.multiply(turn(2, heading(level, mag)), level)


def move(p, t, x, u):
    rate = u[NEXT_GYRO] + p["lead"] * (u[NEXT_GYRO] - u[GYRO]) - x[4:7]
    q = ROTATION.plus(x[:4], u[DT] * rate)
    q = jax.lax.cond(t == 0, lambda: aligned(u[NEXT_ACC], u[MAG]), lambda: q)
    push = ROTATION.rotate(q, u[NEXT_ACC])[:2]
    return jnp.concatenate([q, x[4:7], x[7:] + u[DT] * push])


def wander(p, t, x, u):
    turning = p["gyro"] ** 2 + p["gyro_scale"] ** 2 * jnp.sum(u[NEXT_GYRO] ** 2)
    turning = jnp.where(t == 0, 0.1**2, u[DT] * turning)
    rest = [p["bias"] ** 2] * 3 + [p["acceleration"] ** 2] * 2
    return jnp.concatenate([jnp.full(3, turning), u[DT] * jnp.stack(rest)])


def read(p, t, x, u):
    then = u[MAG] - p["magnetometer_lag"] * jnp.cross(u[GYRO], u[MAG])
    return jnp.concatenate([x[7:], heading(x[:4], then)[None], x[4:7]])


def doubt(p, t, x, u):
    dip = ROTATION.rotate(x[:4], u[MAG])[2] / jnp.linalg.norm(u[MAG]) - u[DIP]
    sources = {
        "heading": 1,
        "turning": jnp.sum(u[GYRO] ** 2),
        "strength": u[STRAY],
        "memory": u[STRAYED],
        "dip": dip**2,
    }
    north = sum(p[name] ** 2 * square for name, square in sources.items())
    velocity = p["velocity"] ** 2 + p["shaking"] ** 2 * u[SHAKING]
    return jnp.sqrt(jnp.stack([velocity, velocity, north, *[p["rest"] ** 2] * 3]) / u[DT])


class Part(eqx.Module):
    """One of the functions above with its parameters, which `tune` moves by factors."""

    function: Callable
    start: dict[str, jax.Array]
    logs: dict[str, jax.Array]

    @property
    def parameters(self):
        return {name: x * jnp.exp(self.logs[name]) for name, x in self.start.items()}

    def __call__(self, t, x, u):
        return self.function(self.parameters, t, x, u)


def build(parameters):
    def part(function):
        start = {k: jnp.asarray(x) for k, x in parameters[function.__name__].items()}
        return Part(function, start, jax.tree.map(jnp.zeros_like, start))

    sensor = fx.Sampled(part(read), fx.noise.Normal(1.0), angles=2, scale=part(doubt))
    prior = fx.Gaussian(np.eye(1, 9)[0], np.repeat([1.0, 0.01, 0.1], [3, 3, 2]) ** 2)
    signal = fx.Discrete(part(move), part(wander))
    return fx.ExtendedKalman(fx.Model(signal, sensor, prior, space=SPACE))


def parts(filter):
    signal = filter.model.signal
    sensor = filter.model.sensor
    return signal.transition, signal.cov, sensor.function, sensor.scale


def parameters_of(filter):
    return {
        part.function.__name__: {k: float(f"{x:.4g}") for k, x in part.parameters.items()}
        for part in parts(filter)
    }
