"""One step of one simulated path."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.derivatives import refusing_derivatives
from .._model.model import Model
from .._model.sensors.base import Record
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

    def move_and_dropped(
        self, x: Float[Array, " n"], path: Array, step: Step
    ) -> tuple[Float[Array, " n"], Float[Array, " n"] | None]:
        """`move`, and what rounding dropped from it, if that is known."""
        stream = Stream(self.seed, path, step.index)
        moved, dropped = self.model.motion.sample_and_dropped(x, step, stream)
        moves = step.dt != 0
        dropped = None if dropped is None else jnp.where(moves, dropped, 0)
        return jnp.where(moves, moved, x), dropped

    def record(self, x: Float[Array, " n"], path: Array, step: Step) -> Record:
        used = self.model.motion.words(x, step)
        return self.model.sensor.simulate_record(
            x, step, Stream(self.seed, path, step.index), used
        )

    def read(self, x: Float[Array, " n"], path: Array, step: Step) -> Float[Array, " m"]:
        """The row that a user would record."""
        record = self.record(x, path, step)
        return without_odds(record.row, record.log_chance)


def without_odds(row: Float[Array, " m"], odds: Array | None) -> Float[Array, " m"]:
    """The row, unless a gradient is asked for that its chances take part in."""
    if odds is None:
        return row
    return refusing_derivatives(
        row,
        odds,
        "The chance of a miss or a false alarm depends on what is being differentiated, so "
        "a gradient through single paths would miss part of the answer. Differentiate "
        "monte_carlo's mean_mse or mean_cost, or use tune: they allow for it.",
    )
