"""Warn when a `Discrete` signal without a period takes a whole step to a row that is close.

That happens when a second sensor, on a clock of its own, puts its rows between the usual
ones. The usual step is found by a running vote, so a live filter can know it too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._checks.errors import Caution, Cautions
from ..._engine import select
from ..._filters.base import AbstractFilter, State
from ..._model.discretisation import moves_by_rows
from ..._model.times import Step
from .base import AbstractMonitor, Stepped

CLOSE_ROWS = Caution(
    20,
    "some rows are much closer than the usual step, and a Discrete signal takes a whole "
    "step to each. Say how long a step is with Discrete(..., period=), or use an SDE.",
)
_ALIKE = 0.03  # Steps that differ by less than this share count as equal.
_CLOSE = 0.6  # Of the usual step.
_ELECTED = 3.5  # Votes. Steps of random lengths hardly ever get so many.
_MOST_VOTES = 8.0


class _Spacing(NamedTuple):
    usual: Float[Array, ""]
    votes: Float[Array, ""]  # For that length.
    shortest: Float[Array, ""]  # Since the last warning, or 0.


class SpacingMonitor(AbstractMonitor):
    def init(self, filter: AbstractFilter, state: State) -> _Spacing | None:
        zero = jnp.zeros((), state.mean.dtype)
        return _Spacing(zero, zero, zero) if moves_by_rows(filter.model) else None

    def check(
        self, memory: _Spacing | None, row: Stepped
    ) -> tuple[_Spacing | None, Cautions]:
        if memory is None:
            return None, {}
        dt = jax.lax.stop_gradient(row.step.dt)
        is_alike = jnp.abs(dt - memory.usual) <= _ALIKE * dt
        # A step that is cut in two leaves two short ones, which must not outvote it.
        against = jnp.where(dt < memory.usual, 0.35, 1).astype(dt.dtype)
        votes = jnp.minimum(memory.votes + jnp.where(is_alike, 1, -against), _MOST_VOTES)
        usual = jnp.where(votes > 0, memory.usual, dt)
        votes = jnp.where(votes > 0, votes, 1)
        shortest = jnp.where(memory.shortest > 0, jnp.minimum(memory.shortest, dt), dt)
        counts = (dt > 0) & ~_is_told_the_step(row.step)
        is_close = counts & (votes > _ELECTED) & (shortest < _CLOSE * usual)
        following = _Spacing(usual, votes, jnp.where(is_close, 0, shortest))
        return select(counts, following, memory), {CLOSE_ROWS: is_close}


def _is_told_the_step(step: Step) -> Bool[Array, ""]:
    """A transition that gets the step's length among its inputs can allow for it."""
    found = [
        jnp.any(jnp.abs(u - step.dt) <= 1e-3 * step.dt)
        for u in jax.tree.leaves(step.u_before)
    ]
    return jnp.any(jnp.array(found, bool))
