"""Run either method on one problem, and know roughly what that costs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._checks.precision import cast
from .._display.progress import progress
from .._driver.setup import count_readings
from .._engine import sum_over_paths
from .._filters.particle.bootstrap import Particle
from .hmc import LEAPS, STRETCHES, by_chains
from .particles import by_particles
from .sides import AtRow, Task
from .timeline import Timeline

SETTING_UP = 15  # Finding the mode costs about this many moves of a chain.
_BUILDING = 3  # Times the cost, where each particle builds a model of its own.
_COARSE = 0.01  # Rounding, as a share of the lower side.
_KEPT_NUMBERS = 2**22  # Of the paths that a bracket keeps as evidence.
_FEWEST_KEPT = 64


class Sides(NamedTuple):
    """The last axis holds the lower side, the upper side, the width and the rounding."""

    means: Float[np.ndarray, "*S 4"]
    stderrs: Float[np.ndarray, "*S 4"]

    @classmethod
    def of(cls, sums: tuple, paths: int) -> "Sides":
        first, second = (np.asarray(x, float) / paths for x in sums)
        with np.errstate(invalid="ignore"):
            return cls(first, np.sqrt(np.maximum(second - first**2, 0) / (paths - 1)))

    @property
    def width(self) -> np.ndarray:
        """Over the upper side, so that it is at most 1."""
        with np.errstate(invalid="ignore"):
            return np.where(
                self.means[..., 1] == 0,
                0,
                np.nan_to_num(self.means[..., 2] / self.means[..., 1], nan=1),
            )


class Outcome(NamedTuple):
    """Of one method at S rows. Only the first P paths are kept."""

    rows: Sides
    mean: Sides | None  # Over the rows, where one pass served them all.
    ys: Float[np.ndarray, "P T m"]
    found: AtRow  # Each field begins with (P, S).


def _kept(result: tuple) -> tuple:
    return result[1]


class Methods:
    """One problem, on which either method can be run. Costs are rough seconds on two cores.

    They come from the problem's size and not from a clock, so that a key fixes the result.
    """

    def __init__(self, task: Task, wide: Task, rows: np.ndarray, mesh: Mesh | None):
        self.task = task
        self.wide = wide
        self.rows = rows
        self.mesh = mesh
        with jax.enable_x64(True):
            self.timeline = Timeline.of(wide.model, wide.times)
        model = task.model
        pieces = len(self.timeline.row)
        d = model.dimension
        rich = 1 if pieces == len(task.times) else 2
        self.particle_cost = 1e-9 * pieces * rich * (10 + 8 * d)
        self.particle_cost *= _BUILDING if task.worlds else 1
        self.move_cost = 1e-9 * pieces * rich * (6 + d**2) * LEAPS * STRETCHES / 2

    def _run(self, method: Callable, job: tuple, paths: int, label: str | None) -> tuple:
        """The sums over all paths, and what the first batch of them kept."""
        task = job[0]
        model = job[0].model
        each = len(task.times) * count_readings(model, task.times)
        each += len(self.rows) * (model.size + model.dimension + 2)
        size = max(_KEPT_NUMBERS // each, _FEWEST_KEPT)
        sums = None
        kept = None
        for first in range(0, paths, size):
            own = (task._replace(first=np.asarray(first, np.uint32)), *job[1:])
            count = min(size, paths - first)
            part = sum_over_paths(
                method, own, count, stacked=_kept, mesh=self.mesh, label=label
            )
            added = jax.tree.map(lambda x: np.asarray(x, float), part[0])
            sums = added if sums is None else jax.tree.map(np.add, sums, added)
            kept = kept or jax.tree.map(np.asarray, part[1])
        return sums, kept

    def particles(self, stage: int, count: int, paths: int, shake: float) -> Outcome:
        """If float32 proves too coarse, float64 takes over."""
        if self.task is not self.wide:
            found = self._particles(stage, count, paths, shake)
            lower, *_, rounding = found.rows.means.mean(axis=0)
            if self.task.times.ts.dtype == np.float64 or not rounding > _COARSE * lower:
                return found
            self.task = self.wide
        with jax.enable_x64(True):
            return self._particles(stage, count, paths, shake)

    def _particles(self, stage: int, count: int, paths: int, shake: float) -> Outcome:
        task = self.task._replace(key=jax.random.fold_in(self.task.key, stage))
        dtype = task.times.ts.dtype
        filter = cast(Particle(task.model, count, regularisation=shake or None), dtype)
        job = (task, filter, self.rows.astype(np.int32))
        (rows, mean), kept = self._run(by_particles, job, paths, "particles")
        return Outcome(Sides.of(rows, paths), Sides.of(mean, paths), *kept)

    def chains(self, stage: int, moves: int, paths: int, rows: np.ndarray) -> Outcome:
        with jax.enable_x64(True):  # Acceptance compares large sums.
            task = self.wide._replace(key=jax.random.fold_in(self.wide.key, stage))
            each = np.int32(math.ceil(moves / 2))
            label = "chains" if len(rows) == 1 else None
            runs = [
                self._run(
                    by_chains, (task, self.timeline, np.int32(row), each), paths, label
                )
                for row in progress(rows, len(rows), None if label else "chains")
            ]
        sums = jax.tree.map(lambda *xs: np.stack(xs), *(sums for sums, _ in runs))
        found = jax.tree.map(lambda *xs: np.stack(xs, 1), *(kept[1] for _, kept in runs))
        # All rows share their paths, and the run for the last has every reading.
        return Outcome(Sides.of(sums, paths), None, runs[np.argmax(rows)][1][0], found)
