"""The iterated Kalman filter and smoother: Gauss-Newton on a trajectory (Bell, 1994)."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks.arguments import as_count
from ..._model.model import Model
from ..._model.times import Step, Times
from ...laws import Belief, Jacobian
from ..base import AbstractSmoother, Notes, Rows, State, belief_of
from ..fitting import Linearising
from ..limiting import check_limiter
from ..signs import sign_notes
from . import rts as links
from .gauss_newton import Path, Problem, row_of, shifted

_UNSETTLED = (
    "the iterations had not settled when they ran out, so the estimate may be further off "
    "than its covariance says. Raise iterations=, or start from a better prior."
)


class _Window(NamedTuple):
    arrival: Belief  # Before the reading of the oldest row that is kept.
    rows: tuple[Float[Array, "kept m"], Step]
    path: Path


class IteratedKalman(AbstractSmoother):
    """The most probable recent path, for a state (n,) whose belief is far from linear.

    At each row it minimises the squared misfit of the prior, the steps and the readings
    over the last `window` rows. Each iteration is one pass of the extended smoother
    about the last path, and a line search. `smooth` does the same over all rows. It
    warns if the last iteration still wants to move by half a standard deviation.

    Args:
        model: Any model whose functions JAX can differentiate.
        iterations: How many at each row. `smooth` takes four times as many.
        window: How many rows are revised. With 1 this is the iterated EKF.
    """

    iterations: int = eqx.field(static=True)
    window: int = eqx.field(static=True)

    def __init__(self, model: Model, iterations: int = 5, window: int = 32):
        self.model = model
        self.iterations = as_count(iterations, "iterations")
        self.window = as_count(window, "window")

    def __check_init__(self) -> None:
        check_limiter(None, self.model.additive("IteratedKalman").noise)
        self.model.prior.check_proper("IteratedKalman")

    @property
    def is_linear_in_readings(self) -> bool:
        return True

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        prior = self.model.prior
        m = self.model.count_readings(times.input(0))
        still = dataclasses.replace(
            times.step(0, jnp.zeros(m, bool)), dt=jnp.zeros_like(times.period)
        )
        # Until the window fills, it holds rows in which nothing happens.
        rows, path = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (self.window - 1, *x.shape)),
            ((jnp.zeros(m, prior.mean.dtype), still), prior.mean),
        )
        return State(
            prior.mean,
            prior.factor,
            _Window(Belief(prior.mean, prior.factor), rows, path),
        )

    def predict(self, state: State, step: Step) -> State:
        model = self.model
        factor = belief_of(state).factor
        moved = model.motion.propagate(
            Linearising(model, Jacobian(), step.u_before), state.mean, factor, step
        )
        belief = links.predicted(factor, moved, False)[0]
        return State(belief.mean, belief.factor, state.memory)

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        arrival, rows, path = state.memory
        rows, path = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[None]]),
            (rows, path),
            ((y, step), state.mean),
        )
        first = belief_of(state) if self.window == 1 else arrival
        problem = Problem(self.model, first, lambda k: row_of(rows, k))
        space = self.model.space
        oldest = min(1, self.window - 1)

        def iterate(path: Path, _: None) -> tuple[Path, tuple]:
            found = problem.improved(path)
            newest = (path, found.moves, found.filtered, found.notes, found.unsettled)
            kept = (path, found.predicted.mean, found.predicted.factor)
            return found.path, (row_of(newest, self.window - 1), row_of(kept, oldest))

        path, passes = jax.lax.scan(iterate, path, length=self.iterations)
        (about, move, factor, _, unsettled), kept = row_of(passes, self.iterations - 1)
        memory = _Window(
            shifted(space, *kept), *jax.tree.map(lambda x: x[1:], (rows, path))
        )
        mean = jnp.where(jnp.any(step.seen), path[-1], state.mean)
        # The first pass has not yet looked at this reading, so its likelihood is honest.
        notes = Notes(cautions={_UNSETTLED: unsettled}).then(row_of(passes[0][3], 0))
        notes = sign_notes(self.model, state.mean, y, step).then(notes)
        return State(mean, shifted(space, about, move, factor).factor, memory, notes)

    def _whole(self, rows: Rows) -> Problem:
        prior = self.model.prior
        return Problem(self.model, Belief(prior.mean, prior.factor), lambda k: rows[k])

    def draw_paths(
        self, states: State, rows: Rows, key: PRNGKeyArray, draws: int
    ) -> State:
        best = self.retrace(states, rows)
        return State(self._whole(rows).drawn(best.mean, key, draws), notes=best.notes)

    def retrace(self, states: State, rows: Rows) -> State:
        problem = self._whole(rows)
        space = self.model.space
        path = jax.lax.fori_loop(
            0, 4 * self.iterations, lambda _, x: problem.improved(x).path, states.mean
        )
        found = problem.improved(path)
        factor = jax.vmap(functools.partial(links.carried, space))(
            path, found.moves, found.smoothed
        )
        notes = Notes(cautions={_UNSETTLED: jnp.any(found.unsettled)})
        return State(found.path, factor, notes=notes)
