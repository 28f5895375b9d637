"""Probabilistic data association (Bar-Shalom and Tse, 1975), around any Gaussian update."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._engine import select
from ...._model.sensors.base import Candidates
from ...._model.times import Step
from ...._numerics.factor import Factor
from ...._numerics.linalg import matmul, matvec
from ...base import Notes
from .kalman import Correction

_ALL_FALSE = -1e30  # A log density that stands for zero, and keeps a softmax finite.


def associated(
    correct: Callable[[Float[Array, " m"], Step], Correction],
    frame: Factor,
    row: Candidates,
) -> Correction:
    """The mean and covariance of a mixture: no update, and one update for each slot.

    With the weights βⱼ and the updates (vⱼ, Pⱼ), where v₀ = 0 and P₀ is the prediction's,

        v = Σ βⱼ vⱼ,    P = Σ βⱼ (Pⱼ + (vⱼ - v)(vⱼ - v)ᵀ).
    """

    def update(reading: Array) -> tuple[Array, Array, Notes]:
        shift, factor, notes = correct(reading, row.step)
        return shift, factor.matrix, notes

    # What does not depend on the reading, as a Kalman gain does not, is worked out once.
    shifts, covs, notes = jax.vmap(update)(row.readings)
    assert notes.log_likelihood is not None
    logs = jnp.where(row.is_filled, row.found + notes.log_likelihood, -jnp.inf)
    logs = jnp.append(logs, row.missed)
    total = jax.nn.logsumexp(jnp.maximum(logs, _ALL_FALSE))
    weights = jax.nn.softmax(jnp.maximum(logs, _ALL_FALSE))
    counts = (
        weights[:-1] > 0
    )  # A slot that cannot be the target may have no update at all.
    shifts = jnp.concatenate([jnp.where(counts[:, None], shifts, 0), 0 * shifts[:1]])
    covs = jnp.concatenate(
        [jnp.where(counts[:, None, None], covs, 0), frame.matrix[None]]
    )
    shift = matvec(shifts.T, weights)
    apart = shifts - shift[None]
    cov = jnp.sum(weights[:, None, None] * covs, axis=0)
    factor = Factor.nearest(cov + matmul(apart.T * weights[None], apart))
    is_any = jnp.any(row.is_filled)
    shift, factor = select(is_any, (shift, factor), (jnp.zeros_like(shift), frame))
    matters = weights[:-1] > jnp.finfo(weights.dtype).eps
    own = Notes(
        # A certain detection that did not come is taken for a gap.
        log_likelihood=jnp.where(is_any | (row.missed > -jnp.inf), total, 0),
        extras={"association": jnp.where(row.is_filled, weights[:-1], 0)},
        cautions={k: jnp.any(flags & matters) for k, flags in notes.cautions.items()},
    )
    return Correction(jnp.where(jnp.isnan(total), jnp.nan, shift), factor, own)
