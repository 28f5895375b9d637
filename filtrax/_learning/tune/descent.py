"""The training loop behind `tune`."""

import abc

import numpy as np

from ..._display.progress import progress
from ..parameters import Coordinates
from .checkpoint import Checkpoint, Progress, Scaling
from .objective import Objective
from .splits import AbstractSplits

CHECK_EVERY = 10


class AbstractDescent(abc.ABC):
    """A way to step. All that it remembers is in `Progress`, so a run can be resumed."""

    def __init__(self, objective: Objective, splits: AbstractSplits, steps: int):
        self.objective = objective
        self.splits = splits
        self.checks = np.append(np.arange(0, steps, CHECK_EVERY), steps)

    @abc.abstractmethod
    def first_state(self, at: Coordinates) -> object: ...

    def first_scaling(self, at: Coordinates) -> Scaling | None:
        return None

    @abc.abstractmethod
    def step(self, now: Progress, unit: float) -> tuple[Progress, float, bool]:
        """The progress, the loss before the step, and whether the step could be taken."""

    def review(self, now: Progress, scores: np.ndarray) -> Progress:
        """Learn from the validation losses so far."""
        return now

    def is_done(self, now: Progress) -> bool:
        return False

    def validate(self, at: Coordinates) -> float:
        return self.objective.value(at, self.splits.draw("validate"))

    def can_resume(self, file: Checkpoint) -> bool:
        return file.read(self._fresh(), self.validate) is not None

    def _fresh(self) -> Progress:
        origin = self.objective.parameters.origin
        steps = int(self.checks[-1])
        history = np.full(steps, np.nan)
        validation = np.full(len(self.checks), np.inf)
        # A gradient needs the most memory, so a request that is too large fails here, at once.
        self.objective.value_and_grad(origin, self.splits.draw("train"))
        validation[0] = self.validate(origin)
        return Progress(
            origin,
            self.first_state(origin),
            origin,
            history,
            validation,
            np.zeros(2, int),
            self.first_scaling(origin),
        )

    def run(self, file: Checkpoint | None) -> Progress:
        steps = int(self.checks[-1])
        now = self._fresh()
        first = float(now.validation[0])
        unit = abs(first) if 0 < abs(first) < np.inf else 1.0
        now = now if file is None else file.resume(now, self.validate)
        for step in progress(range(now.counts[0], steps), steps - now.counts[0], "tune"):
            if self.is_done(now):
                break
            now, now.history[step], taken = self.step(now, unit)
            now = now._replace(counts=now.counts + [1, not taken])
            if step + 1 in self.checks:
                score = self.validate(now.at)
                k = np.searchsorted(self.checks, step + 1)
                if score < now.least:
                    now = now._replace(best=now.at)
                now.validation[k] = score
                now = self.review(now, now.validation[: k + 1])
                if file is not None:
                    file.write(now)
        return now
