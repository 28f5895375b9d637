"""How small a filter's mean-square error can be, and how large it is sure not to be."""

from .._optimum.optimal import optimal
from .._study.bracket import Bracket, Gap
from ._cone import ConeBounds, cone, estimate_cone, gain
from ._information import information
from ._simulated import bobrovsky_zakai, limiting_kalman
from ._tighten import tighten_cone

__all__ = [
    "Bracket",
    "ConeBounds",
    "Gap",
    "bobrovsky_zakai",
    "cone",
    "estimate_cone",
    "gain",
    "information",
    "limiting_kalman",
    "optimal",
    "tighten_cone",
]
