"""The trainable part of a filter, in coordinates that cannot make it invalid.

The coordinates are dimensionless and zero at the start, so one learning rate suits a
variance of 1e7 and a gain of 1e-3.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._checks.arguments import check_type
from .._checks.constraints import Constraint, constraint_at
from .._checks.host import to_device
from .._checks.precision import cast
from .._driver.feedback import Entrant
from .._numerics.factor import Factor
from .._numerics.linalg import safe_sqrt

Coordinates = tuple[Array, ...]
_GENTLY = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class _Pick:
    """Stands for a leaf while `where` looks. Indexing it picks some of its entries."""

    index: int
    entries: np.ndarray

    def __getitem__(self, key: Any) -> "_Pick":
        return _Pick(self.index, self.entries[key])


_E = TypeVar("_E", bound=Entrant)


class Parameters(eqx.Module, Generic[_E]):
    start: _E
    chosen: tuple[tuple[int, Constraint], ...] = eqx.field(static=True)
    masks: tuple[Array | None, ...]  # Of the entries that move, if not all do.

    def __init__(self, filter: _E, where: Callable[[Any], Any], dtype: Any):
        check_type(where, Callable, "where", "a function such as lambda f: f.limiter")
        pairs, structure = jax.tree.flatten_with_path(filter)
        leaves = [leaf for _, leaf in pairs]
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        picks = (
            _Pick(i, np.arange(np.prod(x, dtype=int)).reshape(x))
            for i, x in enumerate(shapes)
        )
        try:
            picked = where(structure.unflatten(picks))
        except Exception as error:
            raise ValueError(
                "where must only pick fields of the filter or their entries, as lambda f: "
                f"f.limiter does. It raised {type(error).__name__}: {error}"
            ) from error
        masks: dict[int, np.ndarray] = {}
        for pick in jax.tree.leaves(picked):
            if isinstance(pick, _Pick):
                masks.setdefault(pick.index, np.zeros(shapes[pick.index], bool)).flat[
                    pick.entries
                ] = True
        chosen = []
        for i in sorted(masks):
            constraint = constraint_at(filter, pairs[i][0])
            is_float = eqx.is_inexact_array(leaves[i]) or isinstance(leaves[i], float)
            if is_float and constraint is not Constraint.FROZEN:
                leaves[i] = to_device(leaves[i], dtype)
                chosen.append((i, constraint))
        if not chosen:
            raise ValueError(
                "where picks nothing that can be trained. Pick a part that holds arrays, "
                "such as a Spline, a noise or a Learned law. A plain function hides its "
                "numbers: write it as an equinox module."
            )
        self.start = cast(structure.unflatten(leaves), dtype)
        self.chosen = tuple(chosen)
        self.masks = tuple(
            None if masks[i].all() else to_device(masks[i]) for i, _ in chosen
        )

    @property
    def origin(self) -> Coordinates:
        return tuple(
            to_device(np.zeros(x.shape, x.dtype)) for x in self.picked(self.start)
        )

    def picked(self, filter: _E) -> Coordinates:
        """The chosen arrays of a filter like the start."""
        leaves = jax.tree.leaves(filter)
        return tuple(leaves[i] for i, _ in self.chosen)

    def replaced(self, arrays: Coordinates) -> _E:
        """The start, with these in place of its chosen arrays."""
        leaves, structure = jax.tree.flatten(self.start)
        for (i, _), array in zip(self.chosen, arrays, strict=True):
            leaves[i] = array
        return structure.unflatten(leaves)

    def at(self, coordinates: Coordinates) -> _E:
        parts = zip(
            self.picked(self.start), coordinates, self.chosen, self.masks, strict=True
        )
        return self.replaced(
            tuple(_moved(x, theta, kind, mask) for x, theta, (_, kind), mask in parts)
        )

    def split(self, flat: Array | np.ndarray) -> Coordinates:
        """One long vector, as arrays in the shapes of those chosen."""
        arrays = self.picked(self.start)
        ends = np.cumsum([x.size for x in arrays])
        return tuple(
            flat[end - x.size : end].reshape(x.shape).astype(x.dtype)
            for x, end in zip(arrays, ends, strict=True)
        )  # type: ignore[return-value]

    def diagonals(self) -> Int[np.ndarray, " size"]:
        """For a coordinate below a whole covariance's diagonal, that of its row, or else -1."""
        found = []
        first = 0
        parts = zip(self.picked(self.start), self.chosen, self.masks, strict=True)
        for x, (_, kind), mask in parts:
            own = np.full(x.shape, -1)
            if kind is Constraint.COVARIANCE and x.ndim >= 2 and mask is None:
                numbers = first + np.arange(x.size).reshape(x.shape)
                rows = np.diagonal(numbers, 0, -2, -1)[..., None]
                own = np.where(np.tri(x.shape[-1], k=-1, dtype=bool), rows, -1)
            found.append(own.ravel())
            first += x.size
        return np.concatenate(found)

    def centred(self, coordinates: Coordinates) -> "Parameters":
        """With their origin, and their units, at this point."""
        return eqx.tree_at(lambda self: self.start, self, self.at(coordinates))

    def moving(self) -> tuple[np.ndarray, ...]:
        """Of each chosen array, which entries were picked."""
        return tuple(
            np.ones(x.shape, bool) if mask is None else np.asarray(mask)
            for x, mask in zip(self.picked(self.start), self.masks, strict=True)
        )

    def zeros(self) -> Coordinates:
        """The coordinates at which each free entry is zero. The others' are left at 0."""
        parts = zip(self.picked(self.start), self.chosen, self.moving(), strict=True)
        picked = (
            np.where(moves & (kind is Constraint.FREE), x, 0)
            for x, (_, kind), moves in parts
        )
        return tuple(-x / (np.abs(x).max(initial=0) or 1) for x in picked)  # type: ignore


