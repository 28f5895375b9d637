"""Gains with arrays for `tune` to move."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks.arguments import as_array
from .._checks.constraints import FROZEN
from .._checks.precision import full_precision
from .._checks.tracing import concrete
from .._data.arrays import NumbersLike
from .._model.model import Model
from .._model.times import Step, Times, take
from .._model.units import Units
from .._numerics.network import Perceptron
from ._base import AbstractGain, GainLike, as_gain, normalise_gain, shaped


def _as_knots(ts: ArrayLike, name: str) -> Float[Array, " K"]:
    knots = as_array(ts, name, max_ndim=1)
    known = concrete(ts) if concrete(knots) is None else np.asarray(knots)
    if knots.size < 2 or (known is not None and (np.diff(known) <= 0).any()):
        raise ValueError(
            f"{name} must be two or more increasing times, which {knots.dtype} can tell apart; "
            f"got {ts}. Subtract the start from large ones."
        )
    return knots


def _interpolate(t: Array, knots: Array, values: Array) -> Array:
    """Linear between the knots and constant beyond them, along the first axis."""
    left = jnp.clip(jnp.sum(knots <= t) - 1, 0, len(knots) - 2)
    start = take(knots, left)
    end = take(knots, left + 1)
    share = jnp.clip((t - start) / (end - start), 0, 1)
    return (1 - share) * take(values, left) + share * take(values, left + 1)


class Table(AbstractGain):
    """A gain given at some times, linear between them and constant beyond.

    Args:
        ts: The times, of shape (K,).
        values: The gains, of shape (K, n, m), or (K,) for a number at each time.
    """

    ts: Float[Array, " K"] = eqx.field(metadata=FROZEN)
    values: Float[Array, "K *shape"]

    def __init__(self, ts: ArrayLike, values: ArrayLike):
        self.ts = _as_knots(ts, "ts")
        self.values = as_array(values, "values", 3)
        if self.values.shape[:1] != self.ts.shape:
            raise ValueError(
                f"values must have one row for each of the {len(self.ts)} times; got "
                f"shape {self.values.shape}."
            )

    def __call__(self, t: ArrayLike) -> Float[Array, "*shape"]:
        """The gain at time t, in the shape of one row of `values`."""
        return _interpolate(jnp.asarray(t, self.ts.dtype), self.ts, self.values)

    def at(
        self, model: Model, memory: PyTree, x: Array, step: Step
    ) -> tuple[Array, None]:
        return shaped(self(step.t), (model.dimension, len(step.seen)), x.dtype), None


class AbstractModulated(AbstractGain):
    """A classical gain, `start`, times a factor that begins at one."""

    start: Any = eqx.field(metadata=FROZEN)

    @abc.abstractmethod
    def _log_factor(self, t: Array, x: Array) -> Array: ...

    def init(self, model: Model, times: Times) -> PyTree:
        return as_gain(self.start).init(model, times)

    def at(
        self, model: Model, memory: PyTree, x: Array, step: Step
    ) -> tuple[Array, PyTree]:
        gain, memory = as_gain(self.start).at(model, memory, x, step)
        return self._modulated(gain, step.t, x), memory

    def _modulated(self, gain: Array, t: Array, x: Array) -> Array:
        log_factor = self._log_factor(t, x)
        if log_factor.shape not in ((), gain.shape):
            raise ValueError(f"shape must be () or {gain.shape}; got {log_factor.shape}.")
        return gain * jnp.exp(log_factor)

    def failure(self, gain: Array, x: Array) -> Array | None:
        return as_gain(self.start).failure(gain, x)

    def validate(self, model: Model, times: Times) -> None:
        as_gain(self.start).validate(model, times)


class Scheduled(AbstractModulated):
    """K exp(s(t)), where s is piecewise linear in time and starts at zero.

    Args:
        start: K, anything that `GainFilter` takes as a gain.
        knots: The times (K,) at which s is free.
        shape: () for one factor, or (n, m) for one on each entry.
    """

    knots: Float[Array, " K"] = eqx.field(metadata=FROZEN)
    log_factors: Float[Array, "K *shape"]

    def __init__(self, start: GainLike, knots: ArrayLike, *, shape: tuple[int, ...] = ()):
        self.start = normalise_gain(start)
        self.knots = _as_knots(knots, "knots")
        self.log_factors = jnp.zeros((len(self.knots), *shape))

    def _log_factor(self, t: Array, x: Array) -> Array:
        return _interpolate(t, self.knots, self.log_factors)


class Learned(AbstractModulated):
    """K exp(s(t, x)), a state-dependent gain, where the network s starts at zero.

    Args:
        start: K, anything that `GainFilter` takes as a gain.
        model: Gives the size n, and through its prior the units of the state.
        key: Draws the hidden layer.
        shape: () for one factor, or (n, m) for one on each entry.
        horizon: The length of a run, as the unit of time.
        width: The number of hidden units.
        clock: Whether the network sees t. By default, only if the model does.
        inputs: The inputs (T, ...), if the model's functions need them.
    """

    network: Perceptron
    _units: Units = eqx.field(metadata=FROZEN)

    def __init__(
        self,
        start: GainLike,
        model: Model,
        *,
        key: PRNGKeyArray,
        shape: tuple[int, ...] = (),
        horizon: float = 1.0,
        width: int = 16,
        clock: bool | None = None,
        inputs: NumbersLike = None,
    ):
        self.start = normalise_gain(start)
        self._units = Units(model, horizon, clock, inputs)
        self.network = Perceptron(1 + model.size, shape, width, key)

    @full_precision
    def _log_factor(self, t: Array, x: Array) -> Array:
        return self.network(*self._units.features(t, x))
