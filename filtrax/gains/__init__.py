"""Gains for `GainFilter`: matrices K of shape (n, m), fixed, derived or trainable."""

from ._base import AbstractGain
from ._kalman_bucy import kalman_bucy
from ._riccati import Bounding, PathDependent
from ._tunable import Learned, Scheduled, Table

__all__ = [
    "AbstractGain",
    "Bounding",
    "Learned",
    "PathDependent",
    "Scheduled",
    "Table",
    "kalman_bucy",
]
