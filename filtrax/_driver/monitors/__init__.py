"""The monitors that watch every row of every filter."""

from .base import AbstractMonitor
from .blindness import BlindnessMonitor
from .rounding import RoundingMonitor
from .spacing import SpacingMonitor

# A stored live filter holds their memories in this order, so a new one goes last.
MONITORS: tuple[AbstractMonitor, ...] = (
    RoundingMonitor(),
    SpacingMonitor(),
    BlindnessMonitor(),
)
