"""Ready signals and sensors, which `Signals` and `Sensors` join by the names of states.

Each is an ordinary signal or sensor. Its arguments are its attributes, so
`where=lambda f: f.model.signal["bias"].tau` lets `fit` or `tune` move one of them.
"""

from ._counts import Counts
from ._geometry import Bearing, Range, RangeBearing, RangeRate
from ._kinematics import (
    ConstantAcceleration,
    ConstantVelocity,
    GaussMarkov,
    RandomWalk,
    Singer,
)
from ._series import ARMA, Season, Trend
from ._strapdown import Strapdown
from ._turns import CoordinatedTurn, Unicycle

__all__ = [
    "ARMA",
    "Bearing",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "Counts",
    "GaussMarkov",
    "RandomWalk",
    "Range",
    "RangeBearing",
    "RangeRate",
    "Season",
    "Singer",
    "Strapdown",
    "Trend",
    "Unicycle",
]
