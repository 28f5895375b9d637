"""Probabilistic data association (Bar-Shalom and Tse, 1975), around any Gaussian update."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...._engine import select
from ...._model.model import Model
from ...._model.sensors.clutter import Candidates, Cluttered
from ...._numerics.factor import AbstractFactor, Factor
from ...._numerics.linalg import matmul, matvec
from ...base import Notes
from ...standardised import associated
from .base import AbstractUpdate, Change, Prediction
from .kalman import with_likelihood

_ALL_FALSE = -1e30  # A log density that stands for zero, and keeps a softmax finite.


class Association(AbstractUpdate):
    """The mean and covariance of a mixture: no update, and one `update` for each slot.

    With the weights βⱼ and the updates (vⱼ, Pⱼ), where v₀ = 0 and P₀ is the prediction's,

        v = Σ βⱼ vⱼ,    P = Σ βⱼ (Pⱼ + (vⱼ - v)(vⱼ - v)ᵀ).
    """

    update: AbstractUpdate

    def check(self, model: Model, name: str) -> None:
        if model.prior.diffuse is not None:
            raise ValueError(
                "Tracking in clutter needs a prior of finite variance, to tell the target "
                "from a false alarm. Give it one that covers the sensor's region."
            )
        self.update.check(model.uncluttered, name)

    def prepare(self, model: Model) -> PyTree:
        return self.update.prepare(model.uncluttered)

    def noise(self, prediction: Prediction) -> AbstractFactor:
        return self.update.noise(prediction)

    def correct(self, prediction: Prediction, y: Float[Array, " m"]) -> Change:
        sensor = prediction.model.sensor
        assert isinstance(sensor, Cluttered)
        row = sensor.candidates_in(prediction.mean, y, prediction.step)
        target = prediction.with_sensor(prediction.model.uncluttered, row.step)

        def correct(reading: Array) -> tuple[Array, Array, Notes]:
            change = with_likelihood(self.update, target, reading)
            return change.shift, change.factor.matrix, change.notes

        # What does not depend on the reading, such as a Kalman gain, is worked out once.
        step = prediction.step
        chance = step.if_looking(
            sensor.chance_of_detection(step.t, prediction.mean, step.u)
        )
        is_empty = ~jnp.any(row.is_filled)
        if sensor.sensor.chance_of_detection(step.t, prediction.mean, step.u) is None:
            chance = jnp.where(
                is_empty, 0, chance
            )  # It never misses, so it was not asked.
        chances = jnp.where(row.step.seen | is_empty, chance, 0)
        return _merged(*jax.vmap(correct)(row.readings), prediction.frame, row, chances)


def _merged(
    shifts: Float[Array, "K d"],
    covs: Float[Array, "K d d"],
    notes: Notes,
    frame: Factor,
    row: Candidates,
    chances: Float[Array, " m"],  # Of detection.
) -> Change:
    assert notes.log_likelihood is not None
    logs = jnp.where(row.is_filled, row.found + notes.log_likelihood, -jnp.inf)
    logs = jnp.append(logs, row.missed)
    total = jax.nn.logsumexp(jnp.maximum(logs, _ALL_FALSE))
    weights = jax.nn.softmax(jnp.maximum(logs, _ALL_FALSE))
    # A slot that cannot be the target may have no update at all.
    counts = weights[:-1] > 0
    shifts = jnp.where(counts[:, None], shifts, 0)
    shifts = jnp.concatenate([shifts, jnp.zeros_like(shifts[:1])])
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
        standardised=notes.standardised
        and associated(notes.standardised, weights[:-1] * row.is_filled, chances),
        # A certain detection that did not come is taken for a gap.
        log_likelihood=jnp.where(is_any | (row.missed > -jnp.inf), total, 0),
        extras={"association": jnp.where(row.is_filled, weights[:-1], 0)},
        cautions={k: jnp.any(flags & matters) for k, flags in notes.cautions.items()},
    )
    return Change(jnp.where(jnp.isnan(total), jnp.nan, shift), factor, own)
