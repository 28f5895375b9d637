"""Field markers that tell `tune` and `fit` how an array may move."""

import enum
from typing import Any

import equinox as eqx


class Constraint(enum.Enum):
    FREE = enum.auto()
    SCALE = enum.auto()  # Each entry keeps its sign, and a zero stays zero.
    COVARIANCE = enum.auto()
    PROBABILITIES = enum.auto()
    FROZEN = enum.auto()  # Knots, units and tables: never trained.


def constrained(constraint: Constraint, **options: Any) -> Any:
    return eqx.field(metadata={Constraint: constraint}, **options)
