"""Minus the log-likelihood, as a function of one flat vector for SciPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._checks.host import to_host
from ..._driver.forward import RunJob, tables
from ..._driver.setup import Data
from ..._engine import compiled, sum_and_gradient, sum_over_paths
from ..._verbs.sample import path_likelihood
from ..._verbs.tracks import counted
from ..parameters import Coordinates, Parameters, is_logarithmic

_LONG = 50_000


def _loss(
    shared: tuple[Array, tuple[Parameters, RunJob]], path: Array, own: tuple
) -> tuple[Array, dict[str, Array]]:
    flat, (parameters, job) = shared
    data = job.data._replace(filter=parameters.at(_split(parameters, flat)))
    value, cautions = path_likelihood(job._replace(data=data), path, own)
    return -value, cautions


def _tables(shared: tuple[Array, tuple[Parameters, RunJob]], own: tuple) -> tuple:
    _, (_, job) = shared
    return tables(job, own)


@compiled
def _entries(flat: Array | np.ndarray, parameters: Parameters) -> Array:
    moved = parameters.picked(parameters.at(_split(parameters, flat)))
    return jnp.concatenate([jnp.ravel(x) for x in moved])


@compiled
def _slopes(parameters: Parameters) -> Array:
    zero = jnp.zeros(sum(x.size for x in parameters.origin))
    return jax.jacfwd(_entries)(zero, parameters)


def _split(parameters: Parameters, flat: Array | np.ndarray) -> Coordinates:
    arrays = parameters.picked(parameters.start)
    ends = np.cumsum([x.size for x in arrays])
    return tuple(
        flat[end - x.size : end].reshape(x.shape)
        for x, end in zip(arrays, ends, strict=True)
    )  # type: ignore


_centred = compiled(Parameters.centred)


class Surface:
    """Its coordinates are those that move anything, and are zero at the present filter."""

    def __init__(
        self, parameters: Parameters, batches: Sequence[Data], key: PRNGKeyArray | None
    ):
        self.parameters = parameters
        self._batches = batches
        self._key = key
        # Another kernel, for the value alone, pays only on many rows.
        self._is_long = sum(math.prod(data.ys.shape[:2]) for data in batches) > _LONG
        self._live = self.slopes_of_all.any(axis=0)
        arrays = zip(parameters.origin, parameters.chosen, strict=True)
        logarithmic = [is_logarithmic(x, kind) for x, (_, kind) in arrays]
        self.is_scale = np.concatenate(logarithmic)[self._live]
        self.size = len(self.is_scale)

    @property
    def slopes_of_all(self) -> np.ndarray:
        return np.asarray(_slopes(self.parameters))

    @property
    def slopes(self) -> np.ndarray:
        """Of each chosen entry in each coordinate."""
        return self.slopes_of_all[:, self._live]

    def entries(self, theta: np.ndarray) -> np.ndarray:
        """The chosen entries themselves, in one row."""
        return np.asarray(_entries(self._flat(theta), self.parameters))

    def as_arrays(self, flat: np.ndarray) -> Coordinates:
        return _split(self.parameters, flat)

    def _flat(self, theta: np.ndarray) -> np.ndarray:
        flat = np.zeros(len(self._live))  # type: ignore
        flat[self._live] = theta
        return flat

    def _sums(self, engine: Callable, theta: np.ndarray) -> list[Any]:
        """What the engine gives for each batch."""

        def of(data: Data) -> Any:
            shared, own = data.apart()
            job = RunJob(shared._replace(filter=None), self._key)
            shared = self._flat(theta), (self.parameters, job)
            return to_host(engine(_loss, shared, data.paths, own, by_row=_tables))

        return [of(data) for data in self._batches]

    def cautions(self) -> dict[str, Array]:
        """How many paths raise each, at the present filter."""
        found = self._sums(sum_and_gradient, np.zeros(self.size))
        return counted([cautions for (_, cautions), _ in found])

    def value(self, theta: np.ndarray) -> float:
        """It is infinite where the run fails."""
        if not self._is_long:
            return self(theta)[0]
        value = sum(float(own) for own, _ in self._sums(sum_over_paths, theta))
        return value if np.isfinite(value) else np.inf

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, which is infinite where the run fails, and its gradient."""
        found = self._sums(sum_and_gradient, theta)
        value = sum(own for (own, _), _ in found)
        grad = np.sum([own for _, own in found], axis=0)[self._live]
        if not (np.isfinite(value) and np.isfinite(grad).all()):
            return np.inf, np.zeros(self.size)
        return float(value), grad

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        """By central differences of the gradient."""
        rows = [
            (self(theta + h)[1] - self(theta - h)[1]) / 2e-5
            for h in 1e-5 * np.eye(self.size)
        ]
        return (np.array(rows) + np.array(rows).T) / 2

    def move(self, theta: np.ndarray) -> None:
        self.parameters = _centred(self.parameters, self.as_arrays(self._flat(theta)))
