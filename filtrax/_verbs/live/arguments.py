"""The reading and the input of one live step, from whatever form they were given in."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._data.arrays import NumbersLike, as_numbers, as_rows
from ..._data.labels import index_of
from ..._driver.columns import Columns, check_labels

ReadingLike = NumbersLike | Mapping[str, NumbersLike]


class PartialRow(NamedTuple):
    """A row for which only some sensors were asked."""

    y: Float[np.ndarray, " m"]
    looks: Bool[np.ndarray, " m"]


def by_name(named: Mapping[str, NumbersLike], columns: Columns) -> PartialRow:
    """A sensor that is left out, or has `None`, was not asked."""
    if not columns.named:
        raise TypeError(
            "Readings by name need a model whose sensor is fx.Sensors(name=...). Pass this "
            f"model's row as an array of shape ({columns.readings},)."
        )
    if unknown := [name for name in named if name not in columns.named]:
        raise ValueError(
            f"There is no sensor {unknown[0]!r}, only {list(columns.named)}."
        )
    pieces = []
    looks = np.zeros(columns.readings, bool)
    for name, place in columns.named.items():
        size = place.stop - place.start
        if named.get(name) is None:
            if name in columns.increments:
                raise ValueError(
                    f"The increment of {name!r} covers the step from the last row, so every "
                    "row needs one. Pass NaN if that of this step is lost."
                )
            pieces.append(np.full(size, np.nan))
            continue
        y = as_numbers(named[name], name)
        if isinstance(y, np.ndarray) and not y.ndim and np.isnan(y):
            y = np.full(size, np.nan)
        if y.size != size:
            raise ValueError(f"{name!r} has {size} readings; got shape {y.shape}.")
        pieces.append(y.reshape(size))
        looks[place] = True
    xp = np if all(isinstance(y, np.ndarray) for y in pieces) else jnp
    return PartialRow(xp.concatenate(pieces), looks)  # type: ignore[arg-type]


def as_reading(
    y: ReadingLike | PartialRow, gaps: Float[np.ndarray, " m"], columns: Columns
) -> tuple[Float[np.ndarray, " m"], bool | Bool[np.ndarray, " m"]]:
    """The row, and which sensors were asked."""
    if y is None:
        return gaps, False
    if isinstance(y, Mapping):
        y = by_name(y, columns)
    if isinstance(y, PartialRow):
        return np.asarray(y.y), y.looks
    if (labels := index_of(y)) is not None:
        check_labels(labels.tolist(), columns)
    y = np.asarray(as_numbers(y, "y"))
    if not y.ndim and np.isnan(y):
        return gaps, True
    rows = as_rows(np.atleast_1d(y)[None], "y", 1, len(gaps), gaps.dtype)
    return np.asarray(rows)[0], True


def as_input(u: NumbersLike, like: np.ndarray | None) -> np.ndarray:
    if u is None or like is None:
        raise ValueError("Give the input u at every step, or at none.")
    u = np.asarray(as_numbers(u, "u"))
    if u.shape != like.shape:
        raise ValueError(
            f"u must keep the shape {like.shape} of the first step; got {u.shape}."
        )
    if u.dtype.kind == "f":
        return u
    fitted = u.astype(like.dtype)
    if like.dtype.kind != "f" and (fitted != u).any():
        raise ValueError(
            f"u holds integers too large for {like.dtype}, the type of the first input. "
            "Subtract an origin, or give the first input as a float or a wider integer."
        )
    return fitted
