"""Paths to train on, paths to choose by, and paths to report on. None is shared."""

import abc
import dataclasses
import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.precision import cast, compiled
from .._ensemble.monte_carlo import check_entrant
from .._ensemble.sources import Recorded, Simulated
from .._filters.base import AbstractFilter
from .._model.model import Model
from .._model.times import Times
from .._model.timestamps import as_numbers
from .._numerics.random import seed_from
from .._running.setup import as_data, as_rows, model_and_times
from .._running.simulate import Trajectory
from .objective import Sample

Purpose = Literal["train", "validate", "test"]
_PURPOSES = ("train", "validate", "test")


class AbstractSplits(eqx.Module):
    times: Times
    counted: Float[Array, " T"]  # 0 during the burn-in, then 1.
    key: PRNGKeyArray
    paths: int = eqx.field(static=True)

    def draw(self, purpose: Purpose, step: int = 0) -> list[Sample]:
        return _draw(self, purpose, np.uint32(step))

    @abc.abstractmethod
    def _samples(self, purpose: Purpose, key: PRNGKeyArray) -> list[Sample]: ...


@compiled
def _draw(splits: AbstractSplits, purpose: Purpose, step: Any) -> list[Sample]:
    key = jax.random.fold_in(splits.key, _PURPOSES.index(purpose))
    return splits._samples(purpose, jax.random.fold_in(key, step))


class FreshPaths(AbstractSplits):
    models: tuple[Model, ...]

    def _samples(self, purpose: Purpose, key: PRNGKeyArray) -> list[Sample]:
        paths = self.paths * {"train": 1, "validate": 4, "test": 16}[purpose]
        keys = jax.random.split(key, len(self.models))
        return [
            Sample(Simulated(model, seed_from(key)), self.counted, key, paths)
            for model, key in zip(self.models, keys, strict=True)
        ]


class Recordings(AbstractSplits):
    """The last runs are held out. With too few, the last stretches of time are."""

    runs: Recorded

    def _samples(self, purpose: Purpose, key: PRNGKeyArray) -> list[Sample]:
        count, which = len(self.runs.xs), _PURPOSES.index(purpose)
        ids, rows = jnp.arange(count), self.counted
        if count >= 5:
            held = math.ceil(0.15 * count)
            ids = jnp.split(ids, [count - 2 * held, count - held])[which]
        else:
            scored = rows * jnp.any(~jnp.isnan(self.runs.xs), axis=(0, 2)).astype(
                rows.dtype
            )
            share = jnp.cumsum(scored) / jnp.sum(scored)
            rows = jnp.where(
                jnp.digitize(share, jnp.asarray([0.6, 0.8], rows.dtype), right=True)
                == which,
                rows,
                0,
            )
        if purpose == "train" and len(ids) > self.paths:
            ids = jax.random.choice(key, ids, (self.paths,), replace=False)
        return [Sample(dataclasses.replace(self.runs, runs=ids), rows, key, len(ids))]


def make_splits(
    filter: AbstractFilter,
    world: Any,
    ts: Any,
    inputs: Any,
    burn_in: float,
    key: PRNGKeyArray,
    paths: int,
) -> AbstractSplits:
    if isinstance(world, Trajectory):
        data = as_data(filter, ts, world.ys, inputs)
        times, n = data.times, filter.model._size
        xs = as_rows(as_numbers(world.xs, "xs"), "xs", len(times), n, times.ts.dtype)
        xs, ys = (x.reshape(-1, *x.shape[-2:]) for x in (xs, data.ys))
        if len(xs) != len(ys):
            raise ValueError(
                f"xs holds {len(xs)} runs and ys {len(ys)}. Give both for each."
            )
        if jnp.isinf(xs).any() or jnp.isinf(ys).any() or jnp.isnan(xs).all():
            raise ValueError(
                "xs and ys must be finite, with NaN only for what is missing."
            )
        runs = Recorded(xs, ys, data.inputs, jnp.arange(len(xs)))
        return Recordings(times, _counted(times, burn_in), key, paths, runs)
    models = tuple(world) if isinstance(world, list | tuple) else (world,)
    if not models:
        raise ValueError("The list of models is empty.")
    times = [model_and_times(model, ts, inputs)[1] for model in models][0]
    filter, models = cast((filter, models), times.ts.dtype)
    for model in models:
        check_entrant(model, filter, times, "the filter")
    return FreshPaths(times, _counted(times, burn_in), key, paths, models)


def _counted(times: Times, burn_in: float) -> Array:
    elapsed = np.cumsum(np.asarray(times.dts, float))
    if not 0 <= burn_in <= elapsed[-1]:
        raise ValueError(
            f"burn_in is a length of time, between 0 and {elapsed[-1]:g}; got {burn_in}."
        )
    return jnp.asarray(elapsed >= burn_in * (1 - 1e-6), times.ts.dtype)
