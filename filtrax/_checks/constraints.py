"""Field metadata that tells `tune` and `fit` how an array may move."""

import dataclasses
import enum
from typing import Any, TypeVar

import jax
import jax.core
from jax.tree_util import KeyPath
from jaxtyping import PyTree

_T = TypeVar("_T")


class Constraint(enum.Enum):
    FREE = enum.auto()
    STANDARD = enum.auto()  # Free, and already in units that are near one.
    SCALE = enum.auto()  # Each entry keeps its sign, and a zero stays zero.
    GENTLE_SCALE = enum.auto()  # The same, for a factor that acts again at every step.
    COVARIANCE = enum.auto()
    PROBABILITIES = enum.auto()
    CHANCE = enum.auto()  # Each entry stays between 0 and 1.
    FROZEN = enum.auto()  # Knots, units and tables: never trained.


STANDARD = {"constraint": Constraint.STANDARD}
SCALE = {"constraint": Constraint.SCALE}
GENTLE_SCALE = {"constraint": Constraint.GENTLE_SCALE}
COVARIANCE = {"constraint": Constraint.COVARIANCE}
PROBABILITIES = {"constraint": Constraint.PROBABILITIES}
CHANCE = {"constraint": Constraint.CHANCE}
FROZEN = {"constraint": Constraint.FROZEN}


def constraint_at(node: PyTree, path: KeyPath) -> Constraint:
    """That of the field which holds the leaf, unless a field above it is frozen."""
    found = Constraint.FREE
    for key in path:
        found = Constraint.FREE
        if dataclasses.is_dataclass(node) and isinstance(key, jax.tree_util.GetAttrKey):
            fields = {field.name: field for field in dataclasses.fields(node)}
            found = fields[key.name].metadata.get("constraint", found)
        if found is Constraint.FROZEN:
            break
        # One level down, by JAX's own keys, so that any kind of container will do.
        children = jax.tree.leaves_with_path(
            node, is_leaf=lambda x, top=node: x is not top
        )
        node = next(child for (*_, last), child in children if last == key)
    return found


def without_frozen_gradients(tree: _T) -> _T:
    """So that a user's own training loop leaves alone what `tune` does."""

    def held(path: KeyPath, leaf: Any) -> Any:
        is_traced = isinstance(leaf, jax.core.Tracer)
        if is_traced and constraint_at(tree, path) is Constraint.FROZEN:
            return jax.lax.stop_gradient(leaf)
        return leaf

    return jax.tree.map_with_path(held, tree)
