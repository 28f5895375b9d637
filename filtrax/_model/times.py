"""The times of a run, and what a filter is told about each step."""

import dataclasses
import datetime
import math
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks.tracing import concrete

Duration: TypeAlias = float | datetime.timedelta | np.timedelta64
LONG_GAP = 4  # Times the usual step.
FIRST_STEPS = 16  # Their mean so far is the usual step, which a live filter can know too.
MOST_TICKS = 2**20  # In one step. More are likely to come from a wrong unit.


class Ticks(NamedTuple):
    """Of a clock that ticks once a period, from the first time on."""

    moves: Int[Array, ""]  # How many the step passes.
    start: Float[Array, ""]  # The time of the last one before those.


class LastRow(NamedTuple):
    """The row that the state is leaving, as its sensor saw it."""

    number: Int[Array, ""]
    t: Float[Array, ""]
    dt: Float[Array, ""]
    u: PyTree
    row: Float[Array, " m"]  # As it was recorded.


class History(NamedTuple):
    """What a model keeps of the readings before a row."""

    p: PyTree  # Of its `Past`, if it has one.
    last: LastRow | None  # If its noises are correlated.
    members: tuple["History", ...] = ()  # Of each model of a bank, if any has a `Past`.


def with_past(u: Array | None, p: PyTree) -> PyTree:
    """What a model's functions get as their u."""
    if p is None:
        return u
    return p if u is None else (u, p)


def known_input(given: PyTree, history: History | None) -> Array | None:
    """The user's own input, from a step's u that may hold the history's p."""
    p = None if history is None else history.p
    if p is None:
        return given
    return None if jax.tree.structure(given) == jax.tree.structure(p) else given[0]


class Step(eqx.Module):
    """The move to one row, and the reading there.

    Attributes:
        index: The row's number, ().
        t: Its time, ().
        dt: The time since the row before, (), exact even where `t` is rounded.
        u: Its input, or `None`. The sensor sees `t` and `u`.
        t_before: The time of the row before, ().
        u_before: That row's input. The signal sees `t_before` and holds `u_before`.
        seen: Which components of the reading are present, (m,).
        long: Whether the step is far longer than usual, (), or `None` if none ever is.
        looks: Which sensors were asked for a reading, (m,), so that their gaps are misses.
            It is `None` if all always are.
        ticks: For the period of each `Discrete` signal, the number () of `moves` that
            end in this step, and the time () at which the first of them has its `start`.
        resumes: Whether this is the rest of a step that was cut at a time of `at=`, (), or
            `None` if none is. What happens once in a row has then already happened.
        history: Of a model with `past=` or `cross_cov=`. Both inputs then include its p.
    """

    index: Int[Array, ""]
    t: Float[Array, ""]
    dt: Float[Array, ""]
    u: Array | None
    t_before: Float[Array, ""]
    u_before: Array | None
    seen: Bool[Array, " m"]
    long: Bool[Array, ""] | None = None
    looks: Bool[Array, " m"] | None = None
    ticks: dict[float, Ticks] = eqx.field(default_factory=dict)
    resumes: Bool[Array, ""] | None = None
    history: History | None = None

    def given(self, history: History | None) -> "Step":
        """The step as a model with this history sees it."""
        if history is None:
            return self
        return dataclasses.replace(
            self,
            u=with_past(self.u, history.p),
            u_before=with_past(self.u_before, history.p),
            history=history,
        )

    def if_looking(self, log_chance: Float[Array, "*m"]) -> Float[Array, "*m"]:
        """The log chance of a miss, or 0 if not asked: of the row (), or of each reading (m,)."""
        if self.looks is None:
            return log_chance
        looks = self.looks if log_chance.size > 1 else jnp.any(self.looks)
        return jnp.where(looks, log_chance, 0)

    def once_a_row(self, chances: Float[Array, "K K"]) -> Float[Array, "K K"]:
        """The chances (K, K) of a chain that moves at each row, or none if it just has."""
        if self.resumes is None:
            return chances
        return jnp.where(
            self.resumes, jnp.eye(len(chances), dtype=chances.dtype), chances
        )

    def lasting(self, dt: Float[Array, ""], periods: tuple[float, ...]) -> "Step":
        """A step of the length dt (), which begins on a tick of each period."""
        ticks = {
            x: Ticks(jnp.maximum(jnp.round(dt / x), 1).astype(jnp.int32), self.t_before)
            for x in periods
        }
        return dataclasses.replace(self, dt=dt, ticks=ticks)


