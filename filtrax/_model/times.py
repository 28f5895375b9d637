"""The times of a run, and what a filter is told about each step."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

LONG_GAP = 4  # Times the usual step.
FIRST_STEPS = 16  # Their mean so far is the usual step, which a live filter can know too.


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


def with_past(u: Array | None, p: PyTree) -> PyTree:
    """What a model's functions get as their u."""
    if p is None:
        return u
    return p if u is None else (u, p)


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
        looks: Whether the sensor was asked for a reading, (), so that none is a miss. It
            is `None` if it always is.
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
    looks: Bool[Array, ""] | None = None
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

    def if_looking(self, log_chance: Float[Array, ""]) -> Float[Array, ""]:
        """The log chance () of a miss, or 0 in a row that is only a forecast."""
        return log_chance if self.looks is None else jnp.where(self.looks, log_chance, 0)


class Times(eqx.Module):
    """All the rows of a run.

    Attributes:
        ts: The times, (T,).
        dts: Each time minus the one before, (T,), starting with 0.
        inputs: The known inputs, (T, ...), or `None`.
        period: The mean step, (), or 1 if time never moves.
        regular: Whether every step is known to equal `period`.
        long: Which steps are far longer than the first few, (T,), or `None` if none is.
        past: How many rows have happened, (), if the rest are a forecast.
        histories: The `Step.history` of each row, where a model needs it and it is known.
    """

    ts: Float[Array, " T"]
    dts: Float[Array, " T"]
    inputs: Array | None
    period: Float[Array, ""]
    regular: bool = eqx.field(static=True)
    long: Bool[Array, " T"] | None = None
    past: Int[Array, ""] | None = None
    histories: History | None = None

    def __len__(self) -> int:
        return len(self.ts)

    def input(self, row: Array | int) -> Array | None:
        """The input of one row, or `None`."""
        return None if self.inputs is None else take(self.inputs, row)

    def step(self, row: Array | int, seen: Bool[Array, " m"]) -> Step:
        """The step to one row. Past the last row, time stands still."""
        row = jnp.asarray(row, jnp.int32)
        at = jnp.minimum(row, count_rows(self) - 1)
        before = jnp.maximum(at - 1, 0)
        dt = jnp.where(row == at, take(self.dts, at), 0)
        t = take(self.ts, at)
        t_before = take(self.ts, before)
        long = None if self.long is None else take(self.long, at)
        looks = None if self.past is None else at < self.past
        u = self.input(at)
        u_before = self.input(before)
        step = Step(at, t, dt, u, t_before, u_before, seen, long, looks)
        return step.given(jax.tree.map(lambda rows: take(rows, at), self.histories))


def at_start(times: Times, history: History | None) -> Times:
    """The times that a filter's `init` is given, whose every step has the first history."""
    return dataclasses.replace(times, histories=jax.tree.map(lambda x: x[None], history))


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
