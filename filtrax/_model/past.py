"""Models that depend on the readings before the row.

`Past` is a summary of those readings that the user defines. Correlated noises need the
last reading itself. Both travel from row to row as one `History`, which the truth and
each filter keep for themselves, and which reaches a model through the `Step`. Given the
history such a model is an ordinary one, so no filter needs to know of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._checks.arguments import as_array, check_type, takes
from .._engine import select
from .times import History, LastRow, Step, member_step


class Past(eqx.Module):
    """What a model remembers of its readings: after each row, p = update(t, p, y).

    The model's functions get p as their u, or (u, p) if there are inputs too. The signal
    holds the p of row k until row k + 1, whose sensor sees it too. The sensor of row 0
    sees `start`. A row in which no sensor was asked, such as a forecast, leaves p as it is.

    Args:
        update: A function of (t (), p, y (m,)) that returns the next p. It gets the row as
            it was recorded: increments from a `Continuous` sensor, and NaN for a gap.
        start: The first p: a number or an array, or a tuple or a dict of them.
    """

    update: Callable[[Array, PyTree, Array], PyTree]
    start: PyTree[Array]

    def __init__(
        self, update: Callable[[Array, PyTree, Array], PyTree], start: PyTree[ArrayLike]
    ):
        check_type(update, Callable, "Past's update", "a function of (t, p, y)")
        if not takes(update, 3):
            raise TypeError("Past's update must take three arguments: update(t, p, y).")
        self.update = update
        self.start = jax.tree.map(
            lambda x: as_array(x, "Past's start", 3),
            start,
            is_leaf=lambda x: isinstance(x, list),
        )


class HistoryKeeper(NamedTuple):
    """What a model needs to have kept of its readings."""

    past: Past | None
    keeps_last_row: bool
    reads_increments: bool
    members: tuple["HistoryKeeper", ...] = ()  # As in `History`.

    def first(self, step: Step) -> History:
        """Before the first row, whose step this is."""
        start = None if self.past is None else self.past.start
        history = History(start, None, tuple(x.first(step) for x in self.members))
        if not self.keeps_last_row:
            return history
        nothing = jnp.full(step.seen.shape, jnp.nan, step.t.dtype)
        return history._replace(last=_last_row(step.given(history), nothing))

    def after(self, row: Float[Array, " m"], step: Step) -> History | None:
        """After the recorded row. The `step` was given the history before it."""
        if step.history is None:
            return None
        p = step.history.p
        last = step.history.last
        row = jnp.where(step.seen, row, jnp.nan)
        stands_still = step.dt == 0
        if self.past is not None:
            # An increment over no time is zero, whatever was recorded for it.
            y = jnp.where(stands_still & self.reads_increments, 0, row)
            was_asked = jnp.any(True if step.looks is None else step.looks)
            p = select(was_asked, _following(self.past, p, y, step), p)
        if last is not None:
            # The state has not left the earlier row yet, so an empty one changes nothing.
            is_empty = self.reads_increments | ~step.seen.any()
            last = select(stands_still & is_empty, last, _last_row(step, row))
        members = [x.after(row, member_step(step, j)) for j, x in enumerate(self.members)]
        return History(p, last, tuple(members))  # type: ignore[arg-type]


def is_lost(history: History) -> Bool[Array, ""]:
    """Whether `Past.update` gave a p that is not finite."""
    every = [own.p for own in (history, *history.members)]
    flags = [~jnp.isfinite(x).all() for x in jax.tree.leaves(every)]
    return jnp.any(jnp.array(flags, bool))


def _last_row(step: Step, row: Float[Array, " m"]) -> LastRow:
    return LastRow(step.index, step.t, step.dt, step.u, row)


def _following(past: Past, p: PyTree, y: Float[Array, " m"], step: Step) -> PyTree:
    """The p that follows this row, in the shapes and the precision of `start`."""
    new = past.update(step.t, p, y)
    fits = jax.tree.structure(new) == jax.tree.structure(p)
    if not fits or jax.tree.map(jnp.size, new) != jax.tree.map(jnp.size, p):
        raise ValueError(
            f"Past's update must return a p shaped like its start, "
            f"{jax.tree.map(jnp.shape, p)}; got {jax.tree.map(jnp.shape, new)}."
        )
    return jax.tree.map(
        lambda x, old: jnp.reshape(x, old.shape).astype(old.dtype), new, p
    )
