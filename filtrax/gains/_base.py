"""The abstract gain, and plain numbers and functions as gains."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks.arguments import takes
from .._model.maps import as_map
from .._model.model import Model
from .._model.times import Step, Times
from .._numerics.linalg import as_matrix


class AbstractGain(eqx.Module):
    """A gain (n, m) that may remember the estimate's past. Subclasses give `at`."""

    def init(self, model: Model, times: Times) -> PyTree:
        """The memory at the first time: arrays of any shapes, or `None`."""
        return None

    @abc.abstractmethod
    def at(
        self, model: Model, memory: PyTree, x: Float[Array, " n"], step: Step
    ) -> tuple[Float[Array, "n m"], PyTree]:
        """The gain (n, m) for this row at the predicted state x (n,), and the memory."""

    def validate(self, model: Model, times: Times) -> None:
        """Refuse what only the values, not the shapes, show to be wrong."""

    def failure(self, gain: Array, x: Array) -> Array | None:
        """Why the gain failed, if it can tell."""
        return None


def is_of_time_alone(function: Callable) -> bool:
    return takes(function, 1) and not takes(function, 3)


def shaped(
    value: object, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "n m"]:
    gain = jnp.asarray(value, dtype)
    n, m = shape
    # A number or a vector stands for a diagonal, or else for the one row or column.
    if gain.ndim < 2 and n == m and gain.size in (1, n):
        return as_matrix(gain, n)
    if gain.shape == (n, m) or (gain.shape == (n * m,) and 1 in (n, m)):
        return gain.reshape(n, m)
    raise ValueError(
        f"The gain must have shape ({n}, {m}), one row per state and one column per "
        f"reading; got {gain.shape}."
    )


class _PlainGain(AbstractGain):
    value: Any

    def at(
        self, model: Model, memory: PyTree, x: Array, step: Step
    ) -> tuple[Array, None]:
        value = self.value
        if callable(value):
            value = value(step.t) if is_of_time_alone(value) else value(step.t, x, step.u)
        return shaped(value, (model.dimension, len(step.seen)), x.dtype), None


# A number or a matrix (d, m), a function that gives one, or a gain from this module.
GainLike = ArrayLike | Callable[..., ArrayLike] | AbstractGain


def normalise_gain(gain: GainLike) -> Any:
    """What a filter stores: an array stays bare, so that `where` can pick it."""
    return gain if isinstance(gain, AbstractGain) else as_map(gain, "gain")


def as_gain(gain: GainLike) -> AbstractGain:
    return gain if isinstance(gain, AbstractGain) else _PlainGain(gain)