def is_logarithmic(
    array: Array | np.ndarray, kind: Constraint
) -> Bool[np.ndarray, " size"]:
    """Which of an array's coordinates move it by a factor."""
    if kind is Constraint.COVARIANCE and array.ndim >= 2:
        return np.broadcast_to(np.eye(array.shape[-1], dtype=bool), array.shape).ravel()
    return np.full(array.size, kind not in (Constraint.FREE, Constraint.STANDARD))


def _moved(
    start: Array, theta: Array, constraint: Constraint, mask: Array | None
) -> Array:
    theta = theta if mask is None else jnp.where(mask, theta, 0)
    if constraint in (Constraint.FREE, Constraint.STANDARD):
        size = jnp.max(
            jnp.abs(start if mask is None else jnp.where(mask, start, 0)), initial=0
        )
        return (
            start
            + jnp.where((size > 0) & (constraint is Constraint.FREE), size, 1) * theta
        )
    finite = jnp.where(jnp.isinf(start), 0, start)  # What nothing is known of stays so.
    if constraint is Constraint.COVARIANCE and start.ndim >= 2:
        move = _whole_covariance if mask is None else _entries_of_covariance
        moved = jnp.vectorize(move, signature="(n,n),(n,n)->(n,n)")(finite, theta)
    else:
        moved = finite * jnp.exp(
            theta * (_GENTLY if constraint is Constraint.GENTLE_SCALE else 1)
        )
    if constraint is Constraint.CHANCE:
        moved = moved / (moved + 1 - start)
    if constraint is Constraint.PROBABILITIES:
        moved = moved / moved.sum(axis=-1, keepdims=True)
    return jnp.where(jnp.isinf(start), start, moved)


def _whole_covariance(start: Array, theta: Array) -> Array:
    factor = Factor.of(start)
    mix = jnp.tril(theta, -1) + jnp.diag(jnp.exp(jnp.diag(theta) / 2))
    root = (factor.columns * safe_sqrt(factor.weights)[None]) @ mix
    return Factor(root, jnp.ones_like(factor.weights)).matrix


def _entries_of_covariance(start: Array, theta: Array) -> Array:
    """The others stay put, so a step can leave the valid matrices. The run then fails."""
    sigmas = safe_sqrt(jnp.diag(start))
    shifted = start + (theta + theta.T) * jnp.outer(sigmas, sigmas)
    moved = jnp.where(jnp.eye(len(start), dtype=bool), start * jnp.exp(theta), shifted)
    valid = jnp.abs(Factor.nearest(moved).matrix - moved) <= 1e-4 * safe_sqrt(
        jnp.outer(jnp.diag(moved), jnp.diag(moved))
    )
    return jnp.where(jnp.all(valid), moved, jnp.nan)
