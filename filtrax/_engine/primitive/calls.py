"""The primitive over a mesh, and as a plain call that shows progress and hears Ctrl-C.

Python hears Ctrl-C only between calls of compiled code. So long work is cut into pieces,
and a piece that is long by itself runs on another thread while this one waits and can be
interrupted.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ..._display.progress import progress
from ..body import Body
from ..content.compiling import jitted
from ..cpu.kernel import CpuKernel
from ..cpu.launch import watching
from ..jaxprs.reading import calls_back
from ..linear import Arrays
from ..threads import default_platform, thread_count, threaded_map
from ..xla.blocks import Blocks, even_share
from .paths import Span, over_paths, paths_p
from .routes import route


@dataclasses.dataclass(frozen=True)
class Call:
    body: Body
    paths: int
    mesh: Mesh | None = None
    is_alone: bool = False  # Whether the results of the one path lose their first axis.
    is_watched: bool = False  # Whether Ctrl-C ends it.


def _piece(call: Call, span: Array, offset: Array, inputs: Arrays) -> list[Array]:
    """The paths whose mapped inputs begin at row `offset`."""
    body = call.body
    paths = call.paths
    mesh = call.mesh
    rows = offset + jnp.arange(paths, dtype=np.uint32)
    inputs = [
        x.at[rows].get(mode="clip") if own and len(x) != paths else x
        for x, own in zip(inputs, body.mapped, strict=True)
    ]
    if mesh is None:
        results = over_paths(body, paths, span, inputs, call.is_watched)
        return [x[0] for x in results] if call.is_alone else results
    share = math.ceil(paths / mesh.size)
    axes = mesh.axis_names
    same = PartitionSpec()

    # Paths are known by their numbers, so a device needs only a span of its own.
    def on_device(span: Array, inputs: Arrays) -> list[Array]:
        first = span[0] + jax.lax.axis_index(axes).astype(np.uint32) * share
        own = jnp.minimum(jnp.stack([first, first + share]), span[1])
        results = zip(over_paths(body, share, own, inputs), body.summed, strict=True)
        return [
            jax.lax.psum(x, axes)
            if is_summed
            else jax.lax.all_gather(x, axes, tiled=True)[:paths]
            for x, is_summed in results
        ]

    return jax.shard_map(
        on_device, mesh=mesh, in_specs=same, out_specs=same, check_vma=False
    )(span, inputs)


def piece(call: Call, may_raise: bool = False) -> Any:
    """The compiled function of a span, an offset and the inputs. It lives with the body."""
    key = (piece, may_raise, call.paths, call.mesh, call.is_alone, call.is_watched)
    return call.body.remembered(
        key, lambda: jitted(functools.partial(_piece, call), may_raise)
    )


def run_now(
    call: Call, span: Span, inputs: Sequence[Any], label: str | None = None
) -> list[Array]:
    """It returns once the work is done. Long work is cut into pieces of about a second."""
    body = call.body
    paths = call.paths
    mesh = call.mesh
    code = route(body, paths, default_platform())
    may_raise = body.remembered(calls_back, lambda: calls_back(body.jaxpr))
    is_free = mesh is None and not may_raise  # To be run by another thread.
    is_shared_out = is_free and isinstance(code, Blocks) and code.suits_threads
    size = code.paths_per_call * (1 if mesh is None else mesh.size)
    if is_shared_out:
        size = min(size, math.ceil(paths / thread_count()))
    if isinstance(code, CpuKernel) and not any(body.summed):
        size = paths  # Pieces would have to be copied together.
    size = even_share(paths, size)
    is_watched = (
        is_free
        and isinstance(code, CpuKernel)
        and code.takes_long(size)
        and threading.current_thread() is threading.main_thread()
    )
    call = Call(body, size, mesh, call.is_alone, is_watched)
    function = piece(call, may_raise)
    # Every piece reads them, so they are copied to the device only once.
    if size < paths and mesh is None:
        inputs = jax.device_put(inputs)
    if is_watched or (is_shared_out and size < paths):
        # Other threads do not see the caller's settings, so it is compiled here.
        function = function.lower(span, np.uint32(0), inputs).compile()
    is_wide = jax.enable_x64.value

    def finished(span: Span, offset: int) -> list[Array]:
        with jax.enable_x64(is_wide):  # Or that thread might round NumPy's inputs.
            return jax.block_until_ready(
                function(span, np.array(offset, np.uint32), inputs)
            )

    def run(span: Span, offset: int) -> list[Array]:
        if not is_watched:
            return finished(span, offset)
        with ThreadPoolExecutor(1) as pool, watching():
            return pool.submit(finished, span, offset).result()

    if size == paths:
        return run(span, 0)
    first, stop = np.asarray(span, np.int64)

    def part(offset: int) -> list[Array]:
        ends = np.minimum([first + offset, first + offset + size], stop)
        return run(ends.astype(np.uint32), offset)

    offsets = range(0, paths, size)
    parts = threaded_map(part, offsets) if is_shared_out else map(part, offsets)
    return _joined(body, paths, progress(parts, len(offsets), label))


def _joined(body: Body, paths: int, parts: Iterable[list[Array]]) -> list[Array]:
    """Sums are added in float64, in the order of the paths."""
    pairs = list(zip(body.outputs, body.summed, strict=True))
    done = 0
    wholes = [
        np.zeros(x.shape) if is_summed else np.empty((paths, *x.shape), x.dtype)
        for x, is_summed in pairs
    ]
    with np.errstate(invalid="ignore", over="ignore"):
        for part in parts:
            rows = 0
            for whole, x, is_summed in zip(wholes, part, body.summed, strict=True):
                if is_summed:
                    whole += np.asarray(x)
                else:
                    rows = min(len(x), paths - done)
                    whole[done : done + rows] = np.asarray(x)[:rows]
            done += rows
        typed = zip(wholes, body.outputs, strict=True)
        return jax.device_put([x.astype(like.dtype, copy=False) for x, like in typed])


@paths_p.def_impl
def _(
    span: Span, *inputs: Array, body: Body, paths: int, is_watched: bool
) -> list[Array]:
    with jax.disable_jit(False):
        return run_now(Call(body, paths), span, list(inputs))
