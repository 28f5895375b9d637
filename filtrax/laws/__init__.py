"""Laws: ways to replace a nonlinear function by a linear one under a Gaussian belief.

A law is step one of the two-step filter (Halawani, 1983), and all that tells the
extended, unscented and two-step filters apart. Subclass `AbstractLaw` to write your own.
"""

from ._base import AbstractLaw, Belief, Fit, Target
from ._bellman import Bellman
from ._bilinear import Bilinear
from ._decomposed import Decomposed
from ._learned import Learned
from ._local import ClosedForm, Jacobian, Local

__all__ = [
    "AbstractLaw",
    "Belief",
    "Bellman",
    "Bilinear",
    "ClosedForm",
    "Decomposed",
    "Fit",
    "Jacobian",
    "Learned",
    "Local",
    "Target",
]
