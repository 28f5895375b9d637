"""Noise on readings: densities with independent components.

Each parameter is a number, or an array (m,) with one entry per reading. Only
`Normal(cov=)` can correlate the components.
"""

from ._base import AbstractNoise
from ._custom import Custom
from ._families import Cauchy, Laplace, StudentT
from ._mixtures import Learned, Mixture
from ._normal import Normal

__all__ = [
    "AbstractNoise",
    "Cauchy",
    "Custom",
    "Laplace",
    "Learned",
    "Mixture",
    "Normal",
    "StudentT",
]
