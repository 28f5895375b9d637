"""The settings of a sweep: what `build` is given, and what a table or a file calls it."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

Label = bool | int | float | str | None
Labels = dict[str, Label]
GridLike = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]
_COLUMNS = (
    "filter",
    "mean_mse",
    "stderr",
    "excess",
    "excess_low",
    "excess_high",
    "error",
    "warnings",
)


class GridPoint(NamedTuple):
    values: dict[str, Any]
    labels: Labels


def points_of(grid: GridLike) -> list[GridPoint]:
    """Every combination of a dictionary's lists, the last changing fastest."""
    if isinstance(grid, Mapping):
        names = list(grid)
        rows = list(itertools.product(*(_labelled(k, x) for k, x in grid.items())))
    elif isinstance(grid, Sequence) and all(isinstance(x, Mapping) for x in grid):
        names = list(grid[0]) if grid else []
        if any(set(setting) != set(names) for setting in grid):
            raise ValueError(f"Every setting must have the names of the first, {names}.")
        columns = [_labelled(k, [setting[k] for setting in grid]) for k in names]
        rows = list(zip(*columns, strict=True))
    else:
        raise TypeError(
            'settings must be a dictionary of lists, such as {"noise": [0.1, 1.0]}, or a '
            f"list of dictionaries; got {type(grid).__name__}."
        )
    if not names or not rows:
        raise ValueError(
            "There is no setting to sweep. Give each name at least one value."
        )
    if taken := [name for name in names if name in _COLUMNS]:
        raise ValueError(
            f"A sweep's table has its own column {taken[0]!r}. Rename yours."
        )
    return [
        GridPoint(
            {name: value for name, (value, _) in zip(names, row, strict=True)},
            {name: label for name, (_, label) in zip(names, row, strict=True)},
        )
        for row in rows
    ]


def _labelled(name: str, values: Iterable[Any]) -> list[tuple[Any, Label]]:
    if isinstance(values, Mapping):
        return [(value, _label(label)) for label, value in values.items()]
    is_number = getattr(values, "ndim", None) == 0
    if is_number or isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"The values of {name!r} must be a list, such as [{values!r}].")
    values = [_plain(x) for x in values]
    labels = [_label(x) for x in values]
    # Two lambdas have one name, so they are numbered.
    namesakes: dict[Label, list[int]] = {}
    for value, label in zip(values, labels, strict=True):
        if not isinstance(value, Label | tuple):
            own = namesakes.setdefault(label, [])
            own += [] if id(value) in own else [id(value)]
    return [
        (value, f"{label} {own.index(id(value)) + 1}" if len(own) > 1 else label)
        for value, label in zip(values, labels, strict=True)
        for own in [namesakes.get(label, [])]
    ]


def _plain(value: Any) -> Any:
    """A NumPy number would set the precision of all that is built from it."""
    if isinstance(value, np.generic | np.ndarray | jax.Array) and not value.shape:
        if value.dtype.kind == "f":
            return float(str(np.asarray(value)))  # So that float32's 0.1 is 0.1.
        if value.dtype.kind in "biuU":
            return value.item()
    return value


def _label(value: Any) -> Label:
    value = _plain(value)
    if isinstance(value, Label):
        return value
    text = getattr(value, "__name__", None) or " ".join(str(value).split())
    return re.sub(r" at 0x\w+", "", text)


def as_text(label: Label) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def in_words(labels: Labels) -> str:
    return ", ".join(f"{name} = {as_text(label)}" for name, label in labels.items())


def matching(settings: Sequence[Labels], wanted: Mapping[str, Any]) -> list[int]:
    """The numbers of the settings that have these values, up to rounding."""
    if unknown := [name for name in wanted if name not in settings[0]]:
        raise ValueError(
            f"This sweep has no setting {unknown[0]!r}, only {list(settings[0])}."
        )
    labels = {name: _label(value) for name, value in wanted.items()}
    for form in (lambda x: x, as_text):
        found = [
            k
            for k, setting in enumerate(settings)
            if all(form(setting[name]) == form(x) for name, x in labels.items())
        ]
        if found:
            return found
    raise ValueError(f"This sweep has no setting with {in_words(labels)}.")
