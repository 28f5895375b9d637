"""The whole state of a tuning run, and its file."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._storage import archive, migrations
from ..._storage.trees import arrays_of, describe, filled, shapes_of
from ..parameters import Coordinates


class Scaling(NamedTuple):
    """What the default descent measures its steps by, since it last leapt."""

    units: Coordinates  # Of each coordinate.
    loss: float = 0.0  # On the validation paths, there. It is 0 before any leap.


class Progress(NamedTuple):
    at: Coordinates
    optimizer_state: PyTree
    best: Coordinates
    history: np.ndarray  # The training loss at each step.
    validation: np.ndarray  # The validation loss at each check, starting before step 0.
    counts: np.ndarray  # Steps taken, and steps skipped.
    scaling: Scaling | None = None

    @property
    def least(self) -> float:
        """The validation loss at `best`. A leap before the first step is at no check."""
        leapt = self.scaling.loss if self.scaling else 0
        return float(min(self.validation.min(), leapt or np.inf))


class Checkpoint(NamedTuple):
    path: Path
    problem: str

    @classmethod
    def of(cls, path: Any, problem: PyTree) -> "Checkpoint":
        digest = hashlib.sha256(json.dumps(describe(problem)).encode())
        for array in arrays_of(problem).values():
            digest.update(array.tobytes())
        return cls(Path(path), digest.hexdigest())

    def write(self, progress: Progress) -> None:
        if jax.process_index() == 0:
            header = {"problem": self.problem}
            archive.write(self.path, "checkpoint", header, arrays_of(progress))

    def read(
        self, fresh: Progress, validate: Callable[[Coordinates], float]
    ) -> Progress | None:
        """The progress in the file, or `None` if it is that of another run."""
        header, arrays = archive.read(self.path)
        if header["kind"] != "checkpoint":
            return None
        stored = migrations.upgraded(header, arrays, fresh)
        if stored.header.get("problem", self.problem) != self.problem:
            return None
        if shapes_of(stored.arrays) != shapes_of(arrays_of(fresh)):
            return None
        # These stay on the host, in float64.
        records = {k: stored.arrays[f".{k}"] for k in ("history", "validation", "counts")}
        progress = filled(fresh, stored.arrays, self.path)._replace(**records)
        # Functions have no digest, but a changed one changes the first loss.
        losses = [(progress.validation[0], fresh.validation[0])]
        if "problem" not in stored.header:  # This shows that the same numbers were free.
            losses.append((progress.least, validate(progress.best)))
        is_same = all(np.isclose(then, now, 1e-4, 0, True) for then, now in losses)
        return progress if is_same else None

    def resume(
        self, fresh: Progress, validate: Callable[[Coordinates], float]
    ) -> Progress:
        progress = self.read(fresh, validate) if self.path.exists() else fresh
        if progress is None:
            raise ValueError(
                f"{self.path} is not a checkpoint of this run: the filter, model, times, "
                "key or settings differ. Repeat the original call, or choose another path."
            )
        return progress
