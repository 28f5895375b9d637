"""Several entrants on one path, as a study or a tuning scores them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks.errors import Cautions
from .._filters.base import State
from .._model.times import Step, Times
from .feedback import Entrant, Feedback, policy_caution
from .loop import Keep, World, WorldRow, over_rows
from .sources import AbstractSource


class Scene(NamedTuple):
    """One entrant after one row."""

    truth: Float[Array, " n"]
    y: Float[Array, " m"]
    state: State  # Its mean is NaN from a failure on.
    u: Array | None  # What the signal holds from here on.
    odds: Float[Array, ""] | None  # As the source gave them.


# From the step and each entrant's scene: what to add up over time, and what to keep.
Measure = Callable[[Step, tuple[Scene, ...]], tuple[PyTree, PyTree]]


class Measurements(NamedTuple):
    total: PyTree
    rows: PyTree
    cautions: tuple[Cautions, ...]


def measure_path(
    sources: Sequence[AbstractSource],
    entrants: Sequence[Entrant],
    times: Times,
    path: Array,
    key: PRNGKeyArray | None,
    measure: Measure,
    window: Array | None = None,
) -> Measurements:
    """Each entrant has a source. Filters that are given the very same one share its truth.

    With a `window`, gradients stop at the start of each stretch of that many rows.
    """
    by_truth: dict[tuple[int, int | None], list[int]] = {}
    for k, (source, entrant) in enumerate(zip(sources, entrants, strict=True)):
        own_truth = k if isinstance(entrant, Feedback) else None
        by_truth.setdefault((id(source), own_truth), []).append(k)
    groups = list(by_truth.values())
    worlds = [
        World.prepared(sources[group[0]], [entrants[k] for k in group], times, path, key)
        for group in groups
    ]

    def keep(*rows: WorldRow) -> Keep:
        scenes = {}
        cautions = {}
        for row, group in zip(rows, groups, strict=True):
            for place, k in enumerate(group):
                carry = row.carry.filters[place]
                given = row.given
                held = row.step.u if carry.u is None else carry.u
                scenes[k] = Scene(given.truth, given.y, carry.estimate, held, given.odds)
                failed = policy_caution(entrants[k], carry.verdict.result)
                cautions[k] = row.cautions(place) | failed
        order = range(len(entrants))
        terms, kept = measure(rows[0].step, tuple(scenes[k] for k in order))
        return Keep((terms, tuple(cautions[k] for k in order)), kept)

    cuts = None if window is None or key is None else _window_starts(window, key)
    _, kept = over_rows(worlds, keep, cuts=cuts)
    total, cautions = kept.total
    return Measurements(total, kept.rows, cautions)


def _window_starts(window: Array, key: PRNGKeyArray) -> Callable[[Array], Array]:
    """Under each key, the windows begin at other rows."""
    phase = (jax.random.key_data(key)[1] >> 8).astype(jnp.int32) + 1
    return lambda index: (index + phase) % window == 0
