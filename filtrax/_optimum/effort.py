"""Try each method briefly, and decide how to spend the time.

The trials use paths of their own, so the choice cannot flatter the result.
"""

import math
from typing import NamedTuple

import numpy as np

from .methods import SETTING_UP, Methods

_TARGET = 0.003  # A relative width that is not worth narrowing.
_CHAINED_ROWS = 6
_FEWEST_PATHS = 192
_MOST_PATHS = 8192
_TRIAL_PATHS = 64
# Efforts.
_LEAST = 8
_PLENTY = 256
_MOST_PARTICLES = 20_000
_SHAKE = 0.7
_NEAR = 1.3  # A ratio of efforts that is not worth compiling for.
_FINAL_SHARE = 0.65  # Of the time. The trials and compiling take the rest.
# The kernel writes out a small cloud particle by particle, and loops over one this large.
_LOOPED = 300
_WRITING_OUT = 2.0  # Seconds that compiling a written-out cloud takes, at the least.


class Allocation(NamedTuple):
    particles: int  # 0 for none.
    shake: float
    moves: int
    chained: np.ndarray  # Which of the rows wanted are left to chains.
    paths: int


class _Trial(NamedTuple):
    effort: int
    widths: np.ndarray  # At each row that was tried.

    def odds(self, effort: int) -> np.ndarray:
        """The width over the lower side to expect. It falls about as one over the effort."""
        return self.widths / np.maximum(1 - self.widths, 1e-3) * self.effort / effort

    def affordable(self, most: float, paths: int | None) -> int:
        """The effort to use, if the time allows `most` on one path."""
        most /= paths or _FEWEST_PATHS
        if paths is None:  # Where the target is out of reach, half goes to more paths.
            most = max(most / 2, min(most, _PLENTY))
        return int(max(min(self.odds(1).mean() / _TARGET, most), _LEAST))


def _quickest(methods: Methods, count: int, paths: int) -> int:
    """`count` particles, or more if those cost less to run than they save in compiling."""
    extra = (_LOOPED - count) * paths * methods.particle_cost
    return _LOOPED if 0 < extra < _WRITING_OUT else count


def _try_particles(methods: Methods, seconds: float) -> tuple[_Trial, float]:
    """And how hard to shake them."""
    count = int(np.clip(0.03 * seconds / methods.particle_cost / _TRIAL_PATHS, 16, 1024))
    count = _quickest(methods, count, _TRIAL_PATHS)

    def trial(shake: float) -> tuple[_Trial, float]:
        return _Trial(
            count, methods.particles(1, count, _TRIAL_PATHS, shake).rows.width
        ), shake

    plain = trial(0.0)
    if plain[0].widths.mean() < 0.1 or methods.task.worlds:
        return plain
    return min(plain, trial(_SHAKE), key=lambda x: x[0].widths.mean())


def _try_chains(methods: Methods, seconds: float) -> _Trial:
    moves = int(np.clip(0.05 * seconds / methods.move_cost / _TRIAL_PATHS, 4, 32))
    return _Trial(
        moves, methods.chains(1, moves, _TRIAL_PATHS, methods.rows.max()[None]).rows.width
    )


def plan(
    methods: Methods, method: str, effort: int | None, paths: int | None, seconds: float
) -> Allocation:
    rows = methods.rows
    budget = _FINAL_SHARE * seconds
    count = 0
    shake = 0.0
    moves = 0
    rival = math.inf
    chained = np.ones(len(rows), bool)
    if method != "chains":
        trial, shake = _try_particles(methods, seconds)
        count = effort or min(
            trial.affordable(budget / methods.particle_cost, paths), _MOST_PARTICLES
        )
        if effort is None and 1 / _NEAR < count / trial.effort < _NEAR:
            count = trial.effort  # The trial's program then serves again.
        rival = trial.odds(count)[np.argmax(rows)]
        # The last row always, as the one that is most often read.
        least = (paths or _FEWEST_PATHS) * (SETTING_UP + 4 * _LEAST) * methods.move_cost
        room = int(np.clip(budget / least, 1, _CHAINED_ROWS))
        spaced = np.argsort(rows)[::-1][:: math.ceil(len(rows) / room)]
        worth_trying = method == "auto" and rival > 5 * _TARGET and least < 6 * budget
        chained = np.isin(np.arange(len(rows)), spaced) & worth_trying
    if method == "chains" and effort:
        moves = effort
    elif chained.any():
        trial = _try_chains(methods, seconds)
        moves = effort or trial.affordable(
            budget / methods.move_cost / chained.sum(), paths
        )
        chained &= method == "chains" or trial.odds(moves)[0] < rival
    if chained.all():
        count = 0
    elif chained.any() and effort is None:  # The other rows make do with a little.
        count = max(count // 6, _LEAST)
    each = (
        count * methods.particle_cost
        + (moves + SETTING_UP) * methods.move_cost * chained.sum()
    )
    paths = paths or int(np.clip(budget / each, _FEWEST_PATHS, _MOST_PATHS))
    if count and effort is None:
        count = _quickest(methods, count, paths)
    return Allocation(count, shake, moves, chained, paths)
