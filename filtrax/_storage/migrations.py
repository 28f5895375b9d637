"""Files of earlier releases, brought up to today's format as they are read.

A file names each array by its path in the object, such as `.model.prior.mean`, and lists
the public classes, settings and shapes along those paths. So a private class can be
renamed or moved freely. But a field that is renamed, moved, added or dropped changes a
path, and old files need a step here. No other module knows of old formats.

To add a step, write a function that edits a `Stored` in place, and append it to the last
list in `_STEPS`. For instance, if the `law` of a `TwoStep` moved into a new field:

    def _law_into_update(stored: Stored) -> None:
        for owner in stored.owners("TwoStep"):
            stored.move(f"{owner}.law", f"{owner}.update.law")

Then run `tests/storage`, which opens files that each release wrote. The first change
after a release begins a new list, and raises `archive.VERSION`.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._model.units import Units
from .trees import PRIVATE, arrays_of, describe

if TYPE_CHECKING:
    import optax

_T = TypeVar("_T")


@dataclasses.dataclass
class Stored:
    """A file on its way to today's format.

    Attributes:
        header: Its `kind` is "filter", "live filter", "study", "sweep", "bracket" or
            "checkpoint".
        arrays: By path. A live filter's state is under `['state']`, and all that it
            carries is in `['state'].carry[0]`, `[1]` and so on.
        like: What the arrays will be put into: the user's filter, or the fresh progress of
            a tuning. A study or a bracket has none.
    """

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    like: PyTree = None

    @property
    def kind(self) -> str:
        return self.header["kind"]

    @property
    def structure(self) -> dict[str, str]:
        """Of a filter, live or not: what stands at each path. Other kinds have none."""
        return self.header.get("structure", {})

    def owners(self, *classes: str) -> list[str]:
        """The paths at which the filter holds one of these public classes."""
        return [path for path, what in self.structure.items() if what in classes]

    def move(self, old: str, new: str) -> None:
        """Give a path, and all that is under it, another name."""
        for table in (self.structure, self.arrays):
            found: dict[str, Any] = {path: table.pop(path) for path in _under(old, table)}
            table.update({new + path.removeprefix(old): x for path, x in found.items()})

    def drop(self, path: str) -> None:
        """Forget a path, and all that is under it."""
        for table in (self.structure, self.arrays):
            for inner in _under(path, table):
                del table[inner]

    def add(self, path: str) -> None:
        """Take from `like` whatever the file lacks at a path and under it."""
        tables = (
            (self.structure, describe(self.like)),
            (self.arrays, arrays_of(self.like)),
        )
        for table, fresh in tables:
            for inner in _under(path, fresh):
                table.setdefault(inner, fresh[inner])  # type: ignore[arg-type]


def _under(path: str, table: dict[str, Any]) -> list[str]:
    return [
        key for key in table if key == path or key.startswith((f"{path}.", f"{path}["))
    ]


def upgraded(
    header: dict[str, Any], arrays: dict[str, np.ndarray], like: PyTree = None
) -> Stored:
    """The contents of a file of any version, as today's release would have written them."""
    stored = Stored(header, arrays, like)
    for version, steps in _STEPS.items():
        if header["version"] <= version:
            for step in steps:
                step(stored)
    return stored


def _forget_private_classes(stored: Stored) -> None:
    if stored.kind in ("filter", "live filter"):
        for path, what in describe(stored.like).items():
            if what == PRIVATE and stored.structure.get(path, "").isidentifier():
                stored.structure[path] = PRIVATE


def _forget_digest(stored: Stored) -> None:
    """It took in private names. A checkpoint without one is known by its losses."""
    if stored.kind == "checkpoint":
        del stored.header["problem"], stored.header["structure"]


def _add_step_units(stored: Stored) -> None:
    """The default descent once measured all its steps in the units that it began with."""
    if stored.kind == "checkpoint":
        stored.move(".footing", ".scaling")
        stored.move(".optimizer_state.climbing", ".optimizer_state.warming_up")
        stored.add(".scaling")


def _add_remainder(stored: Stored) -> None:
    """In float32 it goes before the five arrays of losses, with which version 2 ends."""
    mean = stored.arrays.get("['state'].mean")
    if stored.header["version"] != 2 or mean is None or mean.dtype != np.float32:
        return
    count = len(_under("['state'].carry", stored.arrays))
    for i in reversed(range(count - 5, count)):
        stored.move(f"['state'].carry[{i}]", f"['state'].carry[{i + 1}]")
    stored.arrays[f"['state'].carry[{count - 5}]"] = np.zeros_like(mean)


