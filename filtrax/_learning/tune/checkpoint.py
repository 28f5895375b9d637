"""The whole state of a tuning run, and its file."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._storage import archive
from ..._storage.trees import arrays_of, describe, restore
from ..parameters import Coordinates


class Footing(NamedTuple):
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
    footing: Footing | None = None

    @property
    def least(self) -> float:
        """The validation loss at `best`. A leap before the first step is at no check."""
        leapt = self.footing.loss if self.footing else 0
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
            header = {"problem": self.problem, "structure": describe(progress)}
            archive.write(self.path, "checkpoint", header, arrays_of(progress))

    def is_of_this_run(self) -> bool:
        header = archive.read(self.path)[0]
        return header["kind"] == "checkpoint" and header.get("problem") == self.problem

    def resume(self, fresh: Progress) -> Progress:
        if not self.path.exists():
            return fresh
        if self.is_of_this_run():
            header, arrays = archive.read(self.path)
            # Files of earlier releases have no footing, and go on with the first.
            like = fresh if ".footing.loss" in arrays else fresh._replace(footing=None)
            stored = restore(like, header["structure"], arrays, self.path)
            stored = stored._replace(footing=stored.footing or fresh.footing)
            # These stay on the host, in float64.
            records = ("history", "validation", "counts")
            stored = stored._replace(**{name: arrays[f".{name}"] for name in records})
            # Functions have no digest, but a changed one changes the first loss.
            if np.isclose(stored.validation[0], fresh.validation[0], 1e-4, 0, True):
                return stored
        raise ValueError(
            f"{self.path} is not a checkpoint of this run: the filter, model, times, key "
            "or settings differ. Repeat the original call, or choose another path."
        )
