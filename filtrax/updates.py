"""Updates: ways for a Gaussian belief to take in a row's readings.

A `GaussianFilter` is a law and an update. Subclass `AbstractUpdate` to write your own.
"""

from ._filters.gaussian.updates.base import (
    AbstractUpdate,
    Change,
    LinearReading,
    Prediction,
)
from ._filters.gaussian.updates.kalman import KalmanUpdate
from ._filters.gaussian.updates.matching import MomentMatching

__all__ = [
    "AbstractUpdate",
    "Change",
    "KalmanUpdate",
    "LinearReading",
    "MomentMatching",
    "Prediction",
]
