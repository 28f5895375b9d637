"""The reach of Student's 95% interval.

Every table of a study prints one, and importing SciPy for it would take longer than many a
study. With t = √ν tan θ, the density of θ is proportional to cos(θ)^(ν - 1), which is smooth
for a whole ν. So Gauss's rule integrates it to rounding, and Newton's method inverts that.
"""

import functools
import math

import numpy as np

_NODES = 40
_NEWTON_STEPS = 12
_NEGLIGIBLE_BEYOND = 9  # Times 1/√ν, in θ.


@functools.lru_cache(maxsize=64)
def student_95(freedoms: int) -> float:
    """The t for which |T| < t has the chance 0.95, with ν = `freedoms` of at least 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)

    def density(angle: np.ndarray | float) -> np.ndarray:
        return np.exp((freedoms - 1) * np.log1p(-2 * np.sin(angle / 2) ** 2))

    def mass_below(angle: float) -> float:
        return angle / 2 * float(weights @ density(angle * (nodes + 1) / 2))

    whole = mass_below(min(math.pi / 2, _NEGLIGIBLE_BEYOND / math.sqrt(freedoms)))
    angle = 0.0  # The mass is concave, so the steps rise to the root and never pass it.
    for _ in range(_NEWTON_STEPS):
        angle += (0.95 * whole - mass_below(angle)) / float(density(angle))
    return math.sqrt(freedoms) * math.tan(angle)
