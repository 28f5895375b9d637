"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993)."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._checks.arguments import as_count
from .._checks.memory import check_fits
from .._engine import needs_xla
from .._model.model import Model
from .._model.times import Step, Times
from .._numerics.angles import weighted_moments
from .._numerics.random import Stream, seed_from
from .base import AbstractFilter, Notes, State
from .weighting import reweigh


class _Cloud(NamedTuple):
    points: Float[Array, "particles n"]
    log_weights: Float[Array, " particles"]
    seed: Array
    moves: Int[Array, ""]


class Particle(AbstractFilter):
    """A bootstrap filter with systematic resampling: near optimal for any state (n,).

    `run` needs a key for it. With `extras=True` it returns the effective sample size
    `ess` (T,). Its gradient holds the resampling fixed, so it is biased.

    Args:
        model: Any model whose sensor noise has a density.
        particles: How many.
        threshold: Resample when the effective sample size falls below this share.
    """

    particles: int = eqx.field(static=True)
    threshold: float = eqx.field(static=True)

    def __init__(self, model: Model, particles: int, *, threshold: float = 0.5):
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must lie in [0, 1]; got {threshold}.")
        self.model, self.threshold = model, float(threshold)
        self.particles = as_count(particles, "particles", 2)

    def __check_init__(self) -> None:
        size = 32 * self.particles * (self.model._size + 1)
        check_fits(size, f"{self.particles:,} particles", "Use fewer.")

    def _state(self, cloud: _Cloud, notes: Notes | None = None) -> State:
        weights = jnp.exp(cloud.log_weights)
        mean, cov = weighted_moments(cloud.points, weights, self.model.angles)
        return State(mean, cov, cloud, notes)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        needs_xla("Particle works on all its particles at once")
        if key is None:
            raise ValueError("Particle draws random numbers. Pass key=jax.random.key(0).")
        # Given the key that made the data, particle i must not replay path i.
        seed = seed_from(jax.random.fold_in(key, 2**31 - 1))
        moves = jnp.zeros((), jnp.int32)
        points = jax.vmap(lambda i: self.model.prior._draw(Stream(seed, i, moves)))(
            jnp.arange(self.particles)
        )
        even = jnp.full_like(points[:, 0], -math.log(self.particles))
        return self._state(_Cloud(points, even, seed, moves))

    def predict(self, state: State, step: Step) -> State:
        points, log_weights, seed, moves = state.memory
        count, moves = self.particles, moves + 1
        offset = Stream(seed, jnp.asarray(count), moves).uniform(1, points.dtype)[0]
        depleted = _sample_size(log_weights) < self.threshold * count
        ancestors = _systematic(jnp.exp(log_weights), (offset + 1) / 2)
        points = jnp.where(depleted, points[ancestors], points)
        log_weights = jnp.where(depleted, -math.log(count), log_weights)
        points = jax.vmap(
            lambda x, i: self.model._motion.sample(x, step, Stream(seed, i, moves))
        )(points, jnp.arange(count))
        return self._state(_Cloud(points, log_weights, seed, moves))

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        cloud = state.memory
        log_weights, notes = reweigh(self.model, cloud.points, cloud.log_weights, y, step)
        notes = dataclasses.replace(notes, extras={"ess": _sample_size(log_weights)})
        return self._state(cloud._replace(log_weights=log_weights), notes)


def _sample_size(log_weights: Array) -> Array:
    return 1 / jnp.sum(jnp.exp(2 * log_weights))


def _systematic(weights: Array, offset: Array) -> Int[Array, " particles"]:
    """Each particle's ancestor, from one comb of evenly spaced teeth, in linear time."""
    count = len(weights)
    edges = jnp.cumsum(weights)
    teeth_before = jnp.ceil(count * edges[:-1] / edges[-1] - offset).astype(jnp.int32)
    marks = jnp.zeros(count, jnp.int32).at[teeth_before].add(1, mode="drop")
    return jnp.cumsum(marks)
