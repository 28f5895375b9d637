"""Filtering one reading at a time, for live data."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._checks.arguments import as_key
from ..._checks.errors import NumericalError, Result, warn
from ..._checks.precision import cast, working_dtype
from ..._data.arrays import NumbersLike, as_numbers
from ..._data.times import SAME_TIME, TimeLike, as_instants, in_seconds
from ..._driver.columns import Columns
from ..._driver.feedback import Entrant, Feedback, filter_of
from ..._driver.reporting import raise_on_failure, warn_of
from ..._driver.setup import can_miss, warn_of_rounded_time
from ..._engine import Repeated, one_call
from ..._filters.base import State
from ..._model.discretisation import periods_in
from ..._model.sensors.several import MixedSensors
from .arguments import PartialRow, ReadingLike, as_input, as_reading
from .backlog import Backlog, Entry, Reading
from .belief import as_belief, starting_from
from .fixed_lag import check_can_smooth, smoothed_from
from .states import AnyState, completed
from .stepper import (
    Stepper,
    check_live,
    columns_in,
    expected_at,
    held_input,
    reads_the_clock,
    with_probabilities,
)

_PLAIN = (float, int, np.float64, np.int64)
_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_EPS = {kind: float(np.finfo(kind).eps) for kind in (float, *_FLOATS)}
_adopt = jax.jit(lambda array: array)  # On a small array this is the quickest way.


class Origin(NamedTuple):
    """How a live filter was begun."""

    key: PRNGKeyArray | None
    period: float | None
    first: Any = None  # The first time.
    u: np.ndarray | None = None  # An example of the input.


class _Engine(NamedTuple):
    """What all the steps of one live filter share."""

    stepper: Stepper
    step: Repeated
    columns: Columns
    y: np.ndarray  # A row of gaps.
    rounding: float  # Of t, relative to its size. It is 0 if the model never reads t.
    takes_details: bool  # Whether the model needs a row's `details`.


class _Row(NamedTuple):
    """What the engine is given for one step."""

    times: Array  # The step, and the time.
    y: Array
    u: Array | None = None
    details: Array | None = (
        None  # The rounding of the time, then which sensors were asked.
    )


def _step(
    shared: tuple[Stepper, tuple[str, ...]], path: Array, state: AnyState, *arrays: Array
) -> tuple[AnyState, tuple[Array, dict[str, Array]]]:
    """The flags are the result and the cautions."""
    stepper, names = shared
    row = _Row(**dict(zip(names, arrays, strict=True)))
    state, notes = stepper.noted_step(
        state,
        row.times[0],
        row.y,
        row.u,
        t=row.times[1],
        looks=None if row.details is None else row.details[1:],
        rounding=None if row.details is None else row.details[0],
    )
    flags = state.result, notes.cautions
    return state, jax.tree.map(lambda x: jnp.asarray(x, jnp.uint8), flags)


class Online:
    """A filter that takes its readings as they arrive, and gives what `run` would.

    `step` returns a new object and leaves this one as it was, also when it raises. So
    a step without a reading is a forecast that can be thrown away. `fx.save` stores one,
    and `fx.load(path, like=filter)` resumes it.

    Args:
        filter: Any filter, or a `Feedback`, whose input is then `u`.
        key: For a filter that draws random numbers.
        period: The usual time between readings. `Kalman(steady=True)` needs it.
        lag: How much older than the newest a reading may be, in the units of t or as a
            duration. The filter then goes back and replays, and holds what `run` gives
            on the sorted rows. It keeps only the readings of the last `lag`, which
            `smoothed` can look back over.

    Attributes:
        filter: The filter.
        t: The time of the newest step, or `None`.
        rows: How many steps have been taken.
        origin: Its key, its period, its first time and an example of its input.
    """

    filter: Entrant
    t: Any
    rows: int
    origin: Origin
    _engine: _Engine | None
    _state: bytes  # As the engine packs it.
    _backlog: Backlog | None

    def __init__(
        self,
        filter: Entrant,
        *,
        key: PRNGKeyArray | None = None,
        period: float | None = None,
        lag: float | datetime.timedelta | np.timedelta64 | None = None,
    ):
        check_live(filter, period)
        if lag is not None and isinstance(filter, Feedback):
            raise ValueError(
                "A replay would change inputs that were already applied. With lag=, pass "
                "the filter alone, call the policy yourself, and give each step its u."
            )
        origin = Origin(None if key is None else as_key(key), period)
        self.__dict__.update(
            filter=filter,
            t=None,
            rows=0,
            origin=origin,
            _engine=None,
            _state=b"",
            _backlog=None if lag is None else Backlog.of(lag),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(
            f"An Online filter cannot be assigned to, as its next step would not see "
            f"the new {name}. "
            "Use online = online.reset(mean, cov)."
        )

    def step(self, t: TimeLike, y: ReadingLike = None, u: NumbersLike = None) -> "Online":
        """Move to time t and take the reading y (m,), if any, under the input u.

        The first step is where the prior stands. Without y no sensor was asked, while NaN
        from one that was asked is a miss. For `Sensors`, y may be a dict of those that
        were asked. With a lag, u may be left out, and is then the one that was held at t.
        """
        if t is None:
            raise ValueError("t must be a number or a date; got None.")
        if self._backlog is not None:
            return self._in_its_place(self._backlog, t, y, u)
        if self._engine is None:
            return self._begun(t, y, u).step(t, y, u)
        engine = self._engine
        if type(t) in _PLAIN and type(self.t) in _PLAIN:
            dt = t - self.t
            now = t
        else:
            t = t.copy()[()] if isinstance(t, np.ndarray) else t
            dt, now = self._in_seconds(t)
        if not SAME_TIME * abs(now) < dt < math.inf:
            dt = self._short_step(t, dt, now)
        elif engine.rounding and 8 * engine.rounding * abs(now) > dt:
            rounded = engine.y.dtype.type(abs(now))
            if 8 * np.spacing(rounded) > dt:
                warn_of_rounded_time(rounded)
        given = y
        looks = True
        if (
            type(y) is not np.ndarray
            or y.shape != engine.y.shape
            or y.dtype not in _FLOATS
        ):
            y, looks = as_reading(y, engine.y, engine.columns)
        row = (dt, now), y
        if u is not None or self.origin.u is not None:
            u = as_input(u, self.origin.u)
            if u.dtype.kind == "f" != self.origin.u.dtype.kind:  # type: ignore[union-attr]
                return self._with_float_inputs().step(t, given, u)
            row += (u,)
        if engine.takes_details:
            row += ([self._rounding(t, now), *np.broadcast_to(looks, y.shape).tolist()],)
        state, flags = engine.step(self._state, *row)
        if flags is not None:
            result, cautions = flags
            name = type(self.filter).__name__
            raise_on_failure(None, name, result, self.rows, hint="")
            warn_of(name, cautions, 1)
        # This is `_with`, written out since it is a good part of a step's time.
        following = object.__new__(Online)
        fields = following.__dict__
        fields.update(self.__dict__)
        fields["t"] = t
        fields["rows"] += 1
        fields["_state"] = state
        return following

    def _rounding(self, t: TimeLike, now: float) -> float:
        """How far it may have moved the time."""
        eps = _EPS.get(getattr(t, "dtype", type(t)), 0.0)
        return 2 * eps * max(abs(now), abs(self.origin.first)) if eps else 0.0

    def reset(
        self, mean: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> "Online":
        """The filter at the same time, with a new mean (n,) or cov (d, d).

        What is not given stays. It begins again from that Gaussian, as from a prior, so
        its `log_likelihood` and a bank's `probabilities` begin again too. With a lag, it
        takes no reading from before this time.
        """
        engine = self._engine
        if engine is None:
            filter = starting_from(self.filter, *as_belief(self.filter.model, mean, cov))
            return self._with(filter=filter)
        state = engine.stepper.reset(engine.step.unpack(self._state), mean, cov)
        if not np.isfinite(state.mean).all():
            raise ValueError(
                "The filter cannot begin from this mean and cov. They must be finite, and "
                "the mean must lie inside any bounds or grid."
            )
        backlog = None if self._backlog is None else Backlog(self._backlog.lag)
        return self._with(_state=engine.step.pack(state), _backlog=backlog)

    @one_call
    def expect(self, t: TimeLike, u: NumbersLike = None) -> State:
        """The `mean` (m,) and `cov` (m, m) of a reading at time t, with its noise.

        By default the input stays as it is. In clutter, this is the target's own reading.
        With a lag t may be late, and only the readings up to it are then used.
        """
        if self._backlog is not None:
            return self._before(self._backlog, t)[0].expect(t, u)
        engine = self._engine
        if engine is None:
            return self._begun(t, None, u).expect(t, u)
        dt, now = self._in_seconds(t)
        if dt and not SAME_TIME * abs(now) < dt < math.inf:
            dt = self._short_step(t, dt, now)
        if u is not None:
            u = as_input(u, self.origin.u)
            if u.dtype.kind == "f" != self.origin.u.dtype.kind:  # type: ignore[union-attr]
                return self._with_float_inputs().expect(t, u)
            u = u.astype(self.origin.u.dtype)  # type: ignore[union-attr]
        dtype = engine.y.dtype
        clock = np.array([now, self._rounding(t, now)], dtype)
        state = engine.step.unpack(self._state)
        expected = expected_at(engine.stepper, state, np.array(dt, dtype), u, clock)
        is_finite = np.isfinite(expected.mean)
        is_mixed = isinstance(self.filter.model.uncluttered.sensor, MixedSensors)
        if not (is_finite.any() if is_mixed else is_finite.all()):
            raise NumericalError(f"expect failed at t = {t}: {Result.NON_FINITE.advice}")
        return expected

    @one_call
    def smoothed(self, t: TimeLike) -> State:
        """The `mean` (n,) and `cov` (d, d) at the row of time t, given all readings so far.

        That row must lie within the `lag`.
        """
        check_can_smooth(filter_of(self.filter))
        backlog = self._backlog
        if backlog is None:
            raise ValueError("smoothed needs the last rows. Keep them with Online(lag=).")
        if not backlog.entries:
            raise ValueError("smoothed needs a row to look back at. Take a step first.")
        entries = backlog.entries[backlog.row_at(t) :]
        if len(entries) == 1:
            return State(self.mean, self.cov)
        engine = self._engine
        assert engine is not None
        ts, ys, us = zip(*(entry.reading for entry in entries), strict=True)
        instants = [as_instants([x]) for x in (self.origin.first, *ts)]
        return smoothed_from(
            engine.stepper,
            entries[1].before.state,
            in_seconds(np.concatenate(instants)),
            *tabled(self, ys),
            None if self.origin.u is None else np.array(us, self.origin.u.dtype),
        )

    def _in_seconds(self, t: TimeLike) -> tuple[float, float]:
        """The step to a time of any kind, and that time as the model sees it."""
        instants = [as_instants([x]) for x in (self.origin.first, self.t, t)]
        # Python's integers cannot wrap round, as unsigned ones would.
        first, before, now = in_seconds(np.concatenate(instants)).tolist()
        if self.rows and instants[-1].dtype == np.float32:
            _check_digits(instants[-1][0], (now - first) / self.rows)
        return now - before, now

    def _before(self, backlog: Backlog, t: TimeLike) -> tuple["Online", int]:
        """The filter, without its lag, just before a row at t, and that row's place."""
        if not backlog.entries:
            before = self._with(_backlog=None)
            place = 0
        else:
            place = backlog.place(t, backlog.seconds(t))
            later = backlog.entries[place:]
            before = later[0].before if later else self._with(_backlog=None)
        if place == 0 and before.rows:
            dt, now = before._in_seconds(t)  # noqa: SLF001
            if dt < -SAME_TIME * abs(now):
                raise ValueError(
                    f"t = {t} lies before t = {before.t}, where the filter was reset or its "
                    "backlog begins. The filter is unchanged. Drop the reading."
                )
        return before, place

    def _in_its_place(
        self, backlog: Backlog, t: TimeLike, y: ReadingLike, u: NumbersLike
    ) -> "Online":
        """Go back to just before t, take the reading, and take again those that follow."""
        t = t.copy()[()] if isinstance(t, np.ndarray) else t
        backlog = backlog._replace(anchor=t) if backlog.anchor is None else backlog
        before, place = self._before(backlog, t)
        entries = list(backlog.entries[:place])
        later = backlog.entries[place:]
        holds = u is None and self.origin.u is not None
        if holds and entries:
            u = entries[-1].reading.u
        elif holds and before._engine is not None:  # noqa: SLF001
            u = held_input(before._engine.stepper, before.state)  # type: ignore[arg-type]  # noqa: SLF001
        elif holds:  # The first input holds before its time too.
            u = self.origin.u
        live = before.step(t, y, u)
        own = live
        entries.append(Entry(backlog.seconds(t), live._copied(t, y, u), before, holds))  # noqa: SLF001
        for entry in later:
            reading = entry.reading
            if entry.holds:
                reading = reading._replace(u=entries[-1].reading.u)
            entries.append(entry._replace(reading=reading, before=live))
            live = live.step(*reading)
        if later:
            live = live._reporting(own)  # noqa: SLF001
        return live._with(_backlog=backlog.holding(entries))  # noqa: SLF001

    def _copied(self, t: TimeLike, y: ReadingLike, u: NumbersLike) -> Reading:
        """A caller may fill the same arrays with the next reading."""
        assert self._engine is not None
        row, looks = as_reading(y, self._engine.y, self._engine.columns)
        u = None if u is None else np.array(as_numbers(u, "u"))
        if isinstance(looks, bool):
            return Reading(t, np.array(row) if looks else None, u)
        return Reading(t, PartialRow(np.array(row), looks), u)

    def _reporting(self, other: "Online") -> "Online":
        """With what `other` says of its last reading."""
        assert self._engine is not None
        theirs = other.state
        said = {name: getattr(theirs, name) for name in ("innovation", "nis", "rejected")}
        state = self._engine.step.unpack(self._state)._replace(**said)
        return self._with(_state=self._engine.step.pack(state))

    @property
    def lag(self) -> float | None:
        """How late a reading may be, (), in the units of t or in seconds."""
        return None if self._backlog is None else self._backlog.lag

    def rewound(self) -> tuple["Online", list[Reading]]:
        """The filter as it was before its backlog, with no lag, and those readings (m,)."""
        entries = () if self._backlog is None else self._backlog.entries
        start = entries[0].before if entries else self._with(_backlog=None)
        return start, [entry.reading for entry in entries]

    def replayed(self, lag: float | None, readings: list[Reading]) -> "Online":
        """The opposite of `rewound`: this filter, given a lag and then these readings (m,)."""
        live = self._with(_backlog=None if lag is None else Backlog.of(lag))
        for reading in readings:
            live = live.step(*reading)
        return live

    def _with(self, **changes: Any) -> "Online":
        new = object.__new__(Online)
        new.__dict__.update(self.__dict__, **changes)
        return new

    def _with_float_inputs(self) -> "Online":
        """The first input was written as a whole number, and this one is not."""
        origin = self.origin._replace(u=np.asarray(self.origin.u, float))
        return self.resumed(self.filter, origin, self.state, self.t)

    def _short_step(self, t: TimeLike, dt: float, now: float) -> float:
        """Times that differ only by rounding are one time. A step back is refused."""
        if isinstance(t, float) and abs(dt) <= SAME_TIME * abs(now) < math.inf:
            dt = 0.0
        if 0 < dt < math.inf:
            return dt
        if dt < 0:
            raise ValueError(
                f"A reading at t = {t} came after t = {self.t}. Drop it, or let the "
                "filter go back for it with Online(lag=)."
            )
        if dt != 0:
            raise ValueError(f"t must be finite; got {t}. Drop that reading.")
        if self.rows and self.filter.model.sensor.reads_increments:
            raise ValueError(
                f"A Continuous sensor needs increasing times, but t = {t} repeats. Merge "
                "those rows, or use a Sampled sensor."
            )
        return dt

    def _begun(self, t: Any, y: NumbersLike, u: NumbersLike) -> "Online":
        like = y if isinstance(y, np.ndarray | jax.Array) and y.ndim else None
        filter = cast(self.filter, working_dtype(self.filter.model, like))
        t = t.copy()[()] if isinstance(t, np.ndarray) else t
        return self.resumed(filter, self.origin._replace(first=t, u=u), None, t)

    @staticmethod
    @one_call
    def resumed(
        filter: Entrant, origin: Origin, state: AnyState | None, t: TimeLike | None
    ) -> "Online":
        """The live filter that stands at `state`, of mean (n,), or at the prior, at time t."""
        fresh = Online(filter, key=origin.key, period=origin.period)
        if origin.first is None:
            return fresh
        stepper = Stepper(filter, origin.u, key=origin.key, period=origin.period)
        start = stepper.init(float(in_seconds([origin.first])[0]))
        if state is not None:
            state = state._replace(carry=completed(state.carry, start.carry))
        if state is not None and (state.probabilities is None) != (
            start.probabilities is None
        ):
            state = with_probabilities(stepper, cast(state, start.mean.dtype))
        state = (
            start
            if state is None
            else jax.tree.map(lambda x, like: x.astype(like.dtype), state, start)
        )
        u = None if stepper.u is None else np.asarray(stepper.u)
        y = np.full(stepper.readings, np.nan, start.mean.dtype)
        takes_details = bool(periods_in(filter)) or can_miss(filter)
        details = np.zeros(1 + len(y), y.dtype) if takes_details else None
        row = _Row(np.zeros(2, y.dtype), y, u, details)._asdict()  # type: ignore[arg-type]
        row = {name: x for name, x in row.items() if x is not None}
        step = Repeated(_step, (stepper, tuple(row)), start, list(row.values()))
        rounding = float(np.finfo(y.dtype).eps) * reads_the_clock(stepper, start.t)
        assert state is not None
        return fresh._with(  # noqa: SLF001
            filter=stepper.entrant,
            t=t,
            rows=int(state.rows),
            origin=origin._replace(u=u),
            _engine=_Engine(
                stepper, step, columns_in(stepper), y, rounding, takes_details
            ),
            _state=step.pack(state),
        )

    @property
    def state(self) -> AnyState | None:
        """As a `Stepper` holds it, with a mean (n,). It is `None` before the first step."""
        return None if self._engine is None else self._engine.step.unpack(self._state)

    @property
    def mean(self) -> Float[Array, " n"]:
        """The estimate, (n,)."""
        if self._engine is None:
            return self.filter.model.space.canonical(self.filter.model.prior.mean)
        return _adopt(self._engine.step.leaf(self._state, 0))

    def _field(self, name: str) -> Any:
        return None if self._engine is None else _adopt(getattr(self.state, name))

    @property
    def cov(self) -> Float[Array, "d d"] | None:
        """Its covariance (d, d), or `None`."""
        return self.filter.model.prior.cov if self._engine is None else self._field("cov")

    @property
    def u(self) -> Array | None:
        """The input that a `Feedback` chose at the last step, of the policy's shape, or `None`."""
        return self._field("u") if isinstance(self.filter, Feedback) else None

    @property
    def innovation(self) -> Float[Array, " m"] | None:
        """Of the reading that was given last, be it late, (m,), or `None`."""
        return self._field("innovation")

    @property
    def nis(self) -> Float[Array, ""] | None:
        """Of that reading, (), or `None`."""
        return self._field("nis")

    @property
    def rejected(self) -> Bool[Array, " m"] | None:
        """Which of the last readings a gate left out, (m,), or `None` without a gate."""
        return self._field("rejected")

    @property
    def probabilities(self) -> Float[Array, " K"] | None:
        """Of each model of a bank, or each mode of a `Switching` signal, (K,), or `None`."""
        if self._engine is None:
            return getattr(filter_of(self.filter), "probabilities", None)
        return self._field("probabilities")

    @property
    def log_likelihood(self) -> float | None:
        """Of all the readings so far, (), or `None`."""
        total = self._field("log_likelihood")
        return None if total is None else float(total)

    def __reduce__(self) -> tuple:
        if self._backlog is not None:
            start, readings = self.rewound()
            return Online.replayed, (start, self.lag, readings)
        return Online.resumed, (self.filter, self.origin, self.state, self.t)

    def __repr__(self) -> str:
        name = type(self.filter).__name__
        return f"Online({name}, rows={self.rows}, t={self.t}, mean={self.mean})"


def tabled(
    online: Online, ys: Sequence[np.ndarray | PartialRow | None]
) -> tuple[Float[np.ndarray, "T m"], Bool[np.ndarray, "T m"]]:
    """Readings of its backlog as rows, and which sensors were asked in each."""
    engine = online._engine  # noqa: SLF001
    assert engine is not None
    rows, looks = zip(*(as_reading(y, engine.y, engine.columns) for y in ys), strict=True)
    looked = [np.broadcast_to(x, engine.y.shape) for x in looks]
    return np.array(rows, engine.y.dtype), np.array(looked)


def _check_digits(t: np.float32, usual_step: float) -> None:
    if 0 < usual_step < 16 * np.spacing(abs(t)):
        warn(
            f"t is in float32, which at this size is spaced by {np.spacing(abs(t)):g}, so "
            "times may have merged or moved. Pass it as a float64 or a datetime64."
        )
