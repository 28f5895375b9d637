"""Field metadata that tells `tune` and `fit` how an array may move."""

import enum


class Constraint(enum.Enum):
    FREE = enum.auto()
    SCALE = enum.auto()  # Each entry keeps its sign, and a zero stays zero.
    COVARIANCE = enum.auto()
    PROBABILITIES = enum.auto()
    FROZEN = enum.auto()  # Knots, units and tables: never trained.


SCALE = {"constraint": Constraint.SCALE}
COVARIANCE = {"constraint": Constraint.COVARIANCE}
PROBABILITIES = {"constraint": Constraint.PROBABILITIES}
FROZEN = {"constraint": Constraint.FROZEN}
