"""One step of one simulated path."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.derivatives import refusing_derivatives
from .._engine import select
from .._model.model import Model
from .._model.sensors.base import Record
from .._model.signals.motion import Draw
from .._model.times import Step
from .._numerics.random import Stream


class Simulator(NamedTuple):
    """A prepared model and a seed. Path i is the same wherever it is drawn."""

    model: Model
    seed: Array

    def first(self, path: Array) -> Draw:
        return self.model.draw_first(Stream(self.seed, path, jnp.zeros_like(path)))

    def move(
        self, x: Float[Array, " n"], mode: Array | None, path: Array, step: Step
    ) -> Draw:
        drawn = self.model.motion.draw(x, mode, step, Stream(self.seed, path, step.index))
        certain = None if drawn.log_chance is None else jnp.zeros((), x.dtype)
        return select(step.dt != 0, drawn, Draw(x, mode, certain))

    def move_and_dropped(
        self, x: Float[Array, " n"], path: Array, step: Step
    ) -> tuple[Float[Array, " n"], Float[Array, " n"] | None]:
        """A Gaussian `move`, and what rounding dropped from it, if that is known."""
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
        "The chance of a miss, a false alarm, a jump, a mode or a part of the prior depends "
        "on what is being differentiated, so a gradient through single paths would miss "
        "part of the answer. Differentiate monte_carlo's mean_mse or mean_cost, or use "
        "tune: they allow for it.",
    )
