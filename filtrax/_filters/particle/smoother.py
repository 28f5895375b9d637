"""The particle smoother: paths drawn backwards, in time linear in the particles.

Each path steps to its true ancestor, and then tries a few others by the rule of
Metropolis and Hastings (Dau and Chopin, 2023). That keeps the paths from merging.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks.errors import Caution
from ..._checks.memory import check_draws_fit
from ..._model.model import Model
from ..._model.signals.motion import AbstractMotion
from ..._model.signals.periodic import Periodic
from ..._model.times import Step
from ..._numerics.factor import Factor
from ..._numerics.random import BACKWARD_FOLD, Stream
from ..._numerics.resampling import multinomial, systematic
from ..base import Notes, Rows, State

_TRIES = 4
_MERGED = Caution(
    34,
    "its smoothed paths merge into a few ancestors, so early rows are poor. Add "
    "particles, or use the smoother of a Kalman filter.",
)


def traced_back(model: Model, states: State, rows: Rows) -> State:
    """The mean and covariance at each row, of as many paths as there are particles."""
    weights = jnp.exp(states.memory.log_weights[-1])
    even = jnp.full_like(weights, 1 / len(weights))
    last = systematic(weights, jnp.asarray(0.5, weights.dtype))
    (means, covs), notes = _walked(
        model, states, rows, last, lambda xs: model.space.moments(xs, even)
    )
    means = jnp.concatenate([means, states.mean[-1:]])
    return State(
        means, jnp.concatenate([covs, jnp.asarray(states.cov)[-1:]]), notes=notes
    )


def drawn_back(model: Model, states: State, rows: Rows, draws: int) -> State:
    """Its mean holds the paths, (draws, T, n)."""
    check_draws_fit(draws, states.mean)
    clouds = states.memory
    stream = Stream(clouds.seed[0], jnp.asarray(_TRIES), rows.numbers[0])
    uniforms = (stream.uniform(draws, clouds.points.dtype, fold=BACKWARD_FOLD) + 1) / 2
    last = multinomial(jnp.exp(clouds.log_weights[-1]), uniforms)
    paths, notes = _walked(model, states, rows, last, lambda xs: xs)
    return State(
        jnp.concatenate([paths, clouds.points[-1][last][None]]).swapaxes(0, 1),
        notes=notes,
    )


def _walked(
    model: Model, states: State, rows: Rows, last: Array, keep: Callable[[Array], Any]
) -> tuple[Any, Notes]:
    """From these particles of the last row, what is kept of the paths at each earlier one."""
    clouds = states.memory
    count = len(last)
    dtype = clouds.points.dtype
    seed = clouds.seed[0]

    def back(chosen: Array, k: Array) -> tuple[Array, tuple]:
        step = rows[k + 1][1]
        points = clouds.points[k]
        later = clouds.points[k + 1][chosen]
        chosen = clouds.ancestors[k + 1][chosen]
        motion = model.motion
        has_density = step.dt != 0
        if isinstance(motion, Periodic):  # Only a single tick has one.
            has_density &= step.ticks[motion.period].moves == 1
            step = motion.tick(step, jnp.zeros((), jnp.int32))
            motion = motion.once
        if motion.is_one_piece():
            floor = 1e-8 * jnp.diag(states.cov[k + 1])  # type: ignore[index]
            density = jax.vmap(lambda x, y: _log_density(motion, x, y, step, floor))

            def attempt(j: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
                uniforms = (
                    Stream(seed, j, k).uniform(2 * count, dtype, fold=BACKWARD_FOLD) + 1
                ) / 2
                others = multinomial(jnp.exp(clouds.log_weights[k]), uniforms[:count])
                logs = density(points[others], later)
                accept = (jnp.log(uniforms[count:]) < logs - both[1]) & has_density
                return jnp.where(accept, others, both[0]), jnp.where(
                    accept, logs, both[1]
                )

            chosen = jax.lax.fori_loop(
                0, _TRIES, attempt, (chosen, density(points[chosen], later))
            )[0]
        shares = jnp.zeros_like(clouds.log_weights[k]).at[chosen].add(1 / count)
        return chosen, (keep(points[chosen]), 1 / jnp.sum(shares**2))

    kept, sizes = jax.lax.scan(back, last, rows.numbers[:-1], reverse=True)[1]
    fewest = min(count / 50, clouds.points.shape[1] / 50, 5)
    return kept, Notes(cautions={_MERGED: jnp.any(sizes < fewest)})


def _log_density(
    motion: AbstractMotion, x: Array, later: Array, step: Step, floor: Array
) -> Array:
    """`floor` stands in for no noise at all, where only the true ancestor fits."""
    noise = motion.noise(x, step).triangular(Factor.of(floor))
    misfit = noise.mahalanobis(motion.space.minus(later, motion.mean(x, step)))
    return (
        -(misfit + jnp.sum(jnp.log(jnp.where(noise.weights > 0, noise.weights, 1)))) / 2
    )
