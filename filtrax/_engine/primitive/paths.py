"""The primitive: a body, run on many paths.

Its operands are a span and the body's inputs. The span holds the first path's number and
the number to stop before, at most `paths` later. Each rule rewrites the body and binds
the primitive again, so the rules compose. The engine is chosen only when it is lowered.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ..body import Body
from ..cpu.kernel import CpuKernel
from ..jaxprs.primitives import (
    array_type,
    is_exporting,
    keep_alive,
    on_one_device,
    on_pruning,
    varying_alike,
)
from ..kernel import AbstractKernel
from ..linear import Arrays
from .routes import route

paths_p = Primitive("filtrax_paths")
paths_p.multiple_results = True
Span = Array | np.ndarray  # Two numbers of type uint32.
MOST_PATHS = 2**31 - 1
_FILLS_THE_LANES = 64  # Paths. With fewer, a batch of sums shares the lanes out.


def over_paths(
    body: Body, paths: int, span: Span, inputs: Arrays, is_watched: bool = False
) -> list[Array]:
    if not body.summed and not body.jaxpr.effects:
        return []
    return paths_p.bind(
        *varying_alike(span, *inputs), body=body, paths=paths, is_watched=is_watched
    )


def result_types(body: Body, paths: int, like: ShapedArray) -> list[ShapedArray]:
    return [
        array_type(x.shape if is_summed else (paths, *x.shape), x.dtype, like)
        for x, is_summed in zip(body.outputs, body.summed, strict=True)
    ]


@paths_p.def_effectful_abstract_eval
def _(
    span: ShapedArray, *inputs: ShapedArray, body: Body, paths: int, is_watched: bool
) -> tuple:
    return result_types(body, paths, span), body.jaxpr.effects


def _lower(platform: str, context: Any, *operands: Any, body: Body, **params: Any) -> Any:
    code = route(body, params["paths"], platform, is_exporting(context))
    if isinstance(code, CpuKernel):
        keep_alive(context, code)
    # A kernel's sums and sizes have 64 bits, whatever the user's setting.
    with jax.enable_x64(isinstance(code, AbstractKernel) or jax.enable_x64.value):
        lower = mlir.lower_fun(functools.partial(code, **params))
        return lower(on_one_device(context), *operands)


mlir.register_lowering(paths_p, functools.partial(_lower, "other"))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(paths_p, functools.partial(_lower, _platform), _platform)


# Outputs that the user's program drops are never computed.
on_pruning(paths_p, lambda kept, body, **rest: {"body": body.keeping(kept), **rest})


def _batch(
    operands: Arrays,
    axes: Sequence[int | None],
    *,
    body: Body,
    paths: int,
    is_watched: bool,
) -> tuple[list[Array], list[int]]:
    """A batch of B runs is B times as many paths, so it fills the lanes even of one track."""
    batched = {
        k: jnp.moveaxis(operands[k], a, 0) for k, a in enumerate(axes) if a is not None
    }
    size = len(next(iter(batched.values())))

    def member(own: dict[int, Array]) -> list[Array]:
        span, *inputs = (own.get(k, x) for k, x in enumerate(operands))
        return over_paths(body, paths, span, inputs)

    is_wide = any(body.summed) and paths >= _FILLS_THE_LANES
    # Members run one after another if their spans differ, or if folding them would store
    # a result for each path where a sum already fills the lanes.
    if 0 in batched or is_wide or not 0 < size * paths <= MOST_PATHS:
        return jax.lax.map(member, batched), [0] * len(body.summed)
    span, *inputs = (dict(enumerate(operands)) | batched).values()
    members = tuple(a is not None for a in axes[1:])
    folded = body.remembered(
        ("folded", members, size, paths), lambda: _folded(body, members, size, paths)
    )
    pairs = zip(inputs, folded.inputs, folded.mapped, strict=False)
    inputs = [
        jnp.reshape(x, (size * paths,) * own + like.shape) for x, like, own in pairs
    ]
    outputs = over_paths(
        folded, size * paths, np.array([0, size * paths], np.uint32), [*inputs, span]
    )

    def unfolded(x: Array, is_summed: bool) -> Array:
        x = x.reshape(size, paths, *x.shape[1:])
        if not is_summed:
            return x
        counts = span[0] + jnp.arange(paths, dtype=np.uint32) < span[1]
        counted = jnp.where(counts.reshape(1, -1, *[1] * (x.ndim - 2)), x, 0)
        return counted.sum(1, dtype=x.dtype)

    return list(map(unfolded, outputs, body.summed)), [0] * len(outputs)


def _folded(body: Body, members: tuple[bool, ...], size: int, paths: int) -> Body:
    """Its path k is path k % paths of member k // paths. The old span is its last input."""
    # An input that differs along only one of the two axes is looked up by its place there.
    axes = [
        None if paths == 1 or by_member == by_path else int(by_path)
        for by_member, by_path in zip(members, body.mapped, strict=True)
    ]

    def one(*arrays: Array) -> list[Array]:
        *inputs, span, number = arrays
        places = (number // np.uint32(paths), number % np.uint32(paths))
        for k, axis in enumerate(axes):
            if axis is not None:
                place = places[axis]
                inputs[k] = jax.lax.dynamic_index_in_dim(inputs[k], place, keepdims=False)
        return body(*inputs, span[0] + places[1])

    inputs = list(body.inputs)
    for k, axis in enumerate(axes):
        if axis is not None:
            x = inputs[k]
            inputs[k] = ShapedArray(((size, paths)[axis], *x.shape), x.dtype, x.weak_type)
    mapped = [own and axis is None for own, axis in zip(members, axes, strict=True)]
    return body.rewritten(
        one,
        [*inputs, jax.ShapeDtypeStruct((2,), np.uint32)],
        mapped=(*mapped, False),
        summed=(False,) * len(body.summed),
    )


batching.primitive_batchers[paths_p] = _batch
