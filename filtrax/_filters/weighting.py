"""Bayes' rule on weighted points, for the grid and the particle filter."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.capabilities import Feature, filters_for
from .._checks.errors import Result
from .._checks.tracing import concrete
from .._engine import map_rows
from .._model.maps import with_fields
from .._model.model import Model
from .._model.sensors.additive import AbstractAdditive
from .._model.sensors.binding import innermost
from .._model.sensors.several import Sensors, Share, only_if, shares_of
from .._model.times import Step
from ..spaces._flat import Wrapped
from .base import Notes


def log_likelihoods_at(
    model: Model, points: Float[Array, "p n"], y: Float[Array, " m"], step: Step
) -> Float[Array, " p"]:
    """A state at which the sensor is undefined cannot have given the reading.

    If it is undefined at all of them, the fault lies elsewhere, and the NaN stays.
    """
    return _defined(map_rows(lambda x: model.log_likelihood(x, y, step), points))


def _defined(logs: Float[Array, " p"]) -> Float[Array, " p"]:
    undefined = jnp.isnan(logs)
    return jnp.where(undefined & ~jnp.all(undefined), -jnp.inf, logs)


def bayes(
    log_weights: Float[Array, " p"], log_likelihoods: Float[Array, " p"]
) -> tuple[Float[Array, " p"], Notes]:
    """Works in logarithms, so that a reading far in the tails underflows nothing."""
    log_likelihoods = _defined(log_likelihoods)
    # Taking the best fit out first keeps the weights' digits beside a huge misfit.
    best = jax.lax.stop_gradient(jnp.max(log_likelihoods))
    joint = log_weights + (log_likelihoods - best)
    total = jax.nn.logsumexp(joint)
    code = Result.NO_SUPPORT.when(jnp.isneginf(total) | jnp.isneginf(best))
    return joint - total, Notes(log_likelihood=total + best, code=code)


def reweigh(
    model: Model,
    points: Float[Array, "p n"],
    log_weights: Float[Array, " p"],
    y: Float[Array, " m"],
    step: Step,
) -> tuple[Float[Array, " p"], Notes]:
    """The new weights, with the likelihood and the innovation."""
    logs = map_rows(lambda x: model.log_likelihood(x, y, step), points)
    after, notes = bayes(log_weights, logs)
    innovation = _innovation(model, points, jnp.exp(log_weights), y, step)
    return after, dataclasses.replace(notes, innovation=innovation)


def _innovation(
    model: Model, points: Array, weights: Array, y: Float[Array, " m"], step: Step
) -> Float[Array, " m"] | None:
    sensor = model.sensor
    if isinstance(sensor, AbstractAdditive):
        expected = function_moments(model, points, weights, step)[0]
        return model.residual(y, expected + sensor.bias(points[0], step), step)
    shares = shares_of(sensor) if isinstance(sensor, Sensors) else []
    if not any(isinstance(own.sensor, AbstractAdditive) for own in shares):
        return None

    def of(own: Share) -> Float[Array, " k"]:
        zeros = jnp.zeros(len(own.columns), y.dtype)
        if not isinstance(own.sensor, AbstractAdditive):
            return jnp.where(own.of(step.seen), jnp.nan, zeros)
        alone = with_fields(model, sensor=own.sensor)
        row = (own.sample(y, step), own.step(step))
        found = only_if(
            own.is_heard(step),
            lambda: _innovation(alone, points, weights, *row),
            lambda: zeros,
        )
        return found * step.dt if own.converts else found  # type: ignore[operator, return-value]

    return jnp.concatenate([of(own) for own in shares])


def function_moments(
    model: Model, points: Float[Array, "p n"], weights: Float[Array, " p"], step: Step
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    readings = map_rows(lambda x: model.read(x, step), points)
    defined = ~jnp.any(jnp.isnan(readings) & step.seen[None], axis=1)
    weights = jnp.where(defined, weights, 0)
    readings = jnp.where(defined[:, None], readings, 0)
    return Wrapped(model.sensor.angles).moments(readings, weights / jnp.sum(weights))


def check_density(model: Model, user: str) -> None:
    """An exact reading has no density to weigh a point by."""
    model.prior.check_proper(user)
    for sensor in innermost(model.uncluttered.sensor).values():
        if not isinstance(sensor, AbstractAdditive):
            continue
        variance = concrete(sensor.noise.variance)
        if variance is not None and not variance.all():
            raise ValueError(
                f"{user} cannot weigh an exact reading. Give the sensor some noise, or "
                f"use {filters_for(Feature.EXACT)}."
            )
