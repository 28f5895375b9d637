"""Going back through a bank of interacting models (Lopez and Danès, 2017).

The exact answer is a mixture over every sequence of models. This keeps one Gaussian for
each model at each row. Filter j began its step from a mixture of all the estimates, and one
step of Rauch, Tung and Striebel says what the later readings make of that start. The ratio
of the two Gaussians is the likelihood of those readings, given that model j follows. Each
model's own estimate is updated on it, and is weighed by how well it agrees.

The ratio is used as a reading, so that no covariance is inverted. In units in which the
start is N(0, I), let the smoothed start be N(s, I - J). Then that reading is

    s = J w + noise of covariance J - J².

A merged mixture can be wider than its start, which no likelihood could do. Such a
direction, where J is negative, is left unread: passed on, it would grow from row to row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._engine import select
from ..._model.times import Step, member_step
from ..._numerics.conditioning import all_at_once
from ..._numerics.factor import Diagonal, Factor
from ..._numerics.linalg import (
    divide,
    matmul,
    matvec,
    positive_projector,
    safe_sqrt,
    solve_unit_lower,
    symmetrise,
)
from ...laws import Belief, Jacobian
from ...noise._normal import normal_log_density
from ...spaces import AbstractSpace
from ..base import AbstractFilter, State
from . import rts
from .base import AbstractGaussianFilter, transition

# Of a direction's variance. A smaller share could be float32's rounding.
_LEAST_LEARNED = 1e-4


class Gaussians(NamedTuple):
    """K Gaussians, and their weights."""

    means: Float[Array, "K n"]
    covs: Float[Array, "K d d"]
    weights: Float[Array, " K"]

    @classmethod
    def of(cls, states: Sequence[State], weights: Float[Array, " K"]) -> "Gaussians":
        means = jnp.stack([state.mean for state in states])
        covs = jnp.stack([jnp.asarray(state.cov_matrix) for state in states])
        return cls(means, covs, weights)

    def merged(self, space: AbstractSpace) -> tuple[Array, Array]:
        """The mean (n,) and the covariance (d, d) of the whole."""
        mean, between = space.moments(self.means, self.weights)
        return mean, between + jnp.sum(self.weights[:, None, None] * self.covs, axis=0)


def step_back(
    filters: Sequence[AbstractFilter],
    members: Sequence[State],
    shares: Float[Array, "K K"],
    later: Gaussians,
    step: Step,
) -> Gaussians:
    """The smoothed mixture at a row, from that at the row to which `step` leads.

    `members` are the filters' own states at the earlier row. Column j of `shares` holds the
    chances that the filter gave each model there, should model j follow.
    """
    space = filters[0].model.space
    columns = []
    for j, (filter, member) in enumerate(zip(filters, members, strict=True)):
        earlier = Gaussians.of(members, shares[:, j])
        mean, cov = earlier.merged(space)
        start = Belief(mean, Factor.nearest(cov))
        end = Belief(later.means[j], Factor.nearest(later.covs[j]))
        shift, factor = _smoothed_start(filter, member, start, end, member_step(step, j))
        column = _given_later(space, earlier, start, shift, factor)
        columns.append(column._replace(weights=later.weights[j] * column.weights))

    def of_model(pairs: Gaussians, filtered: Gaussians) -> Gaussians:
        total = jnp.sum(pairs.weights)
        weights = jnp.where(total > 0, divide(pairs.weights, total), 1 / len(filters))
        found = pairs._replace(weights=weights).merged(space)
        return Gaussians(
            *select(total > 0, found, (filtered.means, filtered.covs)), total
        )

    # Row i holds model i's estimates, one for each model that may follow.
    pairs = jax.tree.map(lambda *x: jnp.stack(x, axis=1), *columns)
    return jax.vmap(of_model)(pairs, Gaussians.of(members, later.weights))


def _smoothed_start(
    filter: AbstractFilter, member: State, start: Belief, end: Belief, step: Step
) -> tuple[Float[Array, " d"], Factor]:
    """The mean and covariance of the z in `start` = m ⊞ L z, given the smoothed `end`."""
    space = filter.model.space
    is_gaussian = isinstance(filter, AbstractGaussianFilter)
    law = filter.law_at(member) if is_gaussian else Jacobian()
    moved = transition(filter.model, law, start, step)
    ahead, backward = rts.predicted(start.factor, moved, True)
    assert backward is not None
    offset, spread = _in_frame(space, end, ahead)
    spread = spread.with_columns(matmul(backward.gain, spread.columns))
    return matvec(backward.gain, offset), backward.rest.triangular(spread)


def _in_frame(
    space: AbstractSpace, belief: Belief, around: Belief
) -> tuple[Float[Array, " d"], Factor]:
    """The belief's mean and covariance in the z of `around` = m ⊞ L z."""
    lower = around.factor.columns
    offset = solve_unit_lower(lower, space.minus(belief.mean, around.mean))
    back = space.minus(around.mean, belief.mean)
    spread = rts.carried(space, belief.mean, back, belief.factor)
    return offset, spread.with_columns(solve_unit_lower(lower, spread.columns))


def _given_later(
    space: AbstractSpace, earlier: Gaussians, start: Belief, shift: Array, factor: Factor
) -> Gaussians:
    """The mixture `earlier`, whose merged `start` the later readings moved like this."""
    sigmas = safe_sqrt(start.factor.weights)
    per_sigma = divide(1.0, sigmas)
    root = start.factor.columns * sigmas[None]
    # Merging adds the rounding of the means, which would swamp a smaller spread.
    is_resolved = sigmas > rts.rounding_of(space, start.mean)
    per_resolved = jnp.where(is_resolved, per_sigma, 0)
    moved = shift * per_resolved
    smoothed = factor.scaled(per_resolved).matrix
    ones = jnp.ones_like(sigmas)
    shrunk = jnp.diag(jnp.where(is_resolved, ones, 0)) - smoothed
    eye = jnp.diag(ones)
    informed = positive_projector(shrunk - _LEAST_LEARNED * eye)
    slope = matmul(informed, shrunk)
    # Too little was learned here to make a reading of. It goes to every model as it is.
    faint = positive_projector(shrunk + _LEAST_LEARNED * eye) - informed
    # In the other directions the reading is zero, with a slope of zero and unit noise.
    reading = matvec(informed, moved)
    noise = Factor.nearest(symmetrise(matmul(slope, smoothed) + (eye - informed)))
    noise = noise.triangular(Diagonal(ones, jnp.finfo(ones.dtype).eps * ones))

    def one(own: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        offset, spread = _in_frame(space, Belief(own[0], Factor.nearest(own[1])), start)
        prior = spread.with_columns(per_sigma[:, None] * spread.columns)
        offset = offset * per_sigma
        both = all_at_once(prior, matmul(slope, prior.columns), noise, 0.0)
        miss = solve_unit_lower(both.reading.columns, reading - matvec(slope, offset))
        fit = jnp.sum(normal_log_density(miss, both.reading.weights))
        change = matvec(root, offset + matvec(both.gain, miss) + matvec(faint, moved))
        after = Factor.nearest(symmetrise(both.factor.matrix - matmul(faint, shrunk)))
        after = after.with_columns(matmul(root, after.columns))
        after = rts.carried(space, start.mean, change, after)
        return space.plus(start.mean, change), after.matrix, fit

    means, covs, fits = jax.lax.map(one, (earlier.means, earlier.covs))
    is_possible = earlier.weights > 0
    logs = fits + jnp.log(jnp.where(is_possible, earlier.weights, 1))
    return Gaussians(means, covs, jax.nn.softmax(jnp.where(is_possible, logs, -jnp.inf)))
