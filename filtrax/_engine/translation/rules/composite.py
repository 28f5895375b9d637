"""Primitives that are short programs of simpler ones."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...graph.graph import Unsupported
from ..arrays import Array
from ..interpreter import ResultSpec, expand, rule


@rule("conv_general_dilated")
def _(
    out: ResultSpec,
    signal: Array,
    taps: Array,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: lax.ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
) -> list[Array]:
    """One shifted copy of the signal for each tap, and then one product."""
    if batch_group_count != 1 and feature_group_count != 1:
        raise Unsupported("it convolves in groups of both batches and features")
    signal_axes, tap_axes, out_axes = dimension_numbers
    batch, _, *sizes = (out.shape[axis] for axis in out_axes)
    groups = feature_group_count * batch_group_count

    def convolve(x: jax.Array, w: jax.Array) -> jax.Array:
        x = x.transpose(signal_axes).astype(out.dtype)
        w = w.transpose(tap_axes).astype(out.dtype)
        edges = [(*ends, k - 1) for ends, k in zip(padding, lhs_dilation, strict=True)]
        x = lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0), (0, 0, 0), *edges])

        def shifted(tap: Sequence[int]) -> jax.Array:
            first = np.multiply(tap, rhs_dilation, dtype=int)
            past = first + np.multiply(np.subtract(sizes, 1), window_strides) + 1
            return lax.slice(
                x, (0, 0, *first), (*x.shape[:2], *past), (1, 1, *window_strides)
            )

        copies = jnp.stack([shifted(tap) for tap in np.ndindex(w.shape[2:])], axis=2)
        depth = math.prod(w.shape[1:])
        places = math.prod(sizes)
        if batch_group_count == 1:
            copies = copies.reshape(batch, groups, depth, places).swapaxes(0, 1)
        copies = copies.reshape(groups, batch, depth, places)
        y = jnp.einsum("gbkp,gok->bgop", copies, w.reshape(groups, -1, depth))
        return y.reshape(batch, -1, *sizes).transpose(np.argsort(out_axes).tolist())

    return expand(out.graph, convolve, [signal, taps])


@rule("top_k")
def _(out: ResultSpec, x: Array, *, axis: int) -> list[Array]:
    def largest(x: jax.Array) -> list[jax.Array]:
        order = x
        if x.dtype.kind == "f":  # By their bits, so that NaN and -0 have a place.
            word = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
            order = jnp.where(word < 0, word ^ np.iinfo(word.dtype).max, word)
        places = lax.broadcasted_iota(np.int32, x.shape, axis % x.ndim)
        # The sort rises and is stable, so inverted bits put the first largest first.
        _, *ranked = lax.sort([~order, x, places], axis)
        return [lax.slice_in_dim(y, 0, out.shape[axis], axis=axis) for y in ranked]

    return expand(out.graph, largest, [x])


@rule("cumlogsumexp")
def _(out: ResultSpec, x: Array, *, axis: int, reverse: bool) -> list[Array]:
    def totals(x: jax.Array) -> jax.Array:
        return lax.associative_scan(jnp.logaddexp, x, reverse, axis)

    return expand(out.graph, totals, [x])
