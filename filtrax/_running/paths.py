"""One step of one simulated path."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.model import Model
from .._model.times import Step
from .._numerics.random import Stream


class Simulator(NamedTuple):
    """A prepared model and a seed. Path i is the same wherever it is drawn."""

    model: Model
    seed: Array

    def first(self, path: Array) -> Float[Array, " n"]:
        return self.model.draw_start(Stream(self.seed, path, jnp.zeros_like(path)))

    def move(self, x: Float[Array, " n"], path: Array, step: Step) -> Float[Array, " n"]:
        moved = self.model.motion.sample(x, step, Stream(self.seed, path, step.index))
        return jnp.where(step.dt != 0, moved, x)

    def read(self, x: Float[Array, " n"], path: Array, step: Step) -> Float[Array, " m"]:
        """The row that a user would record."""
        used = self.model.motion.words(x, step)
        return self.model.sensor.simulate(
            x, step, Stream(self.seed, path, step.index), used
        )
