"""Metrics: what `monte_carlo` measures and `tune` lowers, row by row."""

from ._base import AbstractMetric, Snapshot
from ._standard import Cost, Loss, SquaredError

__all__ = ["AbstractMetric", "Cost", "Loss", "Snapshot", "SquaredError"]
