"""Paths to train on, paths to choose by, and paths to report on. None is shared."""

import abc
import dataclasses
import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks.precision import cast
from ..._driver.feedback import Entrant
from ..._driver.sources import Recorded, Simulated
from ..._model.model import Model
from ..._model.times import Times
from ..._model.worlds import Worlds
from ..._numerics.random import fold_in, seed_from
from ..._study.worlds import Setting, admit
from ...metrics._difference import Difference, ErrorFunction
from .objective import Sample

Purpose = Literal["train", "validate", "test"]
_HELD = 0.3
_HELD_OF_FEW = 0.4
_PURPOSES = ("train", "validate", "test")


class AbstractSplits(eqx.Module):
    times: Times
    counted: Float[Array, " T"] | None  # 0 during the burn-in, then 1.
    differences: tuple[Difference, ...]  # For each world.
    key: PRNGKeyArray
    paths: int = eqx.field(static=True)

    def draw(self, purpose: Purpose, step: int = 0) -> list[Sample]:
        key = fold_in(fold_in(self.key, _PURPOSES.index(purpose)), step)
        return self.samples(purpose, key)

    @abc.abstractmethod
    def samples(self, purpose: Purpose, key: PRNGKeyArray) -> list[Sample]: ...


class FreshPaths(AbstractSplits):
    models: tuple[Model | Worlds | None, ...]  # `None` is the filter's own, as it moves.

    def samples(self, purpose: Purpose, key: PRNGKeyArray) -> list[Sample]:
        paths = self.paths * {"train": 1, "validate": 4, "test": 16}[purpose]
        keys = [fold_in(key, k) for k in range(len(self.models))]
        return [
            Sample(Simulated(model, seed_from(key)), difference, self.counted, key, paths)
            for model, difference, key in zip(
                self.models, self.differences, keys, strict=True
            )
        ]


class Recordings(AbstractSplits):
    """The last runs are held out. With too few, the last stretches of time are."""

    runs: Recorded
    hold_out: float | None = eqx.field(static=True, default=None)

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
        source = dataclasses.replace(self.runs, runs=ids)
        return [Sample(source, self.differences[0], rows, key, len(ids))]


@jax.jit
def _stretch(counted: Array | None, xs: Array, which: int, held: float) -> Array:
    counted = jnp.ones(xs.shape[1], xs.dtype) if counted is None else counted
    scored = counted * jnp.any(~jnp.isnan(xs), axis=(0, 2)).astype(counted.dtype)
    share = jnp.cumsum(scored) / jnp.sum(scored)
    part = jnp.digitize(
        share, jnp.asarray([1 - held, 1 - held / 2], counted.dtype), right=True
    )
    return jnp.where(part == which, counted, 0)


def make_splits(
    entrant: Entrant,
    setting: Setting,
    error: ErrorFunction | None,
    key: PRNGKeyArray,
    paths: int,
    hold_out: float | None,
) -> AbstractSplits:
    worlds, times, counted = setting
    entrant = cast(entrant, times.ts.dtype)
    differences = tuple(admit(x, entrant, error, times, "the filter") for x in worlds)
    if isinstance(worlds[0], Recorded):
        return Recordings(times, counted, differences, key, paths, worlds[0], hold_out)
    return FreshPaths(times, counted, differences, key, paths, worlds)  # type: ignore[arg-type]