def _add_nis_of_banks(stored: Stored) -> None:
    """A bank once had no NIS. That of the last row is unknown until the next is taken."""
    if stored.kind == "live filter" and stored.owners("InteractingModels"):
        if (mean := stored.arrays.get("['state'].mean")) is not None:
            stored.arrays.setdefault("['state'].nis", np.full((), np.nan, mean.dtype))


def _averages_by_metric(stored: Stored) -> None:
    """A study once had fields of its own for each score, and knew no skewness."""
    if stored.kind != "study":
        return
    arrays = stored.arrays
    stored.header["metrics"] = []

    def of_filters(field: str) -> list[np.ndarray]:
        filters = range(len(stored.header["names"]))
        return [arrays[f"._performances[{i}].{field}"] for i in filters]

    def put(path: str, mean: Any, stderr: Any, gap_stderr: np.ndarray) -> None:
        arrays[f"{path}.mean"] = np.asarray(mean)
        arrays[f"{path}.stderr"] = np.asarray(stderr)
        arrays[f"{path}.gap_stderr"] = gap_stderr
        arrays[f"{path}.skew"] = np.zeros_like(gap_stderr)

    gaps = arrays.pop("._mean_gap_stderr")
    put("._averages['mse']", of_filters("mean_mse"), of_filters("mean_stderr"), gaps)
    totals = [
        np.where(np.isnan(x).all(1), np.nan, np.nansum(x, 1)) for x in of_filters("mse")
    ]
    stderr = np.stack(of_filters("total_stderr"), -1)
    put("._curves['mse']", np.stack(totals, -1), stderr, arrays.pop("._gap_stderr"))
    if (gaps := arrays.pop("._cost_gap_stderr", None)) is not None:
        put(
            "._averages['cost']", of_filters("mean_cost"), of_filters("cost_stderr"), gaps
        )
    if "optimum" in stored.header:
        for field, k in (("._curves", 0), ("._averages", 2)):
            mean, stderr = (arrays.pop(f"._focused[{i}]") for i in (k, k + 1))
            most = stderr[..., None] + stderr[..., None, :]
            put(f"{field}['optimum']", mean, stderr, most)
    if (sides := arrays.get("._sharp.sides")) is not None:
        arrays["._sharp.skew"] = np.zeros_like(sides[:, 0])


def _add_wear(stored: Stored) -> None:
    """A cloud now keeps what resampling has cost it, and an old one begins to count."""
    for owner in stored.owners("Particle"):
        if "['state'].carry[0]" not in stored.arrays or owner not in ("", ".filter"):
            continue
        cov, points = (stored.arrays[f"['state'].carry[{i}]"] for i in range(2))
        wear = [np.arange(len(points), dtype=np.int32)]
        if f"{owner}.regularisation" in stored.arrays:
            wear = [points, np.zeros_like(cov)]
        place = (
            5  # After the covariance, the points, the weights, the seed and the moves.
        )
        for i in reversed(range(place, len(_under("['state'].carry", stored.arrays)))):
            stored.move(f"['state'].carry[{i}]", f"['state'].carry[{i + len(wear)}]")
        for i, array in enumerate(wear, start=place):
            stored.arrays[f"['state'].carry[{i}]"] = array


# The steps that a file of each version needs to become one of the next, in order.
_STEPS: dict[int, list[Callable[[Stored], None]]] = {
    2: [
        _forget_private_classes,
        _forget_digest,
        _add_step_units,
        _add_remainder,
        _add_nis_of_banks,
        _averages_by_metric,
        _add_wear,
    ],
}


def with_clocks(filter: _T, structure: dict[str, str] | None = None) -> _T:
    """The filter, with its networks reading the time unless a file says that they do not.

    In the first release every network read the time. One that was trained then must go on
    reading it, also after it is saved again, so this holds for files of every version.
    """

    def one(path: tuple, node: Any) -> Any:
        is_timeless = f"{jax.tree_util.keystr(path)}.timeless" in (structure or {})
        if isinstance(node, Units) and node.timeless and not is_timeless:
            return eqx.tree_at(lambda units: units.timeless, node, None)
        return node

    return jax.tree.map_with_path(one, filter, is_leaf=lambda x: isinstance(x, Units))


def first_defaults(
    filter: _T, optimizer: "optax.GradientTransformation | None", steps: int | None
) -> tuple[_T, "optax.GradientTransformation"]:
    """What a call of `tune` meant in the first release, whose runs must end as they began."""
    import optax

    rate = optax.cosine_decay_schedule(0.05, steps or 200, alpha=0.02)
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
    return with_clocks(filter), optimizer or adam
