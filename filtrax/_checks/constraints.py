"""Field metadata that tells `tune` and `fit` how an array may move."""

import enum


class Constraint(enum.Enum):
    FREE = enum.auto()
    STANDARD = enum.auto()  # Free, and already in units that are near one.
    SCALE = enum.auto()  # Each entry keeps its sign, and a zero stays zero.
    GENTLE_SCALE = enum.auto()  # The same, for a factor that acts again at every step.
    COVARIANCE = enum.auto()
    PROBABILITIES = enum.auto()
    FROZEN = enum.auto()  # Knots, units and tables: never trained.


STANDARD = {"constraint": Constraint.STANDARD}
SCALE = {"constraint": Constraint.SCALE}
GENTLE_SCALE = {"constraint": Constraint.GENTLE_SCALE}
COVARIANCE = {"constraint": Constraint.COVARIANCE}
PROBABILITIES = {"constraint": Constraint.PROBABILITIES}
FROZEN = {"constraint": Constraint.FROZEN}
