"""`jax.random`, for Threefry keys. A key's two words are held as one 64-bit entry."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from ...functions.threefry import threefry
from ...graph.graph import Unsupported
from ...graph.nodes import Node
from ..arrays import Array, Index, Nodes, computed, dense, each
from ..interpreter import KEY, ResultSpec, rule
from .elementwise import entrywise

_WORD = np.dtype(np.uint32)


def _join(first: Node, second: Node) -> Node:
    return first.then("convert", KEY) | second.then("convert", KEY) << 32


def _words(key: Node) -> tuple[Node, Node]:
    return key.then("convert", _WORD), (key >> 32).then("convert", _WORD)


def _encrypt(key: Node, counter: Node | int) -> tuple[Node, Node]:
    zero = key.graph.constant(0, _WORD)
    return threefry(_words(key), zero, zero + counter)


def _counted(
    keys: Array,
    shape: Sequence[int],
    combine: Callable[[Node, Node], Node],
    out: ResultSpec,
) -> Array:
    """For each key, an array of this shape: the encrypted number of each entry."""
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        raise Unsupported("it draws with jax_threefry_partitionable turned off")
    counters = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    nodes = keys.nodes.reshape(keys.shape + (1,) * len(shape))
    drawn = each(lambda key, i: combine(*_encrypt(key, i)), nodes, counters)
    return dense(out.graph, drawn, out.dtype)


@rule("random_wrap")
def _(out: ResultSpec, words: Array) -> Array:
    def read(at: Index) -> Nodes:
        return each(_join, words.read([*at, 0]), words.read([*at, 1]))

    return computed([words], out.shape, KEY, read)


@rule("random_unwrap")
def _(out: ResultSpec, keys: Array) -> Array:
    halves = [each(lambda key, k=k: _words(key)[k], keys.nodes) for k in (0, 1)]
    return dense(out.graph, np.stack(halves, -1), _WORD)


@rule("random_seed")
def _(out: ResultSpec, seeds: Array) -> Array:
    def key(seed: Node) -> Node:
        low, high = _words(seed.then("convert", KEY))
        return _join(high if seed.dtype.itemsize == 8 else high.like(0), low)

    return entrywise(key, out, seeds)


@rule("random_fold_in")
def _(out: ResultSpec, keys: Array, data: Array) -> Array:
    return entrywise(lambda key, x: _join(*_encrypt(key, x)), out, keys, data)


@rule("random_split")
def _(out: ResultSpec, keys: Array, *, shape: Sequence[int]) -> Array:
    return _counted(keys, shape, _join, out)


@rule("random_bits")
def _(
    out: ResultSpec,
    keys: Array,
    *,
    bit_width: int,
    shape: Sequence[int],
    num_streams: int,
) -> Array:
    if num_streams != 1:
        raise Unsupported("it draws several streams of random bits from one key")

    def combine(a: Node, b: Node) -> Node:
        return _join(b, a) if bit_width == 64 else (a ^ b).then("convert", out.dtype)

    return _counted(keys, shape, combine, out)
