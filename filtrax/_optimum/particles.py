"""Both sides by particles: one filter with the truth among them, and one without.

The first is conditional sequential Monte Carlo (Andrieu, Doucet and Holenstein, 2010).
Given its whole cloud, the truth is each particle with that particle's weight.

Under `Worlds` each particle also carries the key of a model of its own. No public filter
does that, so the second filter is then such a cloud too, into which no truth is put.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._driver.loop import Keep, World, WorldRow, over_rows
from .._driver.paths import without_odds
from .._driver.sources import AbstractSource, Given, Simulated, Truth
from .._engine import map_rows, select
from .._filters.particle.bootstrap import Particle
from .._model.discretisation import prepare
from .._model.model import Model
from .._model.times import Step, Times
from .._model.worlds import built, world_key
from .._numerics.loops import anywhere
from .._numerics.random import Stream, own_seed, seed_from
from .._numerics.resampling import sample_size, systematic
from .sides import Task, moments_of, or_else, sides_of


class _CloudWithTruth(NamedTuple):
    points: Float[Array, "N n"]
    log_weights: Float[Array, " N"]
    place: Array  # Of the truth.
    modes: Int[Array, " N"] | None
    worlds: UInt32[Array, "N 2"] | None  # The data of their keys.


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
        None if cloud.worlds is None else cloud.worlds[ancestors],
    )


class _Sampler(eqx.Module):
    """Starts, moves and weighs a cloud."""

    task: Task  # With its model prepared.
    seed: Array
    count: int = eqx.field(static=True)

    def _model(self, world: UInt32[Array, "2"] | None) -> Model:
        task = self.task
        if task.worlds is None or world is None:
            return task.model
        key = jax.random.wrap_key_data(world, impl="threefry2x32")
        return prepare(built(task.worlds, key, task.times.ts.dtype), task.times, False)

    def _uniform(self, index: Array) -> Array:
        stream = Stream(self.seed, jnp.asarray(self.count), index)
        return (stream.uniform(1, self.task.times.ts.dtype)[0] + 1) / 2

    def first(self) -> _CloudWithTruth:
        count = self.count

        def draw(i: Array) -> tuple:
            world = self.task.worlds and jax.random.key_data(world_key(self.seed, i))
            x, mode, _ = self._model(world).draw_first(Stream(self.seed, i, 0 * i))
            return x, mode, world

        points, modes, worlds = map_rows(draw, jnp.arange(count))
        place = jnp.minimum(self._uniform(jnp.zeros((), jnp.int32)) * count, count - 1)
        log_weights = jnp.full(count, -math.log(count), points.dtype)
        return _CloudWithTruth(
            points, log_weights, place.astype(jnp.int32), modes, worlds
        )

    def moved(self, cloud: _CloudWithTruth, step: Step) -> _CloudWithTruth:
        return jax.lax.cond(
            step.dt != 0, lambda x: self._moved(x, step), lambda x: x, cloud
        )

    def _moved(self, cloud: _CloudWithTruth, step: Step) -> _CloudWithTruth:
        depleted = sample_size(cloud.log_weights) < 0.5 * self.count
        cloud = jax.lax.cond(
            anywhere(depleted),
            lambda: select(depleted, _resampled(cloud, self._uniform(step.index)), cloud),
            lambda: cloud,
        )
        points, modes, _ = map_rows(
            lambda x, mode, world, i: self._model(world).motion.draw(
                x, mode, step, Stream(self.seed, i, step.index)
            ),
            cloud.points,
            cloud.modes,
            cloud.worlds,
            jnp.arange(self.count),
        )
        return cloud._replace(points=points, modes=modes)

    def weighed(self, cloud: _CloudWithTruth, row: Array, step: Step) -> _CloudWithTruth:
        sensor = self.task.model.sensor
        y = sensor.sample_of(row, step)
        logs = map_rows(
            lambda x, world: self._model(world).log_likelihood(x, y, step),
            cloud.points,
            cloud.worlds,
        )
        # A particle that has blown up cannot be the truth, which has not.
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        weighed = cloud._replace(
            log_weights=jax.nn.log_softmax(cloud.log_weights + (logs - jnp.max(logs)))
        )
        return select((step.dt != 0) | (not sensor.reads_increments), weighed, cloud)


class _TruthInCloud(NamedTuple):
    truth: Truth
    cloud: _CloudWithTruth
    blind: _CloudWithTruth | None  # Its `place` is that of a particle like any other.


class _Conditional(AbstractSource):
    """A simulated path, with a cloud of particles of which the truth is always one."""

    simulated: Simulated
    sampler: _Sampler
    blind: _Sampler | None

    def count_readings(self, times: Times) -> int:
        return self.simulated.count_readings(times)

    def first(self, path: Array, times: Times) -> _TruthInCloud:
        truth = self.simulated.first(path, times)
        return _TruthInCloud(
            truth, self.sampler.first(), self.blind and self.blind.first()
        )

    def row(
        self, carry: _TruthInCloud, path: Array, step: Step
    ) -> tuple[_TruthInCloud, Given]:
        truth, given = self.simulated.row(carry.truth, path, step)
        step = dataclasses.replace(step, seen=given.seen).given(carry.truth.history)
        cloud = self.sampler.moved(carry.cloud, step)
        is_truth = jnp.arange(self.sampler.count) == cloud.place
        cloud = cloud._replace(
            points=jnp.where(is_truth[:, None], truth.x[None], cloud.points)
        )
        if truth.mode is not None and cloud.modes is not None:
            cloud = cloud._replace(modes=jnp.where(is_truth, truth.mode, cloud.modes))
        blind = None
        if self.blind and carry.blind and cloud.worlds is not None:
            world = jax.random.key_data(world_key(self.simulated.seed, path))
            cloud = cloud._replace(
                worlds=jnp.where(is_truth[:, None], world[None], cloud.worlds)
            )
            blind = self.blind.weighed(self.blind.moved(carry.blind, step), given.y, step)
        cloud = self.sampler.weighed(cloud, given.y, step)
        return _TruthInCloud(truth, cloud, blind), given


def by_particles(job: tuple[Task, Particle, Array], path: Array) -> PyTree:
    """To be summed: the sides (S, 4) at these rows and their mean, each with its squares.

    To be kept: the readings, and what was found at the rows.
    """
    task, filter, rows = job
    path = task.first + path
    seed = seed_from(task.key)
    model, filter = prepare((task.model, filter), task.times)
    own = model
    if task.worlds is not None:
        own = prepare(
            built(task.worlds, world_key(seed, path), task.times.ts.dtype), task.times
        )
    task = task._replace(model=model)
    cloud_key = jax.random.fold_in(jax.random.fold_in(task.key, 1), path)
    filter_key = jax.random.fold_in(jax.random.fold_in(task.key, 2), path)
    sampler = _Sampler(task, own_seed(cloud_key, ""), filter.particles)
    blind = task.worlds and _Sampler(task, own_seed(filter_key, ""), filter.particles)
    source = _Conditional(Simulated(own, seed), sampler, blind)

    def estimate_at(row: WorldRow) -> Array:
        if (cloud := row.carry.source.blind) is None:
            return row.carry.filters[0].state.mean
        weights = jnp.exp(cloud.log_weights)
        points = jnp.where(weights[:, None] > 0, cloud.points, model.prior.mean[None])
        return model.space.spread(points, weights)[0]

    def keep(row: WorldRow) -> Keep:
        given = row.given
        cloud = row.carry.source.cloud
        weights = jnp.exp(cloud.log_weights)
        estimate = or_else(estimate_at(row), model.prior.mean)

        def average(x: Array) -> Array:
            shares = weights.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.sum(jnp.where(shares > 0, shares * x, 0), axis=0)

        moments = jax.vmap(lambda point: moments_of(model, point, estimate, given.truth))(
            cloud.points
        )
        found = sides_of(task, jax.tree.map(average, moments), estimate)
        return Keep(rows=(without_odds(given.y, given.odds), found))

    world = World(source, [] if blind else [filter], task.times, path, filter_key)
    _, kept = over_rows([world], keep, stores=True)
    ys, found = kept.rows
    found = jax.tree.map(lambda x: x[rows], found)
    mean = found.sides.mean(axis=0)
    return ((found.sides, found.sides**2), (mean, mean**2)), (ys, found)
