"""The iterated Kalman filter and smoother: Gauss-Newton on a trajectory (Bell, 1994)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._checks.arguments import as_count, check_type
from ..._checks.errors import Caution, Result
from ..._model.maps import Function
from ..._model.model import Model
from ..._model.shapes import output_size
from ..._model.times import Step, Times, known_input, take
from ..._numerics.factor import Factor
from ...laws import Belief, Jacobian
from ...limiters import AbstractLimiter
from ..base import Notes, Rows, State, belief_of
from ..signs import sign_notes
from . import rts
from .base import transition
from .constraints import Aim, is_curved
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
# A curved limit is met by a few more steps of Newton's method on it alone.
_RESTORING = 8


class _Window(NamedTuple):
    arrival: Belief  # Before the reading of the oldest row that is kept.
    rows: tuple[Float[Array, "kept m"], Step]
    path: Path
    constants: PyTree  # What the update prepared.
    rejections: Int[Array, " m"] | None  # Kept only for a gate.
    is_filled: Bool[Array, " kept"] | None  # Which rows are real. Kept only for limits.


class _Iteration(NamedTuple):
    """What one iteration found at the newest row, and at the oldest that will be kept."""

    about: Float[Array, " n"]
    move: Float[Array, " d"]
    filtered: Factor
    notes: Notes
    unsettled: Array
    breached: Array | None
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

    With `constraints` it is a moving-horizon estimator, whose arrival cost is the filter's
    own prediction of the window's first row. An estimate may sit on its bound. The
    covariance and the likelihood are those of the linear model about that path, without the
    limits. A row whose limits cannot be met fails with `Result.INFEASIBLE`.

    Args:
        model: Any model whose functions JAX can differentiate.
        iterations: How many at each row. `smooth` takes four times as many.
        window: How many rows are revised. With 1 this is the iterated EKF.
        constraints: A function g(t, x, u) that returns () or (c,). Every row of the path
            keeps to g <= 0, with or without a reading.
        limiter: Bends the innovation, as in `Kalman`.
        gate: A chance such as 0.999, to leave out far readings as `Kalman` does.
    """

    iterations: int = eqx.field(static=True)
    window: int = eqx.field(static=True)
    limiter: AbstractLimiter | None
    constraints: Function | None

    def __init__(
        self,
        model: Model,
        iterations: int = 5,
        window: int = 32,
        *,
        constraints: Function | None = None,
        limiter: AbstractLimiter | None = None,
        gate: float | None = None,
    ):
        self.model = model
        self.iterations = as_count(iterations, "iterations")
        self.window = as_count(window, "window")
        self.limiter = limiter
        if constraints is not None:
            example = "a function of (t, x, u), such as lambda t, x, u: -x"
            check_type(constraints, Callable, "constraints", example)
        self.constraints = constraints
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
        is_filled = None
        if self.constraints is not None:
            output_size(
                self.constraints, "constraints", prior.mean, still.u, "g(t, x, u)"
            )
            is_filled = jnp.zeros(self.window - 1, bool)
        rejections = self._no_rejections(times)
        window = _Window(arrival, rows, path, self._constants(), rejections, is_filled)
        return State(prior.mean, prior.factor, window)

    def restarted(self, state: State) -> State:
        """With a window that holds nothing but the state's own mean (n,) and covariance."""
        window: _Window = state.memory
        ys, steps = window.rows
        still = dataclasses.replace(
            steps, dt=jnp.zeros_like(steps.dt), seen=jnp.zeros_like(steps.seen)
        )
        path = jnp.broadcast_to(state.mean, window.path.shape)
        window = window._replace(
            arrival=belief_of(state),
            rows=(ys, still),
            path=path,
            is_filled=jax.tree.map(jnp.zeros_like, window.is_filled),
        )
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
        is_filled = jax.tree.map(lambda x: jnp.append(x, True), window.is_filled)
        problem = self._problem(
            window.constants, arrival, lambda k: row_of(rows, k), is_filled
        )
        space = self.model.space
        oldest = min(1, self.window - 1)

        def iterate(path: Path, aim: Aim) -> tuple[Path, _Iteration]:
            found = problem.improved(path, aim)
            newest = self.window - 1
            return found.path, _Iteration(
                about=path[newest],
                move=found.moves[newest],
                filtered=row_of(found.filtered, newest),
                notes=row_of(found.notes, newest),
                unsettled=found.unsettled[newest],
                breached=jax.tree.map(jnp.any, found.breached),
                oldest_about=path[oldest],
                oldest_predicted=row_of(found.predicted, oldest),
            )

        schedule, final = self._schedule(self.iterations, step)
        path, iterations = jax.lax.scan(iterate, path, schedule)
        last: _Iteration = jax.tree.map(lambda x: x[-1], iterations)
        ahead = last.oldest_predicted
        window = window._replace(
            arrival=shifted(space, last.oldest_about, ahead.mean, ahead.factor),
            rows=jax.tree.map(lambda x: x[1:], rows),
            path=path[1:],
            is_filled=jax.tree.map(lambda x: x[1:], is_filled),
        )
        mean = path[-1]
        if self.constraints is None:
            mean = jnp.where(jnp.any(step.seen), mean, state.mean)
        factor = shifted(space, last.about, last.move, last.filtered).factor
        # The first pass has not yet looked at this reading, so its likelihood is honest.
        first = row_of(iterations.notes, 0)
        unsettled = iterations.unsettled[final]
        code = jax.tree.map(Result.INFEASIBLE.when, last.breached)
        notes = Notes(code=code, cautions={_UNSETTLED: unsettled}).then(first)
        notes = sign_notes(self.model, state.mean, y, step).then(notes)
        return State(mean, factor, window, notes)

    def _before_reading(self, state: State, step: Step) -> Prediction:
        belief = belief_of(state)
        constants = state.memory.constants
        return Prediction(self.model, step, constants, Jacobian(), belief, belief.factor)

    def _constants(self) -> PyTree:
        return for_sensor(self.updater, self.model).prepare(self.model)

    def _problem(
        self,
        constants: PyTree,
        arrival: Belief,
        row: Callable[[Array], tuple[Float[Array, " m"], Step]],
        is_filled: Bool[Array, " rows"] | None = None,
    ) -> LeastSquares:
        def limits(x: Float[Array, " n"], k: Array) -> Float[Array, " c"]:
            values = self._limits(x, row(k)[1])
            if is_filled is None:
                return values
            return jnp.where(take(is_filled, k), values, -jnp.inf)

        own = None if self.constraints is None else limits
        return LeastSquares(self.model, self.updater, constants, arrival, row, own)

    def _limits(self, x: Float[Array, " n"], step: Step) -> Float[Array, " c"]:
        assert self.constraints is not None
        values = jnp.asarray(self.constraints(step.t, x, step.u))
        if not jnp.issubdtype(values.dtype, jnp.floating):
            raise TypeError(
                "constraints must return numbers that are at most 0 where the state is "
                f"allowed, such as -x for x >= 0; got values of type {values.dtype}."
            )
        return jnp.atleast_1d(values).astype(x.dtype)

    def _schedule(self, iterations: int, step: Step) -> tuple[Aim, int]:
        """The aim of each step to take, and the number of the last one that fits."""
        model = self.model
        starts_inside = False
        restoring = 0
        if self.constraints is not None:
            u = known_input(step.u, step.history)
            starts_inside = not model.uncluttered.is_linear(u)
            limits = functools.partial(self._limits, step=step)
            restoring = _RESTORING * is_curved(limits, model.space, model.prior.mean)
        fitting = starts_inside + iterations
        numbers = np.arange(fitting + restoring)
        return Aim(numbers < starts_inside, numbers >= fitting), fitting - 1  # type: ignore[arg-type]

    def _whole(self, rows: Rows) -> LeastSquares:
        prior = Belief(self.model.prior.mean, self.model.prior.factor)
        return self._problem(self._constants(), prior, lambda k: rows[k])

    def draw_paths(
        self, states: State, rows: Rows, key: PRNGKeyArray, draws: int
    ) -> State:
        if self.constraints is not None:
            raise ValueError(
                "sample draws Gaussian paths, which would break the constraints. Drop them, "
                "and bound the state by a space such as fx.spaces.Positive."
            )
        best = self.retrace(states, rows)
        return State(self._whole(rows).drawn(best.mean, key, draws), notes=best.notes)

    def retrace(self, states: State, rows: Rows) -> State:
        problem = self._whole(rows)
        space = self.model.space
        schedule, final = self._schedule(4 * self.iterations + 1, rows[jnp.int32(0)][1])

        def iterate(path: Path, aim: Aim) -> tuple[Path, Array]:
            found = problem.improved(path, aim)
            return found.path, jnp.any(found.unsettled)

        earlier = jax.tree.map(lambda x: x[:-1], schedule)
        path, flags = jax.lax.scan(iterate, states.mean, earlier)
        found = problem.improved(path, jax.tree.map(lambda x: bool(x[-1]), schedule))
        unsettled = jnp.append(flags, jnp.any(found.unsettled))[final]
        factor = jax.vmap(functools.partial(rts.carried, space))(
            path, found.moves, found.smoothed
        )
        code = jax.tree.map(Result.INFEASIBLE.when, found.breached)
        notes = Notes(code=code, cautions={_UNSETTLED: unsettled})
        return State(found.path, factor, notes=notes)
