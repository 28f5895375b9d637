"""Both sides by particles: one filter with the truth among them, and one without.

The first is conditional sequential Monte Carlo (Andrieu, Doucet and Holenstein, 2010).
Given its whole cloud, the truth is each particle with that particle's weight.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._driver.paths import Simulator
from .._driver.step import advance, start
from .._engine import map_rows, scan_rows, select
from .._filters.particle.bootstrap import Particle
from .._model.discretisation import prepare
from .._model.times import Step
from .._numerics.loops import anywhere
from .._numerics.random import Stream, own_seed, seed_from
from .._numerics.resampling import sample_size, systematic
from .sides import Task, moments_of, or_else, sides_of


class _Cloud(NamedTuple):
    points: Float[Array, "N n"]
    log_weights: Float[Array, " N"]
    place: Array  # Of the truth.


def _resampled(cloud: _Cloud, uniform: Array) -> _Cloud:
    """Systematic resampling, given that one of the comb's teeth falls on the truth."""
    weights = jnp.exp(cloud.log_weights)
    count = len(cloud.log_weights)
    edges = jnp.cumsum(weights)
    tooth = count * (edges[cloud.place] - uniform * weights[cloud.place]) / edges[-1]
    place = jnp.clip(jnp.floor(tooth), 0, count - 1)
    ancestors = systematic(weights, jnp.clip(tooth - place, 0, 1))
    return _Cloud(
        cloud.points[ancestors],
        jnp.full_like(weights, -math.log(count)),
        place.astype(jnp.int32),
    )


def by_particles(job: tuple[Task, Particle, Array], path: Array) -> PyTree:
    """To be summed: the sides (S, 4) at these rows and their mean, each with its squares.

    To be kept: the readings, and what was found at the rows.
    """
    (task, filter, rows) = job
    path = job[0].first + path
    times = task.times
    (model, filter) = prepare((task.model, filter), task.times)
    simulator = Simulator(model, seed_from(task.key))
    count = filter.particles
    keys = [jax.random.fold_in(jax.random.fold_in(task.key, k), path) for k in (1, 2)]
    seed = own_seed(keys[0], "")
    ids = jnp.arange(count)
    seen = jnp.ones(model.count_readings(times.input(0)), bool)
    dtype = times.ts.dtype

    def uniform(index: Array) -> Array:
        return (Stream(seed, jnp.asarray(count), index).uniform(1, dtype)[0] + 1) / 2

    def moved(cloud: _Cloud, step: Step) -> _Cloud:
        depleted = sample_size(cloud.log_weights) < 0.5 * count
        cloud = jax.lax.cond(
            anywhere(depleted),
            lambda: select(depleted, _resampled(cloud, uniform(step.index)), cloud),
            lambda: cloud,
        )
        points = map_rows(
            lambda x, i: model.motion.sample(x, step, Stream(seed, i, step.index)),
            cloud.points,
            ids,
        )
        return cloud._replace(points=points)

    def weighed(cloud: _Cloud, y: Array, step: Step) -> _Cloud:
        logs = map_rows(lambda x: model.log_likelihood(x, y, step), cloud.points)
        # A particle that has blown up cannot be the truth, which has not.
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        return cloud._replace(
            log_weights=jax.nn.log_softmax(cloud.log_weights + (logs - jnp.max(logs)))
        )

    def row(carry: tuple, index: Array) -> tuple[tuple, PyTree]:
        (x, cloud, state) = carry
        step = times.step(index, seen)
        x = simulator.move(x, path, step)
        moves = step.dt != 0
        read = simulator.read(x, path, step)
        if model.leaves_gaps:
            step = times.step(index, ~jnp.isnan(read))
        state, (_, y, _) = advance(filter, state, read, step)
        cloud = jax.lax.cond(moves, moved, lambda cloud, _: cloud, cloud, step)
        cloud = cloud._replace(
            points=jnp.where((ids == cloud.place)[:, None], x[None], cloud.points)
        )
        cloud = select(
            moves | (not model.sensor.reads_increments), weighed(cloud, y, step), cloud
        )
        weights = jnp.exp(cloud.log_weights)
        estimate = or_else(state.mean, model.prior.mean)

        def average(x: Array) -> Array:
            shares = weights.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.sum(jnp.where(shares > 0, shares * x, 0), axis=0)

        moments = jax.vmap(lambda point: moments_of(model, point, estimate, x))(
            cloud.points
        )
        found = sides_of(task, jax.tree.map(average, moments), estimate)
        return (x, cloud, state), (read, found)

    points = map_rows(lambda i: model.draw_start(Stream(seed, i, 0 * i)), ids)
    place = jnp.minimum(uniform(jnp.zeros((), jnp.int32)) * count, count - 1).astype(
        jnp.int32
    )
    cloud = _Cloud(points, jnp.full(count, -math.log(count), dtype), place)
    first = (simulator.first(path), cloud, start(filter, times, keys[1]))
    ys, found = scan_rows(row, first, len(times), stores=True)[1]
    found = jax.tree.map(lambda x: x[rows], found)
    mean = found.sides.mean(axis=0)
    return ((found.sides, found.sides**2), (mean, mean**2)), (ys, found)
