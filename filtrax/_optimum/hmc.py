"""Both sides by Markov chains on the path's posterior: one from the truth, one from the mode.

The truth is an exact draw of that posterior, so the first chain is stationary from its
start, however badly it mixes. The moves are Hamiltonian, with the standard normal part of
the motion taken exactly (Beskos, Pinski, Sanz-Serna and Stuart, 2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._driver.paths import Simulator
from .._engine import select
from .._model.discretisation import memory_of, prepare
from .._model.times import History, take
from .._numerics.random import PRIOR_FOLD, Stream, own_seed, seed_from
from .preconditioning import Draws, Policy, follow, most_probable
from .sides import Task, moments_of, or_else, sides_of
from .timeline import Timeline, Unrolled

LEAPS = 8
_LONGEST = 0.28  # Of a leap. All of them together then turn a little past a right angle.
# A run has stretches of equal length: one to tune the leaps, then those of each chain.
_TUNING = 1
_FROM_MODE = 2
_FROM_TRUTH = 2
STRETCHES = _TUNING + _FROM_MODE + _FROM_TRUTH


class _PhasePoint(NamedTuple):
    xi: Draws
    excess: Array  # Of the cost over that of a standard normal.
    slope: Draws
    end: Float[Array, " n"]


def _energy(draws: Draws) -> Array:
    return (jnp.sum(draws[0] ** 2) + jnp.sum(draws[1] ** 2)) / 2


class _Truth(NamedTuple):
    """A simulated path. All but `end` and the first draw have an entry for each piece."""

    draws: Draws
    befores: Float[Array, "L n"]
    end: Float[Array, " n"]
    rows: Float[Array, "L m"]  # As they would be recorded.
    samples: Float[Array, "L m"]
    histories: History | None


def _truth(path: Unrolled, seed: Array, number: Array) -> _Truth:
    model = path.model
    line = path.timeline
    dtype = path.model.prior.mean.dtype
    z = Stream(seed, number, jnp.zeros_like(number)).normal(
        model.dimension, dtype, PRIOR_FOLD
    )

    def piece(carry: tuple[Array, History | None], k: Array) -> tuple[tuple, tuple]:
        x, history = carry
        now = path.given(jax.tree.map(lambda x: x[None], history))
        step = now.step(k)
        z = Stream(seed, number, step.index).normal(
            path.width, dtype, take(line.piece, k)
        )
        moved = now.move(x, z, k)
        row = Simulator(model, seed).read(moved, number, step)
        step = now.step(k, row)
        ends_row = take(line.piece, k) == take(line.pieces, k) - 1
        following = select(ends_row, memory_of(model).after(row, step), history)
        return (moved, following), (z, x, row, model.sensor.sample_of(row, step), history)

    first = (path.start(z), path.first_history)
    (end, _), (zs, befores, rows, samples, histories) = jax.lax.scan(
        piece, first, path.numbers
    )
    return _Truth((z, zs), befores, end, rows, samples, histories)


class _Chain(NamedTuple):
    path: Unrolled
    ys: Array
    policy: Policy
    seed: Array

    def at(self, xi: Draws) -> _PhasePoint:
        def cost(xi: Draws) -> tuple[Array, Array]:
            return follow(self.path, self.ys, self.policy, xi, self.path.last)[:2]  # type: ignore[return-value]

        (value, end), slope = jax.value_and_grad(cost, has_aux=True)(xi)
        return _PhasePoint(
            xi, value - _energy(xi), jax.tree.map(jnp.subtract, slope, xi), end
        )

    def move(
        self, now: _PhasePoint, leap: Array, number: Array
    ) -> tuple[_PhasePoint, Array]:
        """The next point, and the chance that the move had of being accepted."""
        stream = Stream(self.seed, number, jnp.zeros_like(number))
        dtype = leap.dtype
        speeds = jax.lax.map(
            lambda k: Stream(self.seed, number, k + 1).normal(self.path.width, dtype),
            self.path.numbers,
        )
        momentum = (stream.normal(len(now.xi[0]), dtype), speeds)
        coin, shrink = (stream.uniform(2, dtype, fold=1) + 1) / 2
        leap = leap * jnp.exp(
            -3 * shrink**4
        )  # Now and then far shorter, for tight corners.
        cos = jnp.cos(leap)
        sin = jnp.sin(leap)

        def one(both: tuple[_PhasePoint, Draws], _: None) -> tuple[tuple, None]:
            point, p = both
            p = jax.tree.map(lambda p, g: p - leap / 2 * g, p, point.slope)
            new = self.at(jax.tree.map(lambda q, p: cos * q + sin * p, point.xi, p))
            return (
                new,
                jax.tree.map(
                    lambda q, p, g: cos * p - sin * q - leap / 2 * g,
                    point.xi,
                    p,
                    new.slope,
                ),
            ), None

        new, last = jax.lax.scan(one, (now, momentum), length=LEAPS)[0]
        before, after = (
            x.excess + _energy(x.xi) + _energy(p)
            for x, p in ((now, momentum), (new, last))
        )
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(before - after, 0)))
        return select(coin < chance, new, now), chance


def by_chains(job: tuple[Task, Timeline, Array, Array], number: Array) -> PyTree:
    """The sides (4,) at one row and their squares, then the readings and what was found.

    Each stretch makes `moves` moves.
    """
    (task, timeline, row, moves) = job
    number = job[0].first + number
    model = prepare(task.model, task.times)
    path = Unrolled(model, task.times, timeline, row)
    space = model.space
    draws, befores, truth, reads, ys, histories = _truth(
        path, seed_from(task.key), number
    )
    path = path.given(histories)  # With the readings, it is as good as known inputs.
    policy = most_probable(path, ys)
    true = (
        policy[0].coordinates(path, policy[0].before, draws[0]),
        jax.lax.map(
            lambda row: row[0].coordinates(path, *row[1:]), (policy[1], befores, draws[1])
        ),
    )
    sampler = _Chain(
        path,
        ys,
        policy,
        own_seed(jax.random.fold_in(jax.random.fold_in(task.key, 3), number), ""),
    )

    def stretch(carry: tuple, s: Array) -> tuple[tuple, None]:
        xi, leap, centre, sums = carry
        # The second chain ends with its estimate, and the first begins with the truth.
        turn = s == _TUNING + _FROM_MODE
        point = sampler.at(select(turn, true, xi))
        estimate = space.plus(
            centre, sums.offset / (_FROM_MODE * moves).astype(leap.dtype)
        )
        centre = or_else(
            jnp.where(turn, estimate, jnp.where(s <= _TUNING, point.end, centre)),
            model.prior.mean,
        )
        sums = jax.tree.map(lambda x: jnp.where(turn | (s == _TUNING), 0, x), sums)

        def move(i: Array, inner: tuple) -> tuple:
            point, chance = sampler.move(inner[0], inner[1], s * moves + i)
            tuned = jnp.minimum(
                inner[1] * jnp.exp((chance - 0.75) * 2 / jnp.sqrt(i + 4.0)), _LONGEST
            )
            sums = jax.tree.map(
                jnp.add, inner[2], moments_of(model, point.end, centre, truth)
            )
            return point, jnp.where(s < _TUNING, tuned, inner[1]), sums

        point, leap, sums = jax.lax.fori_loop(0, moves, move, (point, leap, sums))
        return (point.xi, leap, centre, sums), None

    prior = model.prior.mean
    start = (
        jax.tree.map(jnp.zeros_like, true),
        jnp.asarray(_LONGEST, prior.dtype),
        prior,
        jax.tree.map(jnp.zeros_like, moments_of(model, prior, prior, prior)),
    )
    *_, centre, sums = jax.lax.scan(
        stretch, start, jnp.arange(STRETCHES, dtype=jnp.int32)
    )[0]
    count = (_FROM_TRUTH * moves).astype(prior.dtype)
    found = sides_of(task, jax.tree.map(lambda x: x / count, sums), centre)
    # A row's reading is the one after its last piece.
    lasts = jnp.searchsorted(timeline.row, jnp.arange(len(task.times)), side="right") - 1
    return (found.sides, found.sides**2), (reads[lasts], found)
