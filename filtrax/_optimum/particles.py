"""Both sides by particles: one filter with the truth among them, and one without.

The first is conditional sequential Monte Carlo (Andrieu, Doucet and Holenstein, 2010).
Given its whole cloud, the truth is each particle with that particle's weight.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._driver.loop import Keep, World, WorldRow, over_rows
from .._driver.paths import without_odds
from .._driver.sources import AbstractSource, Given, Simulated, Truth
from .._engine import map_rows, select
from .._filters.particle.bootstrap import Particle
from .._model.discretisation import prepare
from .._model.model import Model
from .._model.times import Step, Times
from .._numerics.loops import anywhere
from .._numerics.random import Stream, own_seed, seed_from
from .._numerics.resampling import sample_size, systematic
from .sides import Task, moments_of, or_else, sides_of


class _CloudWithTruth(NamedTuple):
    points: Float[Array, "N n"]
    log_weights: Float[Array, " N"]
    place: Array  # Of the truth.
    modes: Int[Array, " N"] | None


def _resampled(cloud: _CloudWithTruth, uniform: Array) -> _CloudWithTruth:
    """Systematic resampling, given that one of the comb's teeth falls on the truth."""
    weights = jnp.exp(cloud.log_weights)
    count = len(cloud.log_weights)
    edges = jnp.cumsum(weights)
    tooth = count * (edges[cloud.place] - uniform * weights[cloud.place]) / edges[-1]
    place = jnp.clip(jnp.floor(tooth), 0, count - 1)
    ancestors = systematic(weights, jnp.clip(tooth - place, 0, 1))
    return _CloudWithTruth(
        cloud.points[ancestors],
        jnp.full_like(weights, -math.log(count)),
        place.astype(jnp.int32),
        None if cloud.modes is None else cloud.modes[ancestors],
    )


class _TruthInCloud(NamedTuple):
    truth: Truth
    cloud: _CloudWithTruth


class _Conditional(AbstractSource):
    """A simulated path, with a cloud of particles of which the truth is always one."""

    simulated: Simulated
    seed: Array
    count: int = eqx.field(static=True)

    @property
    def model(self) -> Model:
        return self.simulated.simulator.model

    def count_readings(self, times: Times) -> int:
        return self.simulated.count_readings(times)

    def first(self, path: Array, times: Times) -> _TruthInCloud:
        count = self.count
        points, modes, _ = map_rows(
            lambda i: self.model.draw_first(Stream(self.seed, i, 0 * i)),
            jnp.arange(count),
        )
        place = jnp.minimum(self._uniform(jnp.zeros((), jnp.int32)) * count, count - 1)
        log_weights = jnp.full(count, -math.log(count), points.dtype)
        cloud = _CloudWithTruth(points, log_weights, place.astype(jnp.int32), modes)
        return _TruthInCloud(self.simulated.first(path, times), cloud)

    def row(
        self, carry: _TruthInCloud, path: Array, step: Step
    ) -> tuple[_TruthInCloud, Given]:
        sensor = self.model.sensor
        truth, given = self.simulated.row(carry.truth, path, step)
        step = dataclasses.replace(step, seen=given.seen).given(carry.truth.history)
        moves = step.dt != 0
        cloud = jax.lax.cond(
            moves, lambda cloud: self._moved(cloud, step), lambda x: x, carry.cloud
        )
        is_truth = jnp.arange(self.count) == cloud.place
        points = jnp.where(is_truth[:, None], truth.x[None], cloud.points)
        modes = (
            None if truth.mode is None else jnp.where(is_truth, truth.mode, cloud.modes)
        )
        cloud = cloud._replace(points=points, modes=modes)
        weighed = self._weighed(cloud, sensor.sample_of(given.y, step), step)
        cloud = select(moves | (not sensor.reads_increments), weighed, cloud)
        return _TruthInCloud(truth, cloud), given

    def _uniform(self, index: Array) -> Array:
        stream = Stream(self.seed, jnp.asarray(self.count), index)
        return (stream.uniform(1, self.model.prior.mean.dtype)[0] + 1) / 2

    def _moved(self, cloud: _CloudWithTruth, step: Step) -> _CloudWithTruth:
        depleted = sample_size(cloud.log_weights) < 0.5 * self.count
        cloud = jax.lax.cond(
            anywhere(depleted),
            lambda: select(depleted, _resampled(cloud, self._uniform(step.index)), cloud),
            lambda: cloud,
        )
        motion = self.model.motion
        points, modes, _ = map_rows(
            lambda x, mode, i: motion.draw(
                x, mode, step, Stream(self.seed, i, step.index)
            ),
            cloud.points,
            cloud.modes,
            jnp.arange(self.count),
        )
        return cloud._replace(points=points, modes=modes)

    def _weighed(self, cloud: _CloudWithTruth, y: Array, step: Step) -> _CloudWithTruth:
        logs = map_rows(lambda x: self.model.log_likelihood(x, y, step), cloud.points)
        # A particle that has blown up cannot be the truth, which has not.
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        return cloud._replace(
            log_weights=jax.nn.log_softmax(cloud.log_weights + (logs - jnp.max(logs)))
        )


def by_particles(job: tuple[Task, Particle, Array], path: Array) -> PyTree:
    """To be summed: the sides (S, 4) at these rows and their mean, each with its squares.

    To be kept: the readings, and what was found at the rows.
    """
    task, filter, rows = job
    path = task.first + path
    model, filter = prepare((task.model, filter), task.times)
    cloud_key = jax.random.fold_in(jax.random.fold_in(task.key, 1), path)
    filter_key = jax.random.fold_in(jax.random.fold_in(task.key, 2), path)
    simulated = Simulated(model, seed_from(task.key))
    source = _Conditional(simulated, own_seed(cloud_key, ""), filter.particles)

    def keep(row: WorldRow) -> Keep:
        given = row.given
        cloud = row.carry.source.cloud
        weights = jnp.exp(cloud.log_weights)
        estimate = or_else(row.carry.filters[0].state.mean, model.prior.mean)

        def average(x: Array) -> Array:
            shares = weights.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.sum(jnp.where(shares > 0, shares * x, 0), axis=0)

        moments = jax.vmap(lambda point: moments_of(model, point, estimate, given.truth))(
            cloud.points
        )
        found = sides_of(task, jax.tree.map(average, moments), estimate)
        return Keep(rows=(without_odds(given.y, given.odds), found))

    world = World(source, [filter], task.times, path, filter_key)
    _, kept = over_rows([world], keep, stores=True)
    ys, found = kept.rows
    found = jax.tree.map(lambda x: x[rows], found)
    mean = found.sides.mean(axis=0)
    return ((found.sides, found.sides**2), (mean, mean**2)), (ys, found)
