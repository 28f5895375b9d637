"""Bayes' rule on weighted points, for the grid and the particle filter."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.errors import Result
from .._model.model import Model
from .._model.times import Step
from .._numerics.angles import weighted_moments
from .base import Notes


def reweigh(
    model: Model,
    points: Float[Array, "p n"],
    log_weights: Float[Array, " p"],
    y: Float[Array, " m"],
    step: Step,
) -> tuple[Float[Array, " p"], Notes]:
    """Works in logarithms, so that a reading far in the tails underflows nothing."""
    log_likelihoods = jax.vmap(lambda x: model._log_likelihood(x, y, step))(points)
    # Taking the best fit out first keeps the weights' digits beside a huge misfit.
    best = jax.lax.stop_gradient(jnp.max(log_likelihoods))
    joint = log_weights + (log_likelihoods - best)
    total = jax.nn.logsumexp(joint)
    readings = jax.vmap(lambda x: model.read(x, step))(points)
    expected = weighted_moments(readings, jnp.exp(log_weights), model.sensor.angles)[0]
    notes = Notes(
        innovation=model.residual(y, expected, step),
        log_likelihood=total + best,
        code=Result.NO_SUPPORT._if(jnp.isneginf(total) | jnp.isneginf(best)),
    )
    return joint - total, notes
