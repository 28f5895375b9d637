"""The smoothing pass of Rauch, Tung and Striebel, on triangular factors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._engine import select
from .._filters.base import AbstractFilter, State
from .._filters.covariance import AbstractCovarianceFilter, belief_of
from .._model.times import Times
from .._numerics.angles import wrap
from .._numerics.conditioning import all_at_once
from .._numerics.factor import Factor
from .._numerics.linalg import matmul, matvec, solve_unit_lower
from ..laws import Belief


def smoothed(
    filter: AbstractFilter, times: Times, states: State, seen: Bool[Array, "T m"]
) -> State:
    """Each state is conditioned on the next, as if that were a reading of it."""
    assert isinstance(filter, AbstractCovarianceFilter)
    angles = filter.model.angles

    def back(later: Belief, row: tuple[Array, State]) -> tuple[Belief, Belief]:
        index, state = row
        step = times.step(index + 1, seen[0])
        moved = filter._transition(state, step)
        both = all_at_once(belief_of(state).factor, moved.spread, moved.noise, exact=True)
        lower, gain = both.reading.columns, both.gain
        surprise = solve_unit_lower(lower, wrap(later.mean - moved.mean, angles))
        carried = matmul(gain, solve_unit_lower(lower, later.factor.columns))
        factor = both.factor.triangular(Factor(carried, later.factor.weights))
        belief = Belief(wrap(state.mean + matvec(gain, surprise), angles), factor)
        # Past the last row time stands still too, which starts the recursion.
        belief = select(step.dt != 0, belief, later)
        return belief, belief

    last = jax.tree.map(lambda x: x[-1], belief_of(states))
    rows = (jnp.arange(len(times), dtype=jnp.int32), states)
    beliefs = jax.lax.scan(back, last, rows, reverse=True)[1]
    return State(beliefs.mean, beliefs.factor)
