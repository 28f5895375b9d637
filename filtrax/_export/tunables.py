"""The parameters that exported C keeps in a struct, and their names there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._driver.feedback import Entrant
from .._learning.parameters import Parameters
from .names import member_names


class Tunable(NamedTuple):
    name: str
    about: str
    value: np.ndarray  # The whole array, or in order those entries that were picked.


def tunables_of(parameters: Parameters) -> list[Tunable]:
    paths = [path for path, _ in jax.tree.leaves_with_path(parameters.start)]
    chosen = [paths[leaf] for leaf, _ in parameters.chosen]
    if any(".prior." in jax.tree_util.keystr(path) for path in chosen):
        raise ValueError(
            "tunable picks a prior, which no step reads. Leave it out, and start from "
            "another mean and covariance with the exported set function."
        )
    names = member_names(_shortest_name(path, chosen) for path in chosen)
    arrays = parameters.picked(parameters.start)
    found = []
    for name, path, array, mask in zip(
        names, chosen, arrays, parameters.masks, strict=True
    ):
        about = f"filter{jax.tree_util.keystr(path)}"
        value = np.asarray(array)
        if mask is not None:
            about += f", at {np.argwhere(mask).tolist()}"
            value = value[np.asarray(mask)]
        elif value.ndim > 1:
            about += f", of shape {value.shape}, row by row"
        found.append(Tunable(name, f"{about}.", value))
    return found


def with_values(
    parameters: Parameters,
    places: tuple[tuple[int, ...] | None, ...],
    values: list[Array],
) -> Entrant:
    """The filter, with each of the `values` whole, or at its flat `places`."""
    arrays = []
    for array, at, value in zip(
        parameters.picked(parameters.start), places, values, strict=True
    ):
        if at is not None:
            value = jnp.ravel(array).at[np.array(at)].set(value).reshape(array.shape)
        arrays.append(value)
    return parameters.replaced(tuple(arrays))


def _shortest_name(path: tuple, others: list[tuple]) -> str:
    """As few of the path's last parts as tell it from the others, beginning with a word."""
    for count in range(1, len(path) + 1):
        end = path[-count:]
        is_unique = sum(other[-count:] == end for other in others) == 1
        if is_unique and not isinstance(end[0], jax.tree_util.SequenceKey):
            return jax.tree_util.keystr(end)
    return jax.tree_util.keystr(path)
