"""Work a graph out in JAX, for a block of paths.

A node is a number, or a vector if it differs from path to path. Likewise a buffer is held
as (size,) or as (size, paths).

Each write to a buffer would cost a GPU a kernel of its own at every step. So a store that
nothing reads inside its loop is put off: the scan returns its values as rows, and one
scatter makes all such stores afterwards.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from ..graph.analysis import Analysis
from ..graph.nodes import INDEX, Buffer, ControlRegion, Node, Store

# Any other operation has its name in `jax.lax`.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "shift_right": jnp.right_shift,
    "rint": lambda x: lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN),
    "select": lambda *xs: lax.select(*jnp.broadcast_arrays(*xs)),
    "wrap_far": lambda x: lax.atan2(lax.sin(x), lax.cos(x)),
    "log2": jnp.log2,
    "any": jnp.any,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class DeferredStores:
    """Stores that were put off, so that one kernel makes them all. Each loop adds an axis."""

    stores: tuple[Store, ...] = dataclasses.field(metadata={"static": True})
    offsets: jax.Array  # (..., stores)
    values: jax.Array  # (..., entries), or (..., entries, paths)


class _LoopState(NamedTuple):
    carries: list[jax.Array]
    results: list[jax.Array]  # Other nodes whose last values are wanted after the loop.
    buffers: list[jax.Array]
    goes_on: ArrayLike | None  # `None` in a loop whose rounds are counted.


def _target(store: Store) -> Buffer:
    assert store.buffer is not None
    return store.buffer


class Evaluation:
    def __init__(self, analysis: Analysis, numbers: jax.Array, counts: jax.Array):
        self._live = analysis.live
        self._varying = analysis.varying
        self._numbers = numbers
        self._counts = counts
        self._values: dict[Node, Any] = {}
        self.memory: dict[Buffer, jax.Array] = {}

    def _shape(self, item: Node | Buffer) -> tuple[int, ...]:
        is_result = isinstance(item, Buffer) and item.role in ("output", "sum")
        return self._numbers.shape if is_result or item in self._varying else ()

    def _value(self, node: Node, like: Node | Buffer | None = None) -> Any:
        value = node.value if node.op == "constant" else self._values[node]
        return value if like is None else jnp.broadcast_to(value, self._shape(like))

    def contents(self, buffer: Buffer) -> jax.Array:
        if buffer in self.memory:
            return self.memory[buffer]
        if buffer.role == "sum":
            return jnp.zeros(buffer.size, _summed_as(buffer))
        return jnp.zeros((buffer.size, *self._shape(buffer)), buffer.dtype)

    def region(self, region: ControlRegion) -> list[DeferredStores]:
        """Returns the stores that are still to be made."""
        batches = []
        waiting = []
        for item in (x for x in region.items if x in self._live):
            if isinstance(item, Node) and item.op != "carry":
                self._values[item] = self._compute(item)
            elif isinstance(item, Store) and self._can_wait(item):
                waiting.append(item)
            elif isinstance(item, Store):
                self._store(item)
            elif isinstance(item, ControlRegion):
                inner = self._loop(item) if item.kind == "loop" else self._branch(item)
                self.write([x for x in inner if _is_read_in(x.stores[0], region)])
                batches += [x for x in inner if not _is_read_in(x.stores[0], region)]
        return batches + self._batched(waiting)

    def _compute(self, node: Node) -> Any:
        args = [] if node.op == "load" else [self._value(x) for x in node.args]
        if node.op == "path":
            return self._numbers.astype(INDEX)
        if node.op == "load":
            return self._load(
                node.value.buffer, self._value(node.args[0]) + node.value.offset
            )
        if node.op == "convert":
            return lax.convert_element_type(args[0], node.dtype)
        if node.op == "bitcast":
            return lax.bitcast_convert_type(args[0], node.dtype)
        return (_OPERATIONS.get(node.op) or getattr(lax, node.op))(*args)

    def _load(self, buffer: Buffer, place: jax.Array) -> jax.Array:
        array = self.contents(buffer)
        if not jnp.ndim(place):
            return lax.dynamic_index_in_dim(
                array, place, 0, False, allow_negative_indices=False
            )
        return array.at[self._places(array, place)].get(mode="promise_in_bounds")

    def _places(self, array: jax.Array, place: jax.Array) -> tuple:
        return (place, jnp.arange(len(self._numbers)))[: array.ndim]

    def _can_wait(self, store: Store) -> bool:
        return _target(store).role != "scratch" and store.offset not in self._varying

    def _entries(self, stores: Sequence[Store]) -> jax.Array:
        return jnp.stack([self._value(x, _target(s)) for s in stores for x in s.values])

    def _counted(self, buffer: Buffer, values: jax.Array) -> jax.Array:
        return jnp.where(self._counts, values.astype(_summed_as(buffer)), 0)

    def _store(self, store: Store) -> None:
        buffer = _target(store)
        values = self._entries([store])
        offset = self._value(store.offset)
        array = self.contents(buffer)
        if buffer.role == "sum":
            values = self._counted(buffer, values)
        if not jnp.ndim(offset):
            old = (
                lax.dynamic_slice_in_dim(array, offset, len(values)) if store.adds else 0
            )
            values = (values + old).astype(array.dtype)
            self.memory[buffer] = lax.dynamic_update_slice_in_dim(
                array, values, offset, 0
            )
            return
        at = array.at[self._places(array, offset + np.arange(len(values))[:, None])]
        self.memory[buffer] = at.add(values) if store.adds else at.set(values)

    def _batched(self, stores: Sequence[Store]) -> list[DeferredStores]:
        kinds: dict[tuple, list[Store]] = {}
        for store in (x for x in stores if x.values):
            buffer = _target(store)
            kind = (buffer.role, buffer.region, buffer.dtype, self._shape(buffer))
            kinds.setdefault(kind, []).append(store)
        batches = []
        for alike in kinds.values():
            buffer = _target(alike[0])
            values = self._entries(alike)
            if buffer.role == "sum":
                values = self._counted(buffer, values).sum(-1)
            offsets = jnp.stack([self._value(store.offset) for store in alike])
            batches.append(DeferredStores(tuple(alike), offsets, values))
        return batches

    def write(self, batches: Sequence[DeferredStores]) -> None:
        for batch in batches:
            axis = batch.offsets.ndim - 1
            ends = list(itertools.accumulate(len(store.values) for store in batch.stores))
            parts = jnp.split(batch.values, ends[:-1], axis)
            for k, (store, values) in enumerate(zip(batch.stores, parts, strict=True)):
                buffer = _target(store)
                places = batch.offsets[..., k, None] + np.arange(len(store.values))
                at = self.contents(buffer).at[places]
                if buffer.role == "sum":
                    self.memory[buffer] = at.add(values)
                else:
                    self.memory[buffer] = at.set(values, unique_indices=True)

    def _branch(self, branch: ControlRegion) -> list[DeferredStores]:
        """What it adds to a sum is already zero on the paths that do not take it."""
        batches = self.region(branch)
        self._values |= {
            y: self._value(x) for x, y in branch.results.items() if y in self._live
        }
        return batches

    def _written(self, region: ControlRegion, nothing_waits: bool) -> Iterator[Buffer]:
        """The buffers that change while a region runs."""
        nothing_waits |= region.kind == "loop" and not region.is_counted
        for item in (x for x in region.items if x in self._live):
            if isinstance(item, ControlRegion):
                yield from self._written(item, nothing_waits)
            elif isinstance(item, Store) and (nothing_waits or not self._can_wait(item)):
                yield _target(item)

    def _loop(self, loop: ControlRegion) -> list[DeferredStores]:
        carries = [x for x in loop.carries if x in self._live]
        following = [x.args[1] for x in carries]
        results = {x: y for x, y in loop.results.items() if y in self._live}
        extra = [x for x in results if x not in following]
        # A buffer that is made inside the loop starts afresh in each round.
        written = dict.fromkeys(self._written(loop, False))
        buffers = [b for b in written if b.region.depth < loop.depth]
        outside = self.memory
        condition = loop.condition
        assert condition is not None

        def step(
            state: _LoopState, _: None = None
        ) -> tuple[_LoopState, list[DeferredStores]]:
            self._values |= zip(carries, state.carries, strict=True)
            self.memory = outside | dict(zip(buffers, state.buffers, strict=True))
            batches = self.region(loop)
            if not loop.is_counted:  # It could not return a row for each round.
                self.write(batches)
            return _LoopState(
                [self._value(x.args[1], x) for x in carries],
                [self._value(x, x) for x in extra],
                [self.contents(b) for b in buffers],
                None if loop.is_counted else self._value(condition),
            ), batches

        state = _LoopState(
            [self._value(x.args[0], x) for x in carries],
            [jnp.zeros(self._shape(x), x.dtype) for x in extra],
            [self.contents(b) for b in buffers],
            None if loop.is_counted else np.True_,
        )
        if loop.is_counted:
            state, batches = lax.scan(step, state, length=loop.trips)
        else:
            state = lax.while_loop(lambda x: x.goes_on, lambda x: step(x)[0], state)
            batches = []
        self.memory = outside | dict(zip(buffers, state.buffers, strict=True))
        last = dict(zip(following + extra, state.carries + state.results, strict=True))
        # A carry may differ by path at its start alone, and then any entry is the result.
        self._values |= {
            y: last[x] if self._shape(y) or not last[x].ndim else last[x][0]
            for x, y in results.items()
        }
        return batches


def _is_read_in(store: Store, region: ControlRegion) -> bool:
    return _target(store).role == "rows" and _target(store).region is region


def _summed_as(buffer: Buffer) -> np.dtype:
    return buffer.dtype if buffer.dtype.kind == "f" else INDEX
