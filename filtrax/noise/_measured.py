"""A noise as a limiter sees it: centred, with its integrals taken outside the time loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ._base import AbstractNoise


class Measures(NamedTuple):
    width: Array
    fisher_information: Array


class Measured(AbstractNoise):
    source: AbstractNoise
    measures: Measures

    def __init__(self, noise: AbstractNoise, measures: Measures | None = None):
        self.source = noise.marginal().prepared()
        self.measures = measures or Measures(
            self.source.width, self.source.fisher_information
        )

    def _uncentred(self, z: ArrayLike) -> Array:
        if self.source.mean is None:
            return jnp.asarray(z)
        return jnp.asarray(z) + self.source.mean

    @property
    def width(self) -> Array:
        return self.measures.width

    @property
    def fisher_information(self) -> Array:
        return self.measures.fisher_information

    @property
    def variance(self) -> Array:
        return self.source.variance

    def log_prob(self, z: ArrayLike) -> Array:
        return self.source.log_prob(self._uncentred(z))

    def score(self, z: ArrayLike) -> Array:
        return self.source.score(self._uncentred(z))

    def from_uniform(self, u: Array) -> Array:
        return self.source.from_uniform(u) - self._uncentred(0.0)

    def finest(self) -> Array:
        return self.source.finest()
