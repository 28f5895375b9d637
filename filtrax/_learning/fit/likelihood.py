"""Minus the log-likelihood, as a function of one flat vector for SciPy."""

import itertools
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
from ..._numerics.random import fold_in
from ..._verbs.sample import path_likelihood
from ..._verbs.tracks import counted
from ..parameters import Coordinates, Parameters, is_logarithmic
from ..search import Margin, Search

_LONG = 50_000


def _loss(
    shared: tuple[Array, tuple[Parameters, RunJob]], path: Array, own: tuple
) -> tuple[Array, dict[str, Array]]:
    flat, (parameters, job) = shared
    data = job.data._replace(filter=parameters.at(parameters.split(flat)))
    value, cautions = path_likelihood(job._replace(data=data), path, own)
    return -value, cautions


def _tables(shared: tuple[Array, tuple[Parameters, RunJob]], own: tuple) -> tuple:
    _, (_, job) = shared
    return tables(job, own)


@compiled
def _entries(flat: Array | np.ndarray, parameters: Parameters) -> Array:
    moved = parameters.picked(parameters.at(parameters.split(flat)))
    return jnp.concatenate([jnp.ravel(x) for x in moved])


@compiled
def _slopes(parameters: Parameters) -> Array:
    zero = jnp.zeros(sum(x.size for x in parameters.origin))
    return jax.jacfwd(_entries)(zero, parameters)


_centred = compiled(Parameters.centred)


class Surface:
    """Its coordinates are those that move anything, and are zero at the present filter."""

    def __init__(
        self, parameters: Parameters, batches: Sequence[Data], key: PRNGKeyArray | None
    ):
        self.parameters = parameters
        self._batches = batches
        self._key = key
        self._draws = itertools.count()
        # Another kernel, for the value alone, pays only on many rows or particles.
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
        return self.parameters.split(flat)

    def _flat(self, theta: np.ndarray) -> np.ndarray:
        flat = np.zeros(len(self._live))  # type: ignore
        flat[self._live] = theta
        return flat

    def _sums(
        self, engine: Callable, theta: np.ndarray, key: PRNGKeyArray | None = None
    ) -> list[Any]:
        """What the engine gives for each batch."""

        def of(data: Data) -> Any:
            shared, own = data.apart()
            job = RunJob(shared._replace(filter=None), self._key if key is None else key)
            shared = self._flat(theta), (self.parameters, job)
            return to_host(engine(_loss, shared, data.paths, own, by_row=_tables))

        return [of(data) for data in self._batches]

    def cautions(self) -> dict[str, Array]:
        """How many paths raise each, at the present filter."""
        found = self._sums(sum_and_gradient, np.zeros(self.size))
        return counted([cautions for (_, cautions), _ in found])

    def value(self, theta: np.ndarray) -> float:
        """It is infinite where the run fails."""
        is_worth_a_kernel = self._is_long or self.has_key
        return self._value(theta, None) if is_worth_a_kernel else self(theta)[0]

    def _value(self, theta: np.ndarray, key: PRNGKeyArray | None) -> float:
        value = sum(float(own) for own, _ in self._sums(sum_over_paths, theta, key))
        return value if np.isfinite(value) else np.inf

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, which is infinite where the run fails, and its gradient."""
        found = self._sums(sum_and_gradient, theta)
        value = sum(own for (own, _), _ in found)
        grad = np.sum([own for _, own in found], axis=0)[self._live]
        if not (np.isfinite(value) and np.isfinite(grad).all()):
            return np.inf, np.zeros(self.size)
        return float(value), grad

    @property
    def has_key(self) -> bool:
        return self._key is not None

    def under_a_fresh_key(self, theta: np.ndarray) -> float:
        """The value, with other random numbers at each call."""
        assert self._key is not None
        return self._value(theta, fold_in(self._key, next(self._draws)))

    def rescaled(self, worth: Margin, uphill: Margin) -> tuple[np.ndarray, float]:
        """The best that other sizes of each entry and each array give, and its value."""

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = self(flat[self._live])
            return value, self._flat(grad)

        search = Search(
            self.parameters, loss, uphill, lambda x: self.value(x[self._live])
        )
        lines = [x for x in search.lines() if x[self._live].any()]
        flat, value = search.rescaled(np.zeros(len(self._live)), lines, worth)
        return flat[self._live], value

    def move(self, theta: np.ndarray) -> None:
        self.parameters = _centred(self.parameters, self.as_arrays(self._flat(theta)))
