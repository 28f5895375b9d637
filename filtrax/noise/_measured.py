"""A noise whose integrals are taken once, outside the time loop."""

from jaxtyping import Array, ArrayLike

from ._base import AbstractNoise


class Measured(AbstractNoise):
    """The marginal densities of a noise, as a limiter sees them at every step."""

    source: AbstractNoise
    _width: Array
    _information: Array

    def __init__(self, noise: AbstractNoise):
        self.source = noise._marginal()
        self._width = self.source.width
        self._information = self.source.fisher_information

    @property
    def width(self) -> Array:
        return self._width

    @property
    def fisher_information(self) -> Array:
        return self._information

    @property
    def variance(self) -> Array:
        return self.source.variance

    def log_prob(self, z: ArrayLike) -> Array:
        return self.source.log_prob(z)

    def score(self, z: ArrayLike) -> Array:
        return self.source.score(z)

    def _from_uniform(self, u: Array) -> Array:
        return self.source._from_uniform(u)

    def _finest(self) -> Array:
        return self.source._finest()
