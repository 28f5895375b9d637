"""The one loop over the rows of a path.

A *source* gives each row: from the user's readings, from recorded runs, or from a
simulation. A *world* is a source with the filters that watch it. The loop takes all its
worlds through the rows together, and stores only what the verb says to keep. So a study
of a million paths holds no path, while `run` holds every row of its one.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks.derivatives import with_derivative_of
from .._checks.errors import Cautions, merged
from .._engine import scan_rows, select
from .._filters.base import State
from .._model.discretisation import prepare
from .._model.times import ForecastTimes, Step, Times, count_rows, take
from .._numerics.totals import Total
from .feedback import Entrant, as_seen_by, with_input
from .monitors.base import Stepped
from .sources import AbstractSource, Given
from .stages import Pattern
from .step import FilterCarry, start, step_row


class WorldCarry(NamedTuple):
    source: PyTree
    filters: tuple[FilterCarry, ...]


class WorldRow(NamedTuple):
    """One world, just after one row."""

    step: Step
    given: Given
    stepped: tuple[Stepped, ...]  # For each filter.
    carry: WorldCarry

    def cautions(self, filter: int) -> Cautions:
        """Of the filter with this number, and of the truth that it watches."""
        return merged(self.stepped[filter].notes.cautions, self.given.cautions)


class Keep(NamedTuple):
    """What a verb wants of one row. The loop gives it back over all the rows."""

    total: PyTree = None  # Numbers are added up, and a flag is set if it ever was.
    rows: PyTree = None  # Stacked.


@dataclasses.dataclass(frozen=True)
class World:
    """A source and its filters, all prepared. A `Feedback` needs one to itself."""

    source: AbstractSource
    entrants: Sequence[Entrant]
    times: Times
    path: Array
    key: PRNGKeyArray | None = None  # Of the filters.
    patterns: Sequence[Pattern] = ()
    entering: Callable[[State], State] = lambda state: state  # Applied before each row.
    resumed: FilterCarry | None = (
        None  # What its one filter had come to before these rows.
    )

    @classmethod
    def prepared(
        cls,
        source: AbstractSource,
        entrants: Sequence[Entrant],
        times: Times,
        path: Array,
        key: PRNGKeyArray | None,
    ) -> "World":
        """One path of many. Its filters draw from a key of the path's own."""
        times = as_seen_by(entrants[0], times) if entrants else times
        source, entrants = prepare((source, entrants), times, source.shares_times)
        key = None if key is None else jax.random.fold_in(key, path)
        return cls(source, entrants, source.times_of(path, times), path, key)

    def first(self) -> WorldCarry:
        filters = [start(entrant, self.times, self.key) for entrant in self.entrants]
        if self.resumed is not None:
            filters = [_resumed(filters[0], self.resumed)]
        return WorldCarry(
            self.source.first(self.path, self.times), tuple(map(self._entered, filters))
        )

    def row(self, carry: WorldCarry, index: Array) -> WorldRow:
        all_seen = jnp.ones(self.source.count_readings(self.times), bool)
        step = self.times.step(index, all_seen)
        if carry.filters:
            # The input that a policy chose moves the truth as well as the filter.
            step = with_input(step, carry.filters[0].u)
        source, given = self.source.row(carry.source, self.path, step)
        step = dataclasses.replace(step, seen=given.seen)
        filters = []
        stepped = []
        for entrant, own in zip(self.entrants, carry.filters, strict=True):
            own, row = step_row(entrant, self._entered(own), given.y, step, self.patterns)
            filters.append(own)
            stepped.append(row)
        return WorldRow(step, given, tuple(stepped), WorldCarry(source, tuple(filters)))

    def onward(self, before: WorldCarry, row: WorldRow, index: Array) -> WorldCarry:
        """What the next row starts from. A forecast leaves no trace."""
        if not isinstance(self.times, ForecastTimes):
            return row.carry
        return select(take(self.times.forecasts, index), before, row.carry)

    def _entered(self, carry: FilterCarry) -> FilterCarry:
        return carry._replace(state=self.entering(carry.state))


def _resumed(fresh: FilterCarry, earlier: FilterCarry) -> FilterCarry:
    """A filter that keeps steps in its memory may keep other ones live. It starts afresh."""
    if jax.tree.structure(fresh) == jax.tree.structure(earlier):
        return earlier
    return fresh._replace(history=earlier.history)


class _LoopCarry(NamedTuple):
    worlds: list[WorldCarry]
    totals: list[Total | Array]


def over_rows(
    worlds: Sequence[World],
    keep: Callable[..., Keep],
    *,
    stores: bool = False,
    cuts: Callable[[Array], Array] | None = None,
) -> tuple[list[WorldCarry], Keep]:
    """Each world's last carry, and what `keep` chose, given a `WorldRow` of each.

    `stores` says that the rows kept are the path's own, and are not summed over paths.
    Gradients do not pass back beyond a row whose number `cuts` is true of.
    """
    count = count_rows(worlds[0].times)
    firsts = [world.first() for world in worlds]

    @jax.jit  # Traced once, although its output's shape is asked for first.
    def row(carries: list[WorldCarry], index: Array) -> tuple[list[WorldCarry], Keep]:
        rows = []
        onward = []
        for world, carry, first in zip(worlds, carries, firsts, strict=True):
            carry = carry if cuts is None else _cut(cuts(index), carry, first)
            rows.append(world.row(carry, index))
            onward.append(world.onward(carry, rows[-1], index))
        return onward, keep(*rows)

    def body(carry: _LoopCarry, index: Array) -> tuple[_LoopCarry, PyTree]:
        following, kept = row(carry.worlds, index)
        terms = jax.tree.leaves(kept.total)
        if not stores:  # A long gradient pads the loop, with rows that must add nothing.
            terms = [jnp.where(index < count, x, jnp.zeros_like(x)) for x in terms]
        return _LoopCarry(following, list(map(_plus, carry.totals, terms))), kept.rows

    _, like = jax.eval_shape(row, firsts, jnp.zeros((), jnp.int32))
    terms, structure = jax.tree.flatten(like.total)
    start = _LoopCarry(firsts, list(map(_nothing, terms)))
    end, rows = scan_rows(body, start, count, stores=stores)
    totals = (x.value if isinstance(x, Total) else x for x in end.totals)
    return end.worlds, Keep(structure.unflatten(totals), rows)


def _nothing(like: Array) -> Total | Array:
    zero = jnp.zeros_like(like)
    return zero if like.dtype == bool else Total(zero, zero)


def _plus(total: Total | Array, term: Array) -> Total | Array:
    return total.plus(term) if isinstance(total, Total) else total | term


def _cut(here: Array, carry: WorldCarry, first: WorldCarry) -> WorldCarry:
    """Stop gradients here. Under feedback they also pass through the truth."""

    def cut(x: Array, start: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        # What a filter worked out at the start, and only carries along, keeps its gradient.
        unchanged = jnp.where(x == start, start, 0)
        return with_derivative_of(x, jnp.where(here, unchanged, x))

    if carry.filters[0].u is not None:
        return jax.tree.map(cut, carry, first)
    return carry._replace(filters=jax.tree.map(cut, carry.filters, first.filters))
