"""Three standard problems in tracking."""

import math
from operator import attrgetter

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._filters.base import AbstractFilter
from .._filters.gaussian.iterated import IteratedKalman
from .._filters.gaussian.kalman import ExtendedKalman, UnscentedKalman
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Sampled
from .._model.signals.gaussian import SDE, Discrete
from ..noise import Normal
from ._problem import Problem

_KNOT = 1.852 / 60  # In kilometres a minute.


def _problem(
    model: Model, ts: np.ndarray, weights: list[float], window: int, **rest: np.ndarray
) -> Problem:
    filters: dict[str, AbstractFilter] = {
        "EKF": ExtendedKalman(model),
        "UKF": UnscentedKalman(model),
        "iterated": IteratedKalman(model, window=window),
    }
    return Problem(
        model,
        ts,
        filters,
        tunable=UnscentedKalman(model),
        where=attrgetter("model.sensor.noise", "model.prior.cov"),
        tuning={"weights": np.array(weights)},
        paths=2000,
        weights=np.array(weights),
        at=[len(ts) // 2, -1],
        **rest,  # type: ignore[arg-type]
    )


def _bearing(t: Array, x: Array, own: Array) -> Array:
    return jnp.arctan2(x[0] - own[0], x[1] - own[1])


def bearings_only() -> Problem:
    """A ship tracked by bearings for half an hour, in which own ship turns once."""
    ts = np.arange(31.0)
    first = math.radians(80)
    error = math.radians(1.5)
    course = np.radians(np.interp(ts, [13, 17], [140, 20]))
    own = np.cumsum(
        5 * _KNOT * np.stack([np.sin(course), np.cos(course)], axis=1), axis=0
    )
    along, across = np.array(
        [[math.sin(first), math.cos(first)], [math.cos(first), -math.sin(first)]]
    )
    cov = np.diag([0, 0, 1.5 * _KNOT, 1.5 * _KNOT]) ** 2
    cov[:2, :2] = np.outer(along, along) + (5 * error) ** 2 * np.outer(across, across)
    heading = math.radians(-140)
    model = Model(
        Discrete(
            np.eye(4) + np.eye(4, k=2),
            1e-6 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
        ),
        Sampled(_bearing, Normal(error), angles=0),
        Gaussian(
            np.array(
                [
                    *(5 * along),
                    4 * _KNOT * math.sin(heading),
                    4 * _KNOT * math.cos(heading),
                ]
            ),
            cov,
        ),
    )
    return _problem(model, ts, [1, 1, 0, 0], 31, inputs=own - own[0])


def _falling(t: Array, x: Array, u: None) -> Array:
    altitude, speed, drag = x
    return jnp.stack(
        [-speed, -jnp.exp(-5e-5 * altitude) * speed**2 * drag, jnp.zeros_like(drag)]
    )


def _range(t: Array, x: Array, u: None) -> Array:
    return jnp.hypot(1e5, x[0] - 1e5)


def re_entry() -> Problem:
    """A body of unknown drag falls into the air past a radar. There is no process noise."""
    model = Model(
        SDE(_falling, 0.0, substeps=4),
        Sampled(_range, Normal(100.0)),
        Gaussian(np.array([3e5, 2e4, 1e-3]), np.array([1e3, 2e3, 2e-4]) ** 2),
    )
    return _problem(model, np.arange(31.0), [1, 0, 0], 16)


def _turning(t: Array, x: Array, u: None) -> Array:
    """Position, velocity and turn rate, one second on."""
    rate = x[4]
    ahead = jnp.sinc(rate / math.pi)
    aside = rate / 2 * jnp.sinc(rate / math.tau) ** 2
    velocity = x[2:4]
    left = jnp.stack([-x[3], x[2]])
    turned = jnp.cos(rate) * velocity + jnp.sin(rate) * left
    return jnp.concatenate([x[:2] + ahead * velocity + aside * left, turned, x[4:]])


def _radar(t: Array, x: Array, u: None) -> Array:
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def coordinated_turn() -> Problem:
    """An aircraft whose rate of turn wanders, seen by a radar in range and bearing."""
    cov = np.diag([0, 0, 0, 0, 1.75e-4])
    cov[:4, :4] = 0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    model = Model(
        Discrete(_turning, cov),
        Sampled(_radar, Normal(np.array([10, math.sqrt(10) * 1e-3])), angles=1),
        Gaussian(
            np.array([1000, 1000, 300, 0, math.radians(-3)]),
            np.array([100, 100, 10, 10, 1e-4]),
        ),
    )
    return _problem(model, np.arange(60.0), [1, 1, 0, 0, 0], 8)
