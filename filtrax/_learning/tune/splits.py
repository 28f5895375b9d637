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

from ..._checks.host import to_device
from ..._checks.precision import cast
from ..._driver.feedback import Entrant, Feedback
from ..._driver.setup import model_and_times
from ..._driver.sources import Recorded, Simulated
from ..._model.model import Model
from ..._model.times import Times
from ..._numerics.random import fold_in, seed_from
from ..._study.recordings import as_recorded, is_recorded
from ..._study.scoring import Cost, Error
from ..._study.worlds import admit
from .objective import Sample

Purpose = Literal["train", "validate", "test"]
_HELD = 0.3
_HELD_OF_FEW = 0.4
_PURPOSES = ("train", "validate", "test")


class AbstractSplits(eqx.Module):
    times: Times
    counted: Float[Array, " T"]  # 0 during the burn-in, then 1.
    key: PRNGKeyArray
    paths: int = eqx.field(static=True)

    def draw(self, purpose: Purpose, step: int = 0) -> list[Sample]:
        key = fold_in(fold_in(self.key, _PURPOSES.index(purpose)), step)
        return self.samples(purpose, key)

    @abc.abstractmethod
    def truth_size(self, entrant: Entrant) -> int: ...

    @abc.abstractmethod
    def samples(self, purpose: Purpose, key: PRNGKeyArray) -> list[Sample]: ...


class FreshPaths(AbstractSplits):
    models: tuple[Model | None, ...]  # `None` is the filter's own, as it moves.

    def truth_size(self, entrant: Entrant) -> int:
        return (self.models[0] or entrant.model).size

    def samples(self, purpose: Purpose, key: PRNGKeyArray) -> list[Sample]:
        paths = self.paths * {"train": 1, "validate": 4, "test": 16}[purpose]
        keys = [fold_in(key, k) for k in range(len(self.models))]
        return [
            Sample(Simulated(model, seed_from(key)), self.counted, key, paths)
            for model, key in zip(self.models, keys, strict=True)
        ]


class Recordings(AbstractSplits):
    """The last runs are held out. With too few, the last stretches of time are."""

    runs: Recorded
    hold_out: float | None = eqx.field(static=True, default=None)

    def truth_size(self, entrant: Entrant) -> int:
        return self.runs.xs.shape[-1]

    def samples(self, purpose: Purpose, key: PRNGKeyArray) -> list[Sample]:
        count = len(self.runs.xs)
        which = _PURPOSES.index(purpose)
        ids = np.arange(count, dtype=np.int32)
        rows = self.counted
        share = _HELD if self.hold_out is None else self.hold_out
        if share and count >= 5:
            held = min(math.ceil(share / 2 * count), (count - 1) // 2)
            ids = np.split(ids, [count - 2 * held, count - held])[which]
        elif share:
            share = _HELD_OF_FEW if self.hold_out is None else share
            rows = _stretch(self.counted, self.runs.xs, which, share)
        if purpose == "train" and len(ids) > self.paths:
            ids = jax.random.choice(key, ids, (self.paths,), replace=False)
        return [Sample(dataclasses.replace(self.runs, runs=ids), rows, key, len(ids))]


@jax.jit
def _stretch(counted: Array, xs: Array, which: int, held: float) -> Array:
    scored = counted * jnp.any(~jnp.isnan(xs), axis=(0, 2)).astype(counted.dtype)
    share = jnp.cumsum(scored) / jnp.sum(scored)
    part = jnp.digitize(
        share, jnp.asarray([1 - held, 1 - held / 2], counted.dtype), right=True
    )
    return jnp.where(part == which, counted, 0)


def make_splits(
    entrant: Entrant,
    world: Any,
    ts: Any,
    inputs: Any,
    burn_in: float,
    key: PRNGKeyArray,
    paths: int,
    hold_out: float | None,
    error: Error | None = None,
    cost: Cost | None = None,
) -> AbstractSplits:
    if is_recorded(world):
        times, runs = as_recorded([entrant], world, ts, inputs, cost)
        admit(runs, entrant, error, times, "the filter")
        if runs.own is not None:  # Each run's own start is left out.
            counted = _counted(runs.own["dts"], burn_in)
            runs = dataclasses.replace(
                runs, xs=jnp.where(counted[..., None] > 0, runs.xs, jnp.nan)
            )
        return Recordings(
            times,
            _counted(times.dts, 0 if runs.own else burn_in),
            key,
            paths,
            runs,
            hold_out,
        )
    models = tuple(world) if isinstance(world, list | tuple) else (world,)
    if not models:
        raise ValueError("The list of models is empty.")
    if inputs is not None and isinstance(entrant, Feedback):
        raise ValueError("The policy of a Feedback makes the inputs. Drop inputs=.")
    worlds = [entrant.model if model is None else model for model in models]
    times = [model_and_times(x, ts, inputs, entrant=entrant)[1] for x in worlds][0]
    entrant, models, worlds = cast((entrant, models, worlds), times.ts.dtype)
    for model in worlds:
        # A cost does not compare the estimate with the truth, so their sizes may differ.
        admit(model, entrant, error if cost is None else _no_error, times, "the filter")
    return FreshPaths(times, _counted(times.dts, burn_in), key, paths, models)


def _no_error(truth: Array, mean: Array) -> Array:
    return mean


def _counted(dts: Float[Array, "*B T"], burn_in: float) -> Float[Array, "*B T"]:
    elapsed = np.cumsum(np.asarray(dts, float), axis=-1)
    if not 0 <= burn_in <= (shortest := elapsed[..., -1].min()):
        raise ValueError(
            f"burn_in is a length of time, between 0 and {shortest:g}; got {burn_in}."
        )
    return to_device(elapsed >= burn_in * (1 - 1e-6), dts.dtype)
