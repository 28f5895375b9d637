"""`save` and `load`."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from .._checks.arguments import check_type
from .._ensemble.scores import Performance
from .._ensemble.study import Study
from .._filters.base import AbstractFilter
from .._model.units import with_clocks
from . import archive
from .trees import arrays_of, describe, restore


def save(
    path: str | os.PathLike[str],
    item: AbstractFilter | Study,
    *,
    overwrite: bool = False,
) -> None:
    """Write a filter or a study, with its arrays of any shape, to one file.

    The write is atomic and uses no pickle. Functions are not stored, so a filter is
    loaded into a template.

    Args:
        path: The file. `.npz` is a fitting suffix.
        item: A filter, such as `tuned.filter`, or a `Study`.
        overwrite: Whether an existing file may be replaced.
    """
    check_type(path, str | os.PathLike, "The first argument", "a path")
    check_type(item, AbstractFilter | Study, "item", "a Study or a filter (tuned.filter)")
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another name, or pass overwrite=True."
        )
    if isinstance(item, Study):
        names = ("paths", "reference", "names", "bound_names")
        header = {name: getattr(item, name) for name in names}
        archive.write(path, "study", header, arrays_of(item))
    else:
        archive.write(path, "filter", {"structure": describe(item)}, arrays_of(item))


def load(path: str | os.PathLike[str], like: AbstractFilter | None = None) -> Any:
    """Read what `save` wrote, with every array in its saved shape and precision.

    Args:
        path: The file.
        like: For a filter: one built in the same way, such as the filter before tuning.
            It supplies the functions, and the file supplies every array.
    """
    path = Path(path)
    header, arrays = archive.read(path)
    kind = header["kind"]
    if kind == "filter" and like is None:
        raise ValueError(
            f"{path} holds a filter. Pass like=, a filter built in the same way, to "
            "supply its functions."
        )
    if kind != ("study" if like is None else "filter"):
        advice = (
            "Pass it to tune as checkpoint=." if kind == "checkpoint" else "Drop like=."
        )
        raise ValueError(f"{path} holds a {kind}. {advice}")
    try:
        if like is None:
            return _study(header, {k: jnp.asarray(v) for k, v in arrays.items()})
        like = with_clocks(
            like, lambda path: f"{path}.timeless" not in header["structure"]
        )
        return restore(like, header["structure"], arrays, path)
    except KeyError as error:
        raise archive.damaged(path) from error


def _study(header: dict[str, Any], arrays: dict[str, Any]) -> Study:
    def performance(i: int) -> Performance:
        keys = {
            f.name: f"._performances[{i}].{f.name}"
            for f in dataclasses.fields(Performance)
        }
        return Performance(
            **{k: arrays.get(v) if "nees" in k else arrays[v] for k, v in keys.items()}  # type: ignore
        )

    bounds = range(len(header["bound_names"]))
    return Study(
        ts=arrays[".ts"],
        paths=header["paths"],
        reference=header["reference"],
        names=tuple(header["names"]),
        bound_names=tuple(header["bound_names"]),
        _performances=tuple(map(performance, range(len(header["names"])))),
        _gap_stderr=arrays["._gap_stderr"],
        _mean_gap_stderr=arrays["._mean_gap_stderr"],
        _bounds=tuple(
            (arrays[f"._bounds[{i}][0]"], arrays[f"._bounds[{i}][1]"]) for i in bounds
        ),
    )
