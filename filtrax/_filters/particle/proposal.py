"""A proposal that uses the reading: each particle's last move, redone by a Kalman update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.model import Model
from ..._model.signals.motion import Piece
from ..._model.times import Step
from ..._numerics.conditioning import condition
from ..._numerics.factor import Factor
from ..._numerics.linalg import divide, matvec, safe_sqrt, solve_unit_lower
from ..._numerics.random import Stream
from ...noise import Normal


class Draft(NamedTuple):
    """A particle as centre ⊞ roots normals."""

    centre: Float[Array, "*N n"]
    roots: Float[Array, "*N d w"]
    normals: Float[Array, "*N w"]

    @classmethod
    def none(cls, points: Array, d: int, w: int) -> "Draft":
        lead = points.shape[:-1]
        return cls(
            points,
            jnp.zeros((*lead, d, w), points.dtype),
            jnp.zeros((*lead, w), points.dtype),
        )

    def point(self, model: Model, normals: Array) -> Float[Array, " n"]:
        return model.space.plus(self.centre, matvec(self.roots, normals))


def drafted(model: Model, x: Array, step: Step, stream: Stream) -> tuple[Array, Draft]:
    """The same draw as the motion's own, with how its last piece was made."""

    def move(before: Draft, piece: Piece, j: Array | int) -> Draft:
        centre, noise = piece(before.point(model, before.normals))
        roots = noise.columns * safe_sqrt(noise.weights)[None]
        return Draft(centre, roots, stream.normal(roots.shape[1], x.dtype, j))

    start = Draft.none(x, model.dimension, model.motion.words(x, step))
    draft = model.motion.through_pieces(move, start, step)
    return draft.point(model, draft.normals), draft


def guided(model: Model, draft: Draft, y: Array, step: Step) -> tuple[Array, Array]:
    """The new particle, and the log of its prior density over its proposal's."""
    sensor = model.sensor
    centre = draft.centre
    zero = jnp.zeros_like(draft.normals)
    miss = sensor.residual(y, sensor.read(centre, step) + sensor.bias(centre, step), step)
    slope = jax.jacfwd(lambda z: sensor.read(draft.point(model, z), step))(zero)
    slope = jnp.where(step.seen[:, None], slope, 0)
    noise = sensor.at(step).noise
    stretch = jnp.where(step.seen, sensor.spread(centre, step), 0)
    variances = noise.variance * jnp.ones_like(miss)
    if not isinstance(noise, Normal):
        # A likely outlier is doubted, so that some particles stay where the signal put them.
        core = noise.finest() ** 2 * jnp.ones_like(miss)
        ratio = divide(miss**2, jnp.sum(slope**2, axis=1) + stretch**2 * core)
        variances = 4 * core + jnp.where(ratio > 16, divide(miss**2, stretch**2), 0)
    after = condition(
        Factor.of(zero + 1), slope, noise.cov_factor(variances).scaled(stretch)
    )
    normals = matvec(
        after.gain, solve_unit_lower(after.reading.columns, miss)
    ) + after.factor.times(draft.normals)
    ratio = jnp.sum(draft.normals**2 - normals**2 + jnp.log(after.factor.weights)) / 2
    return draft.point(model, normals), ratio
