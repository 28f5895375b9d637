"""Reports on whether a problem meets the conditions of the papers' theorems.

A condition at infinity cannot be proved on a finite horizon. For those, a report gives
the values and their trend, and says no more than that.
"""

from ._asymptotic import asymptotic_optimality
from ._convergence import convergence
from ._limiter import limiter
from ._report import Condition, Report

__all__ = ["Condition", "Report", "asymptotic_optimality", "convergence", "limiter"]
