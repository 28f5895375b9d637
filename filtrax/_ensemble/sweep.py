"""The engine: all filters follow one path together, and nothing is stored."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._filters.base import AbstractFilter, State
from .._filters.stepping import advance, start
from .._model.times import Step, Times
from .sources import AbstractSource

# Given the step, the true state and each filter's state: what to add up over time,
# and what to keep for this row.
Measure = Callable[[Step, Array, tuple[State, ...]], tuple[PyTree, PyTree]]


class Swept(NamedTuple):
    total: PyTree
    rows: PyTree
    cautions: tuple[dict[str, Array], ...]


def sweep(
    source: AbstractSource,
    filters: Sequence[AbstractFilter],
    times: Times,
    path: Array,
    key: PRNGKeyArray,
    measure: Measure,
) -> Swept:
    """Written for one path. Under `vmap`, work that no path affects is done once.

    Time runs in about sqrt(T) checkpointed stretches, so a gradient's memory grows as
    sqrt(T), and a float32 sum over time keeps its digits.
    """
    times = source.times_of(path, times)
    key = jax.random.fold_in(key, path)

    @jax.jit  # Traced once, although its output's shape is asked for first.
    def row(carry: Any, index: Array) -> tuple[Any, PyTree, PyTree]:
        world, step, truth, y = source.row(carry[0], path, index, times)
        pairs = zip(filters, carry[1], strict=True)
        states, reports = zip(*(advance(*p, y, step, times) for p in pairs), strict=True)
        summand, kept = measure(step, truth, states)
        cautions = tuple(report.notes.cautions for report in reports)
        return (world, states), (summand, cautions), kept

    def inner(
        both: tuple[Any, PyTree], index: Array
    ) -> tuple[tuple[Any, PyTree], PyTree]:
        carry, summand, kept = row(both[0], index)
        real = index < len(times)
        total = jax.tree.map(lambda t, x: jnp.where(real, t + x, t), both[1], summand)
        return (carry, total), kept

    @jax.checkpoint
    def stretch(both: tuple[Any, PyTree], indices: Array) -> tuple[tuple, PyTree]:
        (carry, part), kept = jax.lax.scan(inner, (both[0], zero), indices)
        return (carry, jax.tree.map(jnp.add, both[1], part)), kept

    first = (source.first(path), tuple(start(f, times, key) for f in filters))
    stretches = math.isqrt(len(times))
    length = math.ceil(len(times) / stretches)
    indices = jnp.arange(stretches * length, dtype=jnp.int32).reshape(-1, length)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(row, first, indices[0, 0])[1])
    (_, (total, cautions)), kept = jax.lax.scan(stretch, (first, zero), indices)
    rows = jax.tree.map(
        lambda x: x.reshape(indices.size, *x.shape[2:])[: len(times)], kept
    )
    return Swept(total, rows, cautions)
