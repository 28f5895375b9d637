"""Run each method, and decide how to spend the time between them."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._checks.precision import cast
from .._display.progress import progress
from .._engine import engine, sum_over_paths
from .._filters.particle import Particle
from .chains import LEAPS, STRETCHES, by_chains
from .particles import by_particles
from .sides import Task
from .timeline import Timeline

_TARGET = 0.004  # A relative width that is not worth narrowing.
_CHAINED_ROWS = 6
_FEWEST_PATHS, _MOST_PATHS, _TRIAL_PATHS = 192, 4096, 48


class Sides(NamedTuple):
    """The last axis holds the lower side, the upper side and the width."""

    means: Float[np.ndarray, "*S 3"]
    stderrs: Float[np.ndarray, "*S 3"]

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


class Bench:
    """One problem, on which either method can be run. Costs are rough seconds on two cores.

    They come from the problem's size and not from a clock, so that a key fixes the result.
    """

    def __init__(self, task: Task, wide: Task, rows: np.ndarray, mesh: Mesh | None):
        self.task, self.wide, self.rows, self.mesh = task, wide, rows, mesh
        with jax.enable_x64(True):
            self.timeline = Timeline.of(wide.model, wide.times)
        model, pieces = task.model, len(self.timeline.row)
        d, rich = model.dimension, 1 if pieces == len(task.times) else 2
        self.particle_cost = 1e-9 * pieces * rich * (24 + 22 * d)
        self.move_cost = 1e-9 * pieces * rich * (12 + 2.2 * d**2) * LEAPS * STRETCHES / 2

    def particles(
        self, stage: int, count: int, paths: int, shake: float
    ) -> tuple[Sides, Sides]:
        """At each row, and their mean."""
        task = self.task._replace(key=jax.random.fold_in(self.task.key, stage))
        dtype = task.times.ts.dtype
        filter = cast(Particle(task.model, count, regularisation=shake or None), dtype)
        shares = np.bincount(self.rows, minlength=len(task.times)).astype(dtype) / len(
            self.rows
        )
        with engine("xla"):  # Clouds are too large for the kernel.
            rows, mean = sum_over_paths(
                by_particles,
                (task, filter, shares),
                paths,
                mesh=self.mesh,
                label="particles",
            )
        return Sides.of(
            jax.tree.map(lambda x: np.asarray(x)[self.rows], rows), paths
        ), Sides.of(mean, paths)

    def chains(self, stage: int, moves: int, paths: int, rows: np.ndarray) -> Sides:
        with jax.enable_x64(True):  # Acceptance compares large sums.
            task, each = (
                self.wide._replace(key=jax.random.fold_in(self.wide.key, stage)),
                np.int32(math.ceil(moves / 2)),
            )
            label = "chains" if len(rows) == 1 else None
            sums = [
                sum_over_paths(
                    by_chains,
                    (task, self.timeline, np.int32(row), each),
                    paths,
                    mesh=self.mesh,
                    label=label,
                )
                for row in progress(rows, len(rows), None if label else "chains")
            ]
            return Sides.of(jax.tree.map(lambda *xs: np.stack(xs), *sums), paths)


class Plan(NamedTuple):
    particles: int  # 0 for none.
    shake: float
    moves: int
    chained: np.ndarray  # Which of the rows wanted are left to chains.
    paths: int


def _afford(
    width: float, tried: int, cost: float, seconds: float, paths: int | None
) -> tuple[int, float]:
    """The effort, and the width to expect. That falls about as one over the effort."""
    odds = width / max(1 - width, 0.02)
    most = seconds / cost / (paths or _FEWEST_PATHS)
    # Where the target is out of reach, a quarter of the time still goes to more paths.
    effort = int(
        max(
            min(tried * odds / _TARGET, most if paths else max(most / 2, min(most, 256))),
            8,
        )
    )
    return effort, odds * tried / effort


def plan(
    bench: Bench, method: str, effort: int | None, paths: int | None, seconds: float
) -> Plan:
    """The trials use paths of their own, so the choice cannot flatter the result."""
    rows, none = bench.rows, np.zeros(len(bench.rows), bool)
    count, shake, moves, by_particles, chained = (
        effort or 0,
        0.0,
        effort or 0,
        np.inf,
        ~none,
    )
    if method != "chains":
        tried = int(np.clip(0.04 * seconds / bench.particle_cost / _TRIAL_PATHS, 16, 256))
        trial = bench.particles(1, tried, _TRIAL_PATHS, 0.0)[0]
        if trial.width.max() > 0.3:
            shaken = bench.particles(1, tried, _TRIAL_PATHS, 0.7)[0]
            trial, shake = (
                (shaken, 0.7)
                if shaken.width.mean() < trial.width.mean()
                else (trial, 0.0)
            )
        count, by_particles = _afford(
            float(trial.width.mean()), tried, bench.particle_cost, 0.6 * seconds, paths
        )
        count, chained = effort or min(count, 20_000), none
    if method == "auto":
        # The last row always, as the one that is most often read.
        spaced = np.argsort(rows)[::-1][:: math.ceil(len(rows) / _CHAINED_ROWS)]
        candidates = np.isin(np.arange(len(rows)), spaced)
    else:
        candidates = ~none
    if method == "chains" or (method == "auto" and by_particles > 5 * _TARGET):
        cost = bench.move_cost * candidates.sum()
        tried = int(np.clip(0.05 * seconds / bench.move_cost / _TRIAL_PATHS, 4, 32))
        width = float(
            bench.chains(1, tried, _TRIAL_PATHS, rows[[np.argmax(rows)]]).width[0]
        )
        moves, by_chains = _afford(width, tried, cost, 0.6 * seconds, paths)
        moves = effort or moves
        if method == "auto":
            last = trial.width[np.argmax(rows)]  # type: ignore[possibly-undefined]
            by_particles *= (
                max(last / max(1 - last, 1e-3), 1e-9)
                / max(trial.width.mean(), 1e-9)
                * max(1 - trial.width.mean(), 0.02)
            )  # type: ignore
        chained = candidates if by_chains < by_particles else none
    if chained.all():
        count = 0
    elif chained.any() and effort is None:  # The other rows make do with a little.
        count = max(count // 6, 8)
    each = count * bench.particle_cost + (moves + 20) * bench.move_cost * chained.sum()
    return Plan(
        count,
        shake,
        moves,
        chained,
        paths or int(np.clip(0.7 * seconds / each, _FEWEST_PATHS, _MOST_PATHS)),
    )
