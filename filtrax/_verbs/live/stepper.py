"""One row at a time, as a pure function of a tree of arrays."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._checks.arguments import as_key, as_positive
from ..._checks.precision import cast, working_dtype
from ..._data.arrays import NumbersLike, as_inputs, as_numbers
from ..._data.labels import index_of
from ..._data.times import SAME_TIME, in_seconds
from ..._driver.columns import Columns, check_labels, columns_of
from ..._driver.expectation import can_expect, expected_reading
from ..._driver.feedback import (
    Entrant,
    Feedback,
    as_seen_by,
    check_entrant,
    filter_of,
)
from ..._driver.monitors.base import Stepped
from ..._driver.reporting import warn_of
from ..._driver.setup import check_inputs_are_used, count_readings, uses_time
from ..._driver.step import FilterCarry, Verdict, start, step_row
from ..._engine import compiled, one_call
from ..._filters.base import AbstractFilter, Notes, State
from ..._filters.gaussian.kalman import needs_period
from ..._model.discretisation import periods_in, prepare
from ..._model.maps import stack_lengths
from ..._model.model import Model
from ..._model.times import FIRST_STEPS, LONG_GAP, Step, Times, by_period
from ..._numerics.totals import Total
from .arguments import ReadingLike, by_name
from .belief import as_belief, starting_from
from .phase import Phase
from .states import AnyState, FeedbackState, Hidden, StepperState, flattened, unflattened


class Stepper(eqx.Module):
    """A filter as `state = step(state, dt, y, u)`, for `jit`, `vmap`, `scan`, `grad` and
    `jax.export`. It gives what `run` would, on a state (n,) and readings (m,).

    It never raises on a numerical failure: read `state.result`. Outside `jit`, it gives
    the filter's warnings.

    Args:
        filter: Any filter. With a `Feedback`, `step` takes no u, and gives `state.u`.
        u: An example of one row's input, if the model takes one.
        key: For a filter that draws random numbers.
        period: The usual time between rows. `Kalman(steady=True)` needs it.
    """

    filter: AbstractFilter
    u: Array | None
    key: PRNGKeyArray | None
    period: Float[Array, ""] | None
    policy: Callable | None

    def __init__(
        self,
        filter: Entrant,
        u: NumbersLike = None,
        *,
        key: PRNGKeyArray | None = None,
        period: float | None = None,
    ):
        check_live(filter, period)
        if u is not None and isinstance(filter, Feedback):
            raise ValueError("The policy of a Feedback makes the input. Drop u.")
        dtype = working_dtype(filter.model)
        filter = cast(filter, dtype)
        self.filter = filter_of(filter)
        self.policy = filter.policy if isinstance(filter, Feedback) else None
        self.u = None if u is None else jnp.asarray(as_inputs(u, dtype))
        self.key = None if key is None else as_key(key)
        self.period = (
            None if period is None else as_positive(period, "period", 0).astype(dtype)
        )
        times = self._times(jnp.zeros((), dtype), self.u)
        count_readings(self.filter.model, times)
        check_inputs_are_used(self.filter, times)
        self.filter.validate_run(times)

    @property
    def readings(self) -> int:
        """m."""
        model = self.filter.model
        times = self._times(jnp.zeros((), model.prior.mean.dtype), self.u)
        return count_readings(model, times)

    @property
    def entrant(self) -> Entrant:
        """The filter, or the `Feedback`, with its state (n,) in the working precision."""
        return self.filter if self.policy is None else Feedback(self.filter, self.policy)

    def _times(self, t: Array, u: Array | None) -> Times:
        period = jnp.ones_like(t) if self.period is None else self.period
        periods = periods_in(self.filter)
        times = Times(
            t[None],
            jnp.zeros_like(t)[None],
            None if u is None else u[None],
            period,
            False,
            jnp.zeros(1, bool),
            periods=periods,
            ticks=jnp.zeros((1, len(periods), 2), t.dtype) if periods else None,
        )
        return times if u is not None else as_seen_by(self.entrant, times)

    def _first(self, t: Array, u: Array | None) -> tuple[Array, Hidden]:
        times = self._times(t, u)
        zero = jnp.zeros_like(t)
        carry = start(prepare(self.entrant, times, known=False), times, self.key)
        state = carry.state
        return state.mean, Hidden(
            cov=state.cov,
            memory=state.memory,
            u=u,
            first_steps=zero,
            lost_time=zero,
            lost_likelihood=zero,
            phase=Phase.first(times.periods, t),
            remainder=carry.remainder,
            monitors=carry.monitors,
            history=carry.history,
        )

    def init(
        self,
        t0: ArrayLike = 0.0,
        *,
        mean: ArrayLike | None = None,
        cov: ArrayLike | None = None,
    ) -> AnyState:
        """The prior at the time t0. The first row then has dt = 0.

        A `mean` (n,) or a `cov` (d, d) takes the place of the prior's. Particles and
        ensembles are drawn from that Gaussian.
        """
        model = self.filter.model
        t0 = jnp.asarray(t0, model.prior.mean.dtype)
        if mean is None and cov is None:
            return self._init(t0)
        return self._init_from(t0, *as_belief(model, mean, cov))

    @compiled
    def _init_from(self, t0: Array, mean: Array, cov: Array) -> AnyState:
        filter = starting_from(self.filter, mean, cov)
        return eqx.tree_at(lambda self: self.filter, self, filter)._init(t0)  # noqa: SLF001

    @compiled
    def _restart(self, state: AnyState, mean: Array, cov: Array) -> AnyState:
        def sound(old: Array, new: Array) -> Array:
            return jnp.where(jnp.isfinite(old).all(), old, new)

        fresh = self._init_from(sound(state.t, jnp.zeros_like(state.t)), mean, cov)
        old = self._hidden(state)
        new = self._hidden(fresh)
        kept = {
            name: jax.tree.map(sound, getattr(old, name), getattr(new, name))
            for name in ("u", "first_steps", "lost_time", "phase", "history")
        }
        fresh = fresh._replace(rows=state.rows, carry=flattened(new._replace(**kept)))
        if isinstance(fresh, FeedbackState):
            fresh = fresh._replace(u=self.entrant.control(fresh.t, State(mean, cov)))  # type: ignore[union-attr]
        return fresh

    @compiled
    def _init(self, t0: Array) -> AnyState:
        mean, carry = self._first(t0, self.u)
        zero = jnp.zeros((), jnp.int32)
        cov = State(mean, carry.cov).cov_matrix
        state = StepperState(
            mean, cov, t0, zero, zero, 0 * t0, None, None, flattened(carry)
        )
        if self.policy is not None:
            state = FeedbackState(**state._asdict(), u=self._times(t0, None).input(0))  # type: ignore[arg-type]
        y = jnp.zeros(self.readings, t0.dtype)
        like = jax.eval_shape(lambda: self.noted_step(state, t0, y, self.u)[0])
        names = ("log_likelihood", "innovation", "nis", "rejected")
        state = state._replace(
            **{k: jax.tree.map(jnp.zeros_like, getattr(like, k)) for k in names}
        )
        return state if like.probabilities is None else self._with_probabilities(state)

    @compiled
    def _with_probabilities(self, state: AnyState) -> AnyState:
        """They come from an update, so this makes one that has no reading."""
        zero = jnp.zeros_like(state.t)
        gaps = jnp.full(self.readings, jnp.nan, zero.dtype)
        _, row = self._stepped(state, zero, gaps, self.u, None, zero, None)
        step = dataclasses.replace(row.step, dt=zero + 1)  # An increment needs a length.
        notes = row.filter.update(row.predicted, gaps, step).notes or Notes()
        return state._replace(probabilities=notes.extras.get("probabilities"))

    def reset(
        self,
        state: AnyState,
        mean: ArrayLike | None = None,
        cov: ArrayLike | None = None,
    ) -> AnyState:
        """The state with a new mean (n,) or cov (d, d), at the same time, and with no failure.

        What is not given stays. The filter begins again from that Gaussian, as from a
        prior, so its `log_likelihood` and a bank's `probabilities` begin again too.
        """
        model = self.filter.model
        given_mean, given_cov = as_belief(model, mean, cov)
        keeps_cov = cov is None and jnp.ndim(state.cov) == 2  # type: ignore[arg-type]
        return self._restart(
            state,
            state.mean if mean is None else given_mean,
            state.cov if keeps_cov else given_cov,  # type: ignore[arg-type]
        )

    @one_call
    def expect(self, state: AnyState, dt: ArrayLike, u: NumbersLike = None) -> State:
        """The `mean` (m,) and `cov` (m, m) of a reading after dt (), with its noise.

        By default the input stays as it is. In clutter, this is the target's own reading.
        It is NaN for a member of `Sensors` that is a `Likelihood`, and for a
        `Continuous` one among others.
        """
        u = None if u is None else self._as_input(u)
        return self._expect(state, _as_step(dt, state), u, None)

    @compiled
    def _expect(
        self, state: AnyState, dt: Array, u: Array | None, clock: Array | None
    ) -> State:
        """`clock` holds the time and its rounding, if they are known."""
        if not can_expect(self.filter.model.uncluttered.sensor):
            raise TypeError(
                "expect needs readings that are a function of the state plus noise. For "
                "others, step without a reading, and use the mean and cov of the state."
            )
        u = self._hidden(state).u if u is None else u
        gaps = jnp.full(self.readings, jnp.nan, dt.dtype)
        t, rounding = (None, None) if clock is None else clock
        _, row = self._stepped(state, dt, gaps, u, t, jnp.zeros_like(dt), rounding)
        filter = jax.tree.map(
            lambda x: x.uncluttered if isinstance(x, Model) else x,
            row.filter,
            is_leaf=lambda x: isinstance(x, Model),
        )
        m = count_readings(self.filter.model.uncluttered, self._times(state.t, u))
        step = dataclasses.replace(row.step, seen=jnp.ones(m, bool), looks=None)
        return State(*expected_reading(filter, row.predicted, step))

    def _hidden(self, state: AnyState) -> Hidden:
        _, like = jax.eval_shape(self._first, state.t, self.u)
        return unflattened(like, state.carry)

    def _carry(self, state: AnyState, hidden: Hidden) -> FilterCarry:
        chosen = None
        if isinstance(state, FeedbackState):
            # The user may have put any number here, in place of the policy's.
            usual = jnp.asarray(self._times(state.t, None).input(0))
            chosen = jnp.asarray(state.u, usual.dtype).reshape(usual.shape)
        return FilterCarry(
            state=State(state.mean, hidden.cov, hidden.memory),
            verdict=Verdict(state.result, state.rows),
            u=chosen,
            remainder=hidden.remainder,
            monitors=hidden.monitors,
            history=hidden.history,
        )

    def _as_input(self, u: NumbersLike) -> Array | None:
        if u is not None and self.policy is not None:
            raise ValueError(
                "The policy makes the input. If another was applied, pass state._replace(u=)."
            )
        if (u is None) != (self.u is None):
            raise ValueError(
                "Give an input u to Stepper and to every step, or to neither."
            )
        if self.u is None:
            return None
        u = as_numbers(u, "u")
        if u.dtype.kind == "f" != self.u.dtype.kind:
            raise TypeError(
                "Stepper was given whole numbers as its example of u, and this u holds "
                "floats. Write the example with floats, as in u=0.0."
            )
        if u.shape != self.u.shape:
            raise ValueError(
                f"step takes u like its example, of shape {self.u.shape}; got {u.shape}. "
                "For a batch, use jax.vmap."
            )
        dtype = self.filter.model.prior.mean.dtype
        return jnp.asarray(as_inputs(u, dtype), self.u.dtype)

    @one_call
    def step(
        self, state: AnyState, dt: ArrayLike, y: ReadingLike, u: NumbersLike = None
    ) -> AnyState:
        """Move on by dt (), and take the reading y (m,) under the input u.

        NaN marks a missing component, and so a miss. With `None`, no sensor was asked. For
        `Sensors`, y may be a dict of those that were.
        """
        looks = np.bool_(y is not None)
        if isinstance(y, Mapping):
            y, looks = by_name(y, columns_in(self))
        elif (labels := index_of(y)) is not None:
            check_labels(labels.tolist(), columns_in(self))
        state, cautions = self._step(
            state,
            _as_step(dt, state),
            jnp.asarray(as_numbers(y, "y"), state.mean.dtype),
            self._as_input(u),
            looks,
        )
        warn_of(type(self.filter).__name__, cautions, 1)
        return state

    @compiled
    def _step(
        self, state: AnyState, dt: Array, y: Array, u: Array | None, looks: ArrayLike
    ) -> tuple[AnyState, dict[str, Array]]:
        m = self.readings
        if y.shape not in ((m,), ()) or dt.shape:
            raise ValueError(
                f"step takes dt () and y ({m},); got {dt.shape} and {y.shape}. For a "
                "batch, use jax.vmap."
            )
        # One number can stand for several readings only as a gap.
        y = y if y.size == m else jnp.full(m, jnp.where(jnp.isnan(y), y, jnp.inf))
        state, notes = self.noted_step(
            state, dt, y.reshape(m), u, looks=jnp.asarray(looks)
        )
        return state, dict(notes.cautions)

    def noted_step(
        self,
        state: AnyState,
        dt: Array,
        y: Array,
        u: Array | None,
        t: Array | None = None,
        looks: Array | None = None,
        rounding: Array | None = None,
    ) -> tuple[AnyState, Notes]:
        """As `step`, on arrays of just the right types, and with the filter's `Notes`.

        If the row's time `t` is given, it is used in place of the running total, and
        `rounding` is how far off it may be. `looks`, () or (m,), says which sensors were
        asked. By default all were.
        """
        following, stepped = self._stepped(state, dt, y, u, t, looks, rounding)
        return following, stepped.notes

    def _stepped(
        self,
        state: AnyState,
        dt: Array,
        y: Array,
        u: Array | None,
        t: Array | None,
        looks: Array | None,
        rounding: Array | None,
    ) -> tuple[AnyState, Stepped]:
        hidden = self._hidden(state)
        times = self._times(state.t, u)

        # A run has all its times at once. Here the step is made from what is known so far.
        if t is None:
            dt = jnp.where(jnp.abs(dt) <= SAME_TIME * jnp.abs(state.t), 0, dt)
        dt = jnp.where(dt < 0, jnp.nan, dt)
        clock = Total(state.t, hidden.lost_time).plus(dt)
        clock = clock if t is None else Total(t, hidden.lost_time)
        earlier = jnp.clip(state.rows - 1, 0, FIRST_STEPS).astype(dt.dtype)
        long = dt * earlier > LONG_GAP * hidden.first_steps
        is_early = (state.rows > 0) & (state.rows <= FIRST_STEPS)
        before = u if u is None else jnp.where(state.rows == 0, u, hidden.u)  # type: ignore[arg-type]
        phase = hidden.phase
        ticks = None
        if phase is not None:
            phase, ticks = phase.after(times.periods, state.t, dt, rounding)
        step = Step(
            index=state.rows,
            t=clock.value,
            dt=dt,
            u=u,
            t_before=state.t,
            u_before=before,
            seen=~jnp.isnan(y),
            long=long,
            looks=None if looks is None else jnp.broadcast_to(looks != 0, y.shape),
            ticks=by_period(times.periods, ticks),
        )

        entrant = prepare(self.entrant, times, known=False)
        carry, stepped = step_row(entrant, self._carry(state, hidden), y, step)

        notes = stepped.notes
        likelihood = Total(state.log_likelihood, hidden.lost_likelihood)  # type: ignore[arg-type]
        if notes.log_likelihood is not None:
            likelihood = likelihood.plus(notes.log_likelihood)
        hidden = Hidden(
            cov=carry.state.cov,
            memory=carry.state.memory,
            u=u,
            first_steps=hidden.first_steps + jnp.where(is_early, dt, 0),
            lost_time=clock.lost,
            lost_likelihood=likelihood.lost,
            phase=phase,
            remainder=carry.remainder,
            monitors=carry.monitors,
            history=carry.history,
        )
        following = state._replace(
            mean=carry.estimate.mean,
            cov=carry.state.cov_matrix,
            t=clock.value,
            result=carry.verdict.result,
            rows=state.rows + 1,
            log_likelihood=None if notes.log_likelihood is None else likelihood.value,
            innovation=notes.innovation,
            nis=notes.nis,
            rejected=notes.rejected,
            probabilities=_probabilities(state, stepped),
            carry=flattened(hidden),
        )
        if isinstance(following, FeedbackState):
            following = following._replace(u=carry.u)
        return following, stepped


def restarted(stepper: Stepper, state: AnyState, mean: Array, cov: Array) -> AnyState:
    """The state with a new belief, as `as_belief` gives one, and without its failure.

    The clock, the input that is held and the model's history go on as they were.
    """
    return stepper._restart(state, mean, cov)  # noqa: SLF001


def _probabilities(state: AnyState, stepped: Stepped) -> Float[Array, " K"] | None:
    found = stepped.notes.extras.get("probabilities")
    if found is None or state.probabilities is None:
        return found
    # Over no time, an increment is passed over, and the update's notes are all zero.
    return jnp.where(jnp.any(found > 0), found, state.probabilities)


def _as_step(dt: ArrayLike, state: AnyState) -> Float[Array, ""]:
    if isinstance(dt, datetime.timedelta | np.timedelta64):
        dt = in_seconds([dt])[0]
    return jnp.asarray(dt, state.mean.dtype)


@compiled
def carry_of(stepper: Stepper, state: AnyState) -> FilterCarry:
    return stepper._carry(state, stepper._hidden(state))  # noqa: SLF001


@compiled
def held_input(stepper: Stepper, state: AnyState) -> Array | None:
    return stepper._hidden(state).u  # noqa: SLF001


def expected_at(
    stepper: Stepper, state: AnyState, dt: np.ndarray, u: NumbersLike, clock: np.ndarray
) -> State:
    """`Stepper.expect`, given the time and its rounding (2,)."""
    return stepper._expect(state, dt, u, clock)  # type: ignore[arg-type]  # noqa: SLF001


def with_probabilities(stepper: Stepper, state: AnyState) -> AnyState:
    return stepper._with_probabilities(state)  # noqa: SLF001


def columns_in(stepper: Stepper) -> Columns:
    model = stepper.filter.model
    zero = np.zeros((), model.prior.mean.dtype)
    return columns_of(model, stepper._times(zero, stepper.u))  # type: ignore[arg-type]  # noqa: SLF001


def reads_the_clock(stepper: Stepper, t: Array) -> bool:
    return uses_time(stepper.filter.model, stepper._times(t, stepper.u))  # noqa: SLF001


def check_live(entrant: Entrant, period: float | None) -> None:
    check_entrant(entrant)
    filter = filter_of(entrant)
    if period is not None:
        as_positive(period, "period", 0)
    elif needs_period(filter):
        raise ValueError("A steady filter depends on the step. Pass period=.")
    if stack_lengths(filter.model.signal) or stack_lengths(filter.model.sensor):
        raise ValueError(
            "A live filter cannot use matrices stacked over time. Pass each as an input."
        )
