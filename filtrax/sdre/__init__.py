"""Around `StateDependentRiccati`: its factorisations and its region of stability."""

from .._filters.sdre.factorisation import (
    AbstractFactorisation,
    Factorisation,
    LearnedFactorisation,
)
from ._region import Region, region_of_stability

__all__ = [
    "AbstractFactorisation",
    "Factorisation",
    "LearnedFactorisation",
    "Region",
    "region_of_stability",
]
