"""The iterated Kalman filter and smoother: Gauss-Newton on a trajectory (Bell, 1994)."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._checks.arguments import as_count
from ..._checks.errors import Caution
from ..._model.model import Model
from ..._model.times import Step, Times
from ..._numerics.factor import Factor
from ...laws import Belief, Jacobian
from ...limiters import AbstractLimiter
from ..base import Notes, Rows, State, belief_of
from ..signs import sign_notes
from . import rts
from .base import transition
from .gate import AbstractGatedFilter, as_gate
from .gauss_newton import LeastSquares, Path, row_of, shifted
from .updates.base import Prediction
from .updates.by_sensor import for_sensor
from .updates.kalman import KalmanUpdate

_UNSETTLED = Caution(
    8,
    "the iterations had not settled when they ran out, so the estimate may be further off "
    "than its covariance says. Raise iterations=, or start from a better prior.",
)


class _Window(NamedTuple):
    arrival: Belief  # Before the reading of the oldest row that is kept.
    rows: tuple[Float[Array, "kept m"], Step]
    path: Path
    constants: PyTree  # What the update prepared.
    rejections: Int[Array, " m"] | None  # Kept only for a gate.


class _Iteration(NamedTuple):
    """What one iteration found at the newest row, and at the oldest that will be kept."""

    about: Float[Array, " n"]
    move: Float[Array, " d"]
    filtered: Factor
    notes: Notes
    unsettled: Array
    oldest_about: Float[Array, " n"]
    oldest_predicted: Belief


class IteratedKalman(AbstractGatedFilter):
    """The most probable recent path, for a state (n,) whose belief is far from linear.

    At each row it minimises the squared misfit of the prior, the steps and the readings
    over the last `window` rows. Each iteration is one pass of the extended smoother
    about the last path, and a line search. `smooth` does the same over all rows. It
    warns if the last iteration still wants to move by half a standard deviation.

    Each pass takes a row in as `ExtendedKalman` does, so it limits outliers and weighs
    false alarms afresh. In a bank of `InteractingModels`, mixing replaces the past with one
    Gaussian, so only the last step is revised, unless no other model leads to this one.

    Args:
        model: Any model whose functions JAX can differentiate.
        iterations: How many at each row. `smooth` takes four times as many.
        window: How many rows are revised. With 1 this is the iterated EKF.
        limiter: Bends the innovation, as in `Kalman`.
        gate: A chance such as 0.999, to leave out far readings as `Kalman` does.
    """

    iterations: int = eqx.field(static=True)
    window: int = eqx.field(static=True)
    limiter: AbstractLimiter | None

    def __init__(
        self,
        model: Model,
        iterations: int = 5,
        window: int = 32,
        *,
        limiter: AbstractLimiter | None = None,
        gate: float | None = None,
    ):
        self.model = model
        self.iterations = as_count(iterations, "iterations")
        self.window = as_count(window, "window")
        self.limiter = limiter
        self.gate = as_gate(gate)

    def __check_init__(self) -> None:
        for_sensor(self.updater, self.model).check(self.model, "IteratedKalman")
        self.model.uncluttered.additive("IteratedKalman")
        self.model.prior.check_proper("IteratedKalman")
        self.model.check_moments("IteratedKalman")

    @property
    def updater(self) -> KalmanUpdate:  # type: ignore[override]
        return KalmanUpdate(self.limiter)

    @property
    def is_linear_in_readings(self) -> bool:
        return self.updater.is_linear_in_readings

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        prior = self.model.prior
        m = self.model.count_readings(times.input(0))
        still = dataclasses.replace(
            times.step(0, jnp.zeros(m, bool)), dt=jnp.zeros_like(times.period), looks=None
        )
        # Until the window fills, it holds rows in which nothing happens.
        rows, path = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (self.window - 1, *x.shape)),
            ((jnp.zeros(m, prior.mean.dtype), still), prior.mean),
        )
        arrival = Belief(prior.mean, prior.factor)
        window = _Window(
            arrival, rows, path, self._constants(), self._no_rejections(times)
        )
        return State(prior.mean, prior.factor, window)

    def restarted(self, state: State) -> State:
        """With a window that holds nothing but the state's own mean (n,) and covariance."""
        window: _Window = state.memory
        ys, steps = window.rows
        still = dataclasses.replace(
            steps, dt=jnp.zeros_like(steps.dt), seen=jnp.zeros_like(steps.seen)
        )
        path = jnp.broadcast_to(state.mean, window.path.shape)
        window = window._replace(arrival=belief_of(state), rows=(ys, still), path=path)
        return dataclasses.replace(state, memory=window)

    def predict(self, state: State, step: Step) -> State:
        before = belief_of(state)
        moved = transition(self.model, Jacobian(), before, step)
        after, _ = rts.predicted(before.factor, moved, False)
        return State(after.mean, after.factor, state.memory)

    def _take(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        window: _Window = state.memory
        rows, path = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[None]]),
            (window.rows, window.path),
            ((y, dataclasses.replace(step, looks=None)), state.mean),
        )
        arrival = belief_of(state) if self.window == 1 else window.arrival
        problem = LeastSquares(
            self.model, self.updater, window.constants, arrival, lambda k: row_of(rows, k)
        )
        space = self.model.space
        oldest = min(1, self.window - 1)

        def iterate(path: Path, _: None) -> tuple[Path, _Iteration]:
            found = problem.improved(path)
            newest = (path, found.moves, found.filtered, found.notes, found.unsettled)
            return found.path, _Iteration(
                *row_of(newest, self.window - 1), *row_of((path, found.predicted), oldest)
            )

        path, iterations = jax.lax.scan(iterate, path, length=self.iterations)
        last: _Iteration = row_of(iterations, self.iterations - 1)
        ahead = last.oldest_predicted
        window = window._replace(
            arrival=shifted(space, last.oldest_about, ahead.mean, ahead.factor),
            rows=jax.tree.map(lambda x: x[1:], rows),
            path=path[1:],
        )
        mean = jnp.where(jnp.any(step.seen), path[-1], state.mean)
        factor = shifted(space, last.about, last.move, last.filtered).factor
        # The first pass has not yet looked at this reading, so its likelihood is honest.
        first = row_of(iterations.notes, 0)
        notes = Notes(cautions={_UNSETTLED: last.unsettled}).then(first)
        notes = sign_notes(self.model, state.mean, y, step).then(notes)
        return State(mean, factor, window, notes)

    def _before_reading(self, state: State, step: Step) -> Prediction:
        belief = belief_of(state)
        constants = state.memory.constants
        return Prediction(self.model, step, constants, Jacobian(), belief, belief.factor)

    def _constants(self) -> PyTree:
        return for_sensor(self.updater, self.model).prepare(self.model)

    def _whole(self, rows: Rows) -> LeastSquares:
        prior = Belief(self.model.prior.mean, self.model.prior.factor)
        return LeastSquares(
            self.model, self.updater, self._constants(), prior, lambda k: rows[k]
        )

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
        factor = jax.vmap(functools.partial(rts.carried, space))(
            path, found.moves, found.smoothed
        )
        notes = Notes(cautions={_UNSETTLED: jnp.any(found.unsettled)})
        return State(found.path, factor, notes=notes)
