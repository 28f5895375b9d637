"""All entrants follow one path together, and only what is measured is stored."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks.derivatives import with_derivative_of
from .._engine import scan_rows
from .._filters.base import State
from .._model.discretisation import prepare
from .._model.times import Step, Times, count_rows
from .._numerics.totals import Total
from .feedback import (
    POLICY_FAILED,
    Entrant,
    Feedback,
    as_seen_by,
    filter_of,
    has_failed,
    steered,
)
from .sources import AbstractSource
from .step import advance, start


class Scene(NamedTuple):
    """One entrant after one row."""

    truth: Float[Array, " n"]
    y: Float[Array, " m"]
    state: State
    u: Array | None  # What the signal holds from here on.
    odds: Float[Array, ""] | None  # As the source gave them.


# From the step and each entrant's scene: what to add up over time, and what to keep.
Measure = Callable[[Step, tuple[Scene, ...]], tuple[PyTree, PyTree]]


class Swept(NamedTuple):
    total: PyTree
    rows: PyTree
    cautions: tuple[dict[str, Array], ...]


class _Carry(NamedTuple):
    source: Any
    states: tuple[State, ...]
    u: Array | None  # From the policy.


class _World:
    """One truth, and the entrants that watch it. A `Feedback` has one to itself."""

    def __init__(
        self,
        source: AbstractSource,
        entrants: Sequence[Entrant],
        times: Times,
        path: Array,
        key: PRNGKeyArray | None,
    ):
        times = as_seen_by(entrants[0], times)
        source, entrants = prepare((source, entrants), times, source.shares_times)
        self.source = source
        self.path = path
        self.times = source.times_of(path, times)
        self.filters = [filter_of(entrant) for entrant in entrants]
        self.feedback = entrants[0] if isinstance(entrants[0], Feedback) else None
        self.readings = self.filters[0].model.count_readings(times.input(0))
        self.first = _Carry(
            source.first(path),
            tuple(start(filter, self.times, key) for filter in self.filters),
            None if self.feedback is None else self.times.input(0),
        )

    def step(self, index: Array) -> Step:
        return self.times.step(index, jnp.ones(self.readings, bool))

    def row(self, carry: _Carry, index: Array) -> tuple[_Carry, list[tuple[Scene, dict]]]:
        step = self.step(index) if carry.u is None else steered(self.step(index), carry.u)
        moved, given = self.source.row(carry.source, self.path, step)
        step = dataclasses.replace(step, seen=given.seen)
        pairs = zip(self.filters, carry.states, strict=True)
        states, rows = zip(
            *(advance(*pair, given.y, step) for pair in pairs), strict=True
        )
        cautions = [row.notes.cautions | given.cautions for row in rows]
        u = None
        if self.feedback is not None and carry.u is not None:
            u = self.feedback.control(step.t, states[0])
            failed_at_the_prior = (index == 0) & has_failed(carry.u, carry.states[0])
            cautions[0][POLICY_FAILED] = has_failed(u, states[0]) | failed_at_the_prior
        held = step.u if u is None else u
        scenes = [
            Scene(given.truth, given.y, state, held, given.odds) for state in states
        ]
        return _Carry(moved, states, u), list(zip(scenes, cautions, strict=True))

    def cut(self, here: Array, carry: _Carry) -> _Carry:
        """Stop gradients here. Under feedback they also pass through the truth."""
        cut = jax.tree.map(lambda x, start: _cut(here, x, start), carry, self.first)
        return carry._replace(states=cut.states) if self.feedback is None else cut


def sweep(
    sources: Sequence[AbstractSource],
    entrants: Sequence[Entrant],
    times: Times,
    path: Array,
    key: PRNGKeyArray | None,
    measure: Measure,
    window: Array | None = None,
) -> Swept:
    """Each entrant has a source. Filters that are given the very same one share its truth.

    With a `window`, gradients stop at the start of each stretch of that many rows.
    """
    casts: dict[tuple, list[int]] = {}
    for k, (source, entrant) in enumerate(zip(sources, entrants, strict=True)):
        casts.setdefault(
            (id(source), isinstance(entrant, Feedback) and k + 1), []
        ).append(k)
    own_key = None if key is None else jax.random.fold_in(key, path)
    worlds = [
        _World(sources[cast[0]], [entrants[k] for k in cast], times, path, own_key)
        for cast in casts.values()
    ]

    @jax.jit  # Traced once, although its output's shape is asked for first.
    def row(carries: list[_Carry], index: Array) -> tuple[Any, PyTree, PyTree, PyTree]:
        following = []
        found = {}
        for world, carry, cast in zip(worlds, carries, casts.values(), strict=True):
            if window is not None and key is not None:
                # Under each key, the windows begin at other rows.
                phase = (jax.random.key_data(key)[1] >> 8).astype(jnp.int32) + 1
                carry = world.cut((index + phase) % window == 0, carry)
            carry, outcomes = world.row(carry, index)
            following.append(carry)
            found.update(zip(cast, outcomes, strict=True))
        scenes, cautions = zip(*(found[k] for k in range(len(entrants))), strict=True)
        return following, cautions, *measure(worlds[0].step(index), scenes)

    def step(before: tuple, index: Array) -> tuple[tuple, PyTree]:
        carry, cautions, terms, kept = row(before[0], index)
        terms = [
            jnp.where(index < count_rows(times), x, 0) for x in jax.tree.leaves(terms)
        ]
        totals = list(map(Total.plus, before[2], terms))
        return (carry, jax.tree.map(jnp.logical_or, before[1], cautions), totals), kept

    first = [world.first for world in worlds]
    _, cautions, terms, _ = jax.eval_shape(row, first, jnp.zeros((), jnp.int32))
    zeros = [Total(*[jnp.zeros_like(term)] * 2) for term in jax.tree.leaves(terms)]
    calm = jax.tree.map(jnp.zeros_like, cautions)
    (_, cautions, totals), rows = scan_rows(step, (first, calm, zeros), count_rows(times))
    total = jax.tree.structure(terms).unflatten(x.value for x in totals)
    return Swept(total, rows, cautions)


def _cut(here: Array, x: Array, start: Array) -> Array:
    """What a filter worked out at the start, and only carries along, keeps its gradient."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return with_derivative_of(x, jnp.where(here, jnp.where(x == start, start, 0), x))
