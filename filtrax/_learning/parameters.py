"""The trainable part of a filter, in coordinates that cannot make it invalid.

The coordinates are dimensionless and zero at the start, so one learning rate suits a
variance of 1e7 and a gain of 1e-3.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks.arguments import check_type
from .._checks.constraints import Constraint
from .._checks.precision import cast
from .._filters.base import AbstractFilter
from .._numerics.factor import Factor
from .._numerics.linalg import safe_sqrt, symmetrise

Coordinates = tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class _Position:
    index: int


class Parameters(eqx.Module):
    start: AbstractFilter
    chosen: tuple[tuple[int, Constraint], ...] = eqx.field(static=True)

    def __init__(self, filter: AbstractFilter, where: Callable[[Any], Any], dtype: Any):
        check_type(where, Callable, "where", "a function such as lambda f: f.limiter")
        pairs, structure = jax.tree.flatten_with_path(filter)
        leaves = [leaf for _, leaf in pairs]
        try:
            picked = where(structure.unflatten(map(_Position, range(len(leaves)))))
        except Exception as error:
            raise ValueError(
                "where must only pick fields of the filter, as lambda f: f.limiter does. "
                f"It raised {type(error).__name__}: {error}"
            ) from error
        chosen = []
        for i in sorted(
            {x.index for x in jax.tree.leaves(picked) if isinstance(x, _Position)}
        ):
            constraint = _constraint(filter, pairs[i][0])
            is_float = eqx.is_inexact_array(leaves[i]) or isinstance(leaves[i], float)
            if is_float and constraint is not Constraint.FROZEN:
                leaves[i] = jnp.asarray(leaves[i], dtype)
                chosen.append((i, constraint))
        if not chosen:
            raise ValueError(
                "where picks nothing that can be trained. Pick a part that holds arrays, "
                "such as a Spline, a noise or a Learned law. A plain function hides its "
                "numbers: write it as an equinox module."
            )
        self.start, self.chosen = (
            cast(structure.unflatten(leaves), dtype),
            tuple(chosen),
        )

    @property
    def origin(self) -> Coordinates:
        leaves = jax.tree.leaves(self.start)
        return tuple(jnp.zeros_like(leaves[i]) for i, _ in self.chosen)

    def at(self, coordinates: Coordinates) -> AbstractFilter:
        leaves, structure = jax.tree.flatten(self.start)
        for (i, constraint), theta in zip(self.chosen, coordinates, strict=True):
            leaves[i] = _moved(leaves[i], theta, constraint)
        return structure.unflatten(leaves)


def _constraint(node: Any, path: tuple[Any, ...]) -> Constraint:
    """That of the field which holds the leaf, unless a field above it is frozen."""
    found = Constraint.FREE
    for key in path:
        found = Constraint.FREE
        if dataclasses.is_dataclass(node) and isinstance(key, jax.tree_util.GetAttrKey):
            fields = {field.name: field for field in dataclasses.fields(node)}
            found = fields[key.name].metadata.get("constraint", found)
        if found is Constraint.FROZEN:
            break
        children = jax.tree.leaves_with_path(
            node, is_leaf=lambda x, top=node: x is not top
        )
        node = next(child for (*_, last), child in children if last == key)
    return found


def _moved(start: Array, theta: Array, constraint: Constraint) -> Array:
    if constraint is Constraint.FREE:
        size = jnp.max(jnp.abs(start), initial=0)
        return start + jnp.where(size > 0, size, 1) * theta
    if constraint is Constraint.COVARIANCE and start.ndim == 2:
        factor = Factor.of(start)
        root = factor.columns * safe_sqrt(factor.weights)[None]
        mix = jnp.tril(theta, -1) + jnp.diag(jnp.exp(jnp.diag(theta) / 2))
        return symmetrise(root @ mix @ (root @ mix).T)
    scaled = start * jnp.exp(theta)
    return scaled / scaled.sum() if constraint is Constraint.PROBABILITIES else scaled