class Times(eqx.Module):
    """All the rows of a run.

    Attributes:
        ts: The times, (T,).
        dts: Each time minus the one before, (T,), starting with 0.
        inputs: The known inputs, (T, ...), or `None`.
        period: The mean step, (), or 1 if time never moves.
        regular: Whether every step is known to equal `period`.
        long: Which steps are far longer than the first few, (T,), or `None` if none is.
        looked: Which sensors were asked, (T, m), or `None` if all always were.
        periods: Those of the run's `Discrete` signals. There are P of them.
        ticks: The count and the start of each step's ticks, (T, P, 2), or `None`.
        resumes: Which steps are the rest of one that was cut, (T,), or `None`.
        histories: The `Step.history` of each row, where a model needs it and it is known.
    """

    ts: Float[Array, " T"]
    dts: Float[Array, " T"]
    inputs: Array | None
    period: Float[Array, ""]
    regular: bool = eqx.field(static=True)
    long: Bool[Array, " T"] | None = None
    looked: Bool[Array, "T m"] | None = None
    periods: tuple[float, ...] = eqx.field(static=True, default=())
    ticks: Float[Array, "T P 2"] | None = None
    resumes: Bool[Array, " T"] | None = None
    histories: History | None = None

    def __len__(self) -> int:
        return len(self.ts)

    @property
    def past(self) -> Int[Array, ""] | None:
        """How many rows there are, (), up to the last in which a sensor was asked."""
        if self.looked is None:
            return None
        numbers = jax.lax.iota(jnp.int32, count_rows(self)) + 1
        return jnp.max(jnp.where(self.looked.any(axis=-1), numbers, 0))

    def input(self, row: Array | int) -> Array | None:
        """The input of one row, or `None`."""
        return None if self.inputs is None else take(self.inputs, row)

    def step(self, row: Array | int, seen: Bool[Array, " m"]) -> Step:
        """The step to one row. Past the last row, time stands still."""
        row = jnp.asarray(row, jnp.int32)
        at = jnp.minimum(row, count_rows(self) - 1)
        before = jnp.maximum(at - 1, 0)
        dt = jnp.where(row == at, take(self.dts, at), 0)

        def of_row(rows: Array | None) -> Array | None:
            return None if rows is None else take(rows, at)

        step = Step(
            index=at,
            t=take(self.ts, at),
            dt=dt,
            u=self.input(at),
            t_before=take(self.ts, before),
            u_before=self.input(before),
            seen=seen,
            long=of_row(self.long),
            looks=of_row(self.looked),
            ticks=by_period(self.periods, of_row(self.ticks)),
            resumes=of_row(self.resumes),
        )
        return step.given(jax.tree.map(lambda rows: take(rows, at), self.histories))


class ForecastTimes(Times):
    """Times among which are forecasts, which the other rows do not follow from.

    A step's `index` counts only the real rows, so a filter draws what it would without these.
    """

    forecasts: Bool[Array, " T"] = eqx.field(kw_only=True)
    numbers: Int[Array, " T"] = eqx.field(kw_only=True)  # Of the real rows before each.
    follows: Int[Array, " T"] = eqx.field(kw_only=True)  # The last of those.
    real: Int[Array, " T"] = eqx.field(kw_only=True)  # The row of each number.

    def step(self, row: Array | int, seen: Bool[Array, " m"]) -> Step:
        step = super().step(row, seen)
        t_before = take(self.ts, take(self.follows, step.index))
        # A forecast holds the input before it, so `u_before` is right already.
        return dataclasses.replace(
            step, index=take(self.numbers, step.index), t_before=t_before
        )


def at_start(times: Times, history: History | None) -> Times:
    """The times that a filter's `init` is given, whose every step has the first history."""
    return dataclasses.replace(times, histories=jax.tree.map(lambda x: x[None], history))


def member_step(step: Step, j: int) -> Step:
    """The step as model j of a bank sees it, which has its own p."""
    history = step.history
    if history is None or not history.members:
        return step
    u = known_input(step.u, history)
    u_before = known_input(step.u_before, history)
    return dataclasses.replace(step, u=u, u_before=u_before).given(history.members[j])


def member_times(times: Times, j: int) -> Times:
    """The times as model j of a bank sees them."""
    if times.histories is None or not times.histories.members:
        return times
    return dataclasses.replace(times, histories=times.histories.members[j])


def as_period(period: Duration) -> float:
    """It is kept in full precision, as an error in it would grow with every tick."""
    if isinstance(period, datetime.timedelta | np.timedelta64):
        period = float(np.timedelta64(period) / np.timedelta64(1, "s"))
    known = concrete(period)
    if known is None:
        raise TypeError("period must be a plain number, also under jit, vmap and grad.")
    if known.ndim or known.dtype.kind not in "fiu" or not 0 < known < math.inf:
        raise ValueError(f"period must be a positive number or duration; got {period!r}.")
    return float(str(known))  # The 0.1 of a float32 is meant as 0.1.


def by_period(
    periods: tuple[float, ...], ticks: Float[Array, "P 2"] | None
) -> dict[float, Ticks]:
    if ticks is None:
        return {}
    counts = jnp.clip(jnp.nan_to_num(ticks[:, 0]), 0, MOST_TICKS + 1).astype(jnp.int32)
    return {x: Ticks(counts[k], ticks[k, 1]) for k, x in enumerate(periods)}


def count_rows(times: Times) -> int:
    """T. In a plain call it is a symbol, which `len` would refuse, until the kernel runs."""
    return times.ts.shape[0]


def one_row(times: Times) -> Times:
    """Only the types of the first row, for a fact that does not depend on the others."""

    def first(x: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((1, *x.shape[1:]) if x.ndim else (), x.dtype)

    return jax.tree.map(first, times)


def take(rows: Array, index: Array | int) -> Array:
    """`rows[index]`, without the arithmetic for negative indices."""
    return jax.lax.dynamic_index_in_dim(
        rows, index, keepdims=False, allow_negative_indices=False
    )
