"""One step of one simulated path."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.model import Model
from .._model.times import Step
from .._numerics.angles import wrap
from .._numerics.linalg import safe_sqrt
from .._numerics.random import Stream


class Simulator(NamedTuple):
    """A prepared model and a seed. Path i is the same wherever it is drawn."""

    model: Model
    seed: Array

    def first(self, path: Array) -> Float[Array, " n"]:
        x = self.model.prior._draw(Stream(self.seed, path, jnp.zeros_like(path)))
        return wrap(x, self.model.angles)

    def move(self, x: Float[Array, " n"], path: Array, step: Step) -> Float[Array, " n"]:
        moved = self.model._motion.sample(x, step, Stream(self.seed, path, step.index))
        return jnp.where(step.dt != 0, wrap(moved, self.model.angles), x)

    def read(self, x: Float[Array, " n"], path: Array, step: Step) -> Float[Array, " m"]:
        """The row that a user would record."""
        model, sensor, m = self.model, self.model.sensor, len(step.seen)
        # The sensor's numbers follow the signal's, so a scalar model needs one call.
        uniforms = Stream(self.seed, path, step.index).uniform(
            sensor.noise._uniforms * m, x.dtype, start=model._motion.words(x, step)
        )
        noise = sensor.noise._from_uniform(uniforms.reshape(-1, m))
        noise = noise * sensor._scale_at(step.t, step.u)
        exposure = sensor._exposure(step)
        row = model.read(x, step) * exposure + noise * safe_sqrt(exposure)
        return wrap(row, sensor.angles)
