"""Warn when a Gaussian filter learns nothing from readings that do depend on the state.

A linear update sees only a slope. There is none in a rounded reading, in x² around zero, or
where the state sets only the size of the noise. The filter then gives its prediction for
ever, with a covariance that is honest, so nothing else would show it.

A slope may pass through zero, so only a run of such rows counts. Only then is the sensor
probed, to tell a blind filter from a reading that has nothing to say.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._checks.errors import Caution, Cautions
from ..._filters.base import AbstractFilter, State, belief_of
from ..._filters.gaussian.conventional import Conventional
from ..._filters.gaussian.gate import AbstractGatedFilter
from ..._filters.gaussian.imm import InteractingModels
from ..._filters.gaussian.settling import Settling
from ..._model.maps import is_matrix
from ..._model.model import Model
from ..._model.sensors.additive import AbstractAdditive
from ..._model.times import Step
from ..._numerics.factor import Factor
from ..._numerics.linalg import safe_sqrt
from ..._numerics.loops import anywhere
from .base import AbstractMonitor, Stepped

_BLIND = Caution(
    21,
    "the readings depend on the state, but row after row the update has learned nothing "
    "from them. The sensor's function has no slope at the estimate, or only its noise "
    "depends on the state. Start off a point of symmetry, write rounding as noise, or use "
    "AssumedDensity with a Likelihood, or Particle.",
)
_ROWS = 5
_UNCHANGED = 16  # In units of eps.
_REACH = 2.0  # Of a probe, in standard deviations of the state.
# By this share of the noise's width, a probe must move a reading or change that width.
_TELLING = 0.2


class BlindnessMonitor(AbstractMonitor):
    """It counts the rows running whose readings left the covariance as it was."""

    def init(self, filter: AbstractFilter, state: State) -> Int[Array, ""] | None:
        model = filter.model
        sensor = model.sensor
        gaussian = AbstractGatedFilter | InteractingModels | Conventional | Settling
        if not isinstance(filter, gaussian) or not isinstance(sensor, AbstractAdditive):
            return None
        is_plain = is_matrix(sensor.function) and model.space.angles is not None
        if is_plain and not sensor.scale_takes_state:
            return None
        return jnp.zeros((), jnp.int32)

    def check(
        self, memory: Int[Array, ""] | None, row: Stepped
    ) -> tuple[Int[Array, ""] | None, Cautions]:
        if memory is None:
            return None, {}
        predicted, updated = jax.lax.stop_gradient((row.predicted, row.updated))
        before = _variances(predicted)
        rounding = _UNCHANGED * float(jnp.finfo(before.dtype).eps) * before
        is_idle = jnp.all(jnp.abs(_variances(updated) - before) <= rounding)
        is_read = jnp.any(row.step.seen)
        count = jnp.where(is_read, jnp.where(is_idle, memory + 1, 0), memory)
        is_suspect = is_read & (count >= _ROWS)
        is_blind = jax.lax.cond(
            anywhere(is_suspect),
            lambda: is_suspect & _tells(row.filter.model, predicted, row.step),
            lambda: is_suspect,
        )
        return jnp.minimum(count, _ROWS), {_BLIND: is_blind}


def _variances(state: State) -> Float[Array, " k"]:
    """Numbers of which any reading that is taken in changes some."""
    cov = state.cov
    assert cov is not None
    if not isinstance(cov, Factor):
        return jnp.diagonal(cov)
    return cov.weights if cov.diffuse is None else jnp.append(cov.weights, cov.diffuse)


def _tells(model: Model, state: State, step: Step) -> Bool[Array, ""]:
    """Whether this row's readings would differ between states that the belief allows."""
    sensor = model.additive("A Gaussian filter")
    factor = belief_of(state).factor
    # Nothing is known of the size of a diffuse direction, so any will do.
    weights = factor.weights + (0 if factor.diffuse is None else factor.diffuse)
    axes = _REACH * safe_sqrt(weights)[:, None] * factor.columns.T

    def probe(change: Float[Array, " d"]) -> tuple[Array, Array]:
        x = model.space.plus(state.mean, change)
        return sensor.read(x, step), jnp.abs(sensor.spread(x, step))

    values, spreads = jax.lax.map(probe, jnp.concatenate([0 * axes[:1], axes, -axes]))
    moves = jax.vmap(sensor.residual, (0, None, None))(values, values[0], step)
    width = sensor.at(step).noise.finest() * spreads[0]
    # An exact reading of what is already known moves only by rounding.
    is_moved = (jnp.abs(moves) > (_TELLING * width)[None]) & (width > 0)[None]
    is_stretched = jnp.abs(spreads - spreads[:1]) > _TELLING * spreads[:1]
    return jnp.any(step.seen[None] & (is_moved | is_stretched))
