"""What every verb asks for: run this function of one path on all of these paths.

A plain call on a CPU goes `direct` to machine code. Under a user's transformation, on other
devices, and for what the kernel cannot take, the work becomes a `primitive` of JAX.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._checks.memory import size_in_bytes
from .._checks.tracing import is_tracing
from .body import Body, Options, shared_work, split
from .choice import chosen
from .content.compiling import jitted
from .content.outline import ArrayType, take_apart
from .content.traces import Found, Request, find, find_if_traceable
from .direct import Direct, check_storage, direct
from .jaxprs.reading import calls_back
from .lengths import ROWS
from .primitive import derivatives
from .primitive.calls import Call, piece, run_now
from .primitive.paths import MOST_PATHS, over_paths
from .threads import on_cpu

__all__ = ["Work", "derivatives", "each_path", "sum_and_gradient", "sum_over_paths"]
_T = TypeVar("_T")
Picker = Callable[..., PyTree]
_PATH = np.uint32(0)
_CALLS_OF_A_SEARCH = 10  # At the least, for an optimiser.


class Work(NamedTuple):
    """`function(shared, path, *own)`, for each path's number.

    Attributes:
        own: Arrays with a leading axis for the paths, even if there is one path.
        by_row: From `shared` and `own`, it picks the parts in which every array that has
            an axis is a table over the rows. Their number is then no part of the code.
        is_summed: Whether the results are added up over the paths,
        stacked: but for the part of them that this picks.
        losses: Picks the numbers of a result whose gradient is most likely to be wanted.
        block: How many paths XLA moves together.
        moving: How many of the first arrays a gradient is wanted for.
    """

    function: Callable
    shared: PyTree
    own: tuple = ()
    by_row: Picker | None = None
    is_summed: bool = False
    stacked: Picker | None = None
    losses: Picker | None = None
    block: int | None = None
    moving: int = 0

    def prepared(self) -> "Prepared":
        request, own = self._request()
        found = find(request)
        return Prepared(found, self._options(found, own))

    def direct(self, paths: int | None, calls: float = 1) -> Direct | None:
        """The call without XLA, if there is one. It is for any length, if that can be.

        `calls` says how many like it are to follow, and so what compiling is worth.
        """
        if not runs_directly():
            return None
        request, own = self._request()
        if self.by_row is not None:
            opened, rows = self._for_any_length(request, self.by_row)
            found = find_if_traceable(opened)
            call = found and direct(found, self._options(found, own), paths, rows, calls)
            if call:
                return call
        found = find(request)
        return direct(found, self._options(found, own), paths, 0, calls)

    def _request(self) -> tuple[Request, int]:
        """And how many of its arrays are each path's own."""
        pieces = take_apart((self.shared, self.own, _PATH))
        if not jax.enable_x64.value:  # A 64-bit array may outlive that setting.
            pieces.arrays[:] = map(_narrowed, pieces.arrays)
        own = len(jax.tree.leaves(self.own))
        types = [ArrayType.of(x) for x in pieces.arrays]
        for k in range(len(types) - 1 - own, len(types) - 1):
            types[k] = types[k]._replace(shape=types[k].shape[1:])
        return Request(self.function, _on_one_path, pieces, tuple(types), True), own

    def _for_any_length(self, request: Request, by_row: Picker) -> tuple[Request, int]:
        types = list(request.types)
        numbers = (np.int64(k) for k in itertools.count())
        shared, own, _ = request.pieces.outline.fill(numbers, request.pieces.parts)
        rows = 0
        for k in jax.tree.leaves(by_row(shared, *own)):
            if types[k].shape:
                rows, *rest = types[k].shape
                types[k] = types[k]._replace(shape=(ROWS, *rest))
        return request._replace(types=tuple(types)), rows

    def _options(self, found: Found, own: int) -> Options:
        def picked() -> tuple[tuple[bool, ...], tuple[int, ...]]:
            numbers = itertools.count()
            result = found.result(numbers)
            stacked = jax.tree.leaves(self.stacked(result)) if self.stacked else ()
            losses = jax.tree.leaves(self.losses(result)) if self.losses else ()
            summed = (self.is_summed and k not in stacked for k in range(next(numbers)))
            return tuple(summed), tuple(losses)

        key = (self.is_summed, self.stacked, self.losses)
        summed, losses = found.trace.remembered(key, picked)
        moving = tuple(range(len(found.lifted), len(found.lifted) + self.moving))
        return Options(own, summed, losses, moving, chosen(), self.block)


class Prepared(NamedTuple):
    """Some work, traced at its exact length, for the primitive to run."""

    found: Found
    options: Options

    @property
    def body(self) -> Body:
        return split(self.found, self.options).body

    def inputs(self) -> list[Any]:
        """The body's. This does the work that all paths share."""
        *inputs, _path = self.found.inputs
        shared = inputs[: len(inputs) - self.options.own]
        return [*inputs, *shared_work(self.found, self.options)(shared)]


def runs_directly() -> bool:
    """Whether a call here would try machine code first, which takes any number of rows."""
    return not is_tracing() and on_cpu() and chosen() != "xla"


def _on_one_path(function: Callable, tree: tuple) -> PyTree:
    shared, own, path = tree
    return function(shared, path, *own)


def _narrowed(x: Any) -> Any:
    if x.dtype.itemsize != 8:
        return x
    narrow = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
    return x if narrow == x.dtype else x.astype(narrow)


def _span(paths: int) -> np.ndarray:
    if paths > MOST_PATHS:
        raise ValueError(f"paths must be below 2**31; got {paths}. Use several keys.")
    return np.array([0, paths], np.uint32)


def each_path(
    function: Callable[..., _T],
    shared: PyTree,
    paths: int | None,
    *own: PyTree,
    by_row: Picker | None = None,
    losses: Picker | None = None,
    what: str = "Storing the results",
) -> _T:
    """`function(shared, path, *own)` for each path's number, stacked. See `Work`.

    With `paths=None` it is path 0 alone, whose results are not stacked.
    """
    work = Work(function, shared, own, by_row, losses=losses)
    count = paths or 1
    span = _span(count)
    what = f"{what} of {paths:,} paths" if paths else what
    if call := work.direct(paths):
        results = call.run(count, what)
        results = results if paths else [x[0, ...] for x in results]
        return call.found.result(jax.device_put(results))
    prepared = work.prepared()
    found = prepared.found
    body = prepared.body
    check_storage(size_in_bytes(body.shapes) * count, what)
    inputs = prepared.inputs()
    if is_tracing():
        results = over_paths(body, count, span, inputs)
        return found.result(results if paths else [jnp.squeeze(x, 0) for x in results])
    return found.result(run_now(Call(body, count, is_alone=not paths), span, inputs))


def sum_over_paths(
    function: Callable[..., _T],
    shared: PyTree,
    paths: int | None,
    *own: PyTree,
    by_row: Picker | None = None,
    stacked: Picker | None = None,
    losses: Picker | None = None,
    block: int | None = None,
    mesh: Mesh | None = None,
    label: str | None = None,
) -> _T:
    """As `each_path`, but summed, in memory that is flat in paths.

    Args:
        mesh: The devices that share the paths, unless those have arrays of their own.
        label: For a progress bar.
    """
    work = Work(function, shared, own, by_row, True, stacked, losses, block)
    count = paths or 1
    span = _span(count)
    mesh = None if own else _devices(mesh)
    if mesh is None and (call := work.direct(paths)):
        return call.found.result(jax.device_put(call.run(count, label=label)))
    prepared = work.prepared()
    found = prepared.found
    body = prepared.body
    inputs = prepared.inputs()
    if is_tracing():
        return found.result(_traced_sums(body, count, inputs, mesh))
    if mesh is None:
        return found.result(run_now(Call(body, count), span, inputs, label))
    with jax.set_mesh(mesh):  # The caller may have set another.
        if not mesh.is_multi_process:  # There each passes the same values by itself.
            inputs = jax.device_put(inputs, NamedSharding(mesh, PartitionSpec()))
        sums = run_now(Call(body, count, mesh), span, inputs, label)
        sums = [np.asarray(x) for x in sums]
    return found.result(jax.device_put(sums))


def sum_and_gradient(
    function: Callable[..., tuple[Array, _T]],
    shared: tuple[PyTree, PyTree],
    paths: int | None,
    *own: PyTree,
    by_row: Picker | None = None,
    mesh: Mesh | None = None,
) -> tuple[tuple[Array, _T], PyTree]:
    """For a function that returns a loss and more: their sums, and the loss's gradient.

    The gradient is in the first part of `shared`. This is for an optimiser's loop, so it
    is a plain call, and its results may be NumPy's.
    """
    at, structure = jax.tree.flatten(shared[0])
    work = Work(function, shared, own, by_row, True, losses=_first, moving=len(at))
    count = paths or 1
    mesh = None if own else _devices(mesh)
    if mesh is None and (call := work.direct(paths, _CALLS_OF_A_SEARCH)):
        results = call.run(count)
        return call.found.result(results), structure.unflatten(results[-len(at) :])
    found, options = work.prepared()
    program = found.trace.remembered(
        (sum_and_gradient, options, count, mesh),
        lambda: _gradient_by_xla(found, options, count, mesh),
    )
    sums, slopes = program(found.inputs[:-1])
    return found.result(sums), structure.unflatten(slopes)


def _first(result: tuple) -> Any:
    return result[0]


def _gradient_by_xla(
    found: Found, options: Options, paths: int, mesh: Mesh | None
) -> Callable:
    body = split(found, options).body
    setup = shared_work(found, options)

    def loss(at: list[Any], inputs: list[Any]) -> tuple[Array, list[Any]]:
        moved = dict(zip(options.moving, at, strict=True))
        inputs = [moved.get(k, x) for k, x in enumerate(inputs)]
        passed = setup(inputs[: len(inputs) - options.own])
        sums = _traced_sums(body, paths, [*inputs, *passed], mesh)
        return sums[0], sums

    def program(inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        at = [inputs[k] for k in options.moving]
        slopes, sums = jax.grad(loss, has_aux=True)(at, inputs)
        return sums, slopes

    return jitted(program, calls_back(body.jaxpr))


def _traced_sums(body: Body, paths: int, inputs: Sequence[Any], mesh: Any) -> list[Any]:
    if mesh is None:
        return over_paths(body, paths, _span(paths), inputs)
    return piece(Call(body, paths, mesh))(_span(paths), np.uint32(0), inputs)


def _devices(mesh: Mesh | None) -> Any:
    """The mesh to spread over: the one given, the one in force, or all devices."""
    ambient = jax.sharding.get_abstract_mesh()
    # Inside a `shard_map`, the caller has already shared out the devices.
    if ambient.manual_axes or (mesh is None and jax.device_count() == 1):
        return None
    if not ambient.empty and is_tracing():
        return ambient
    if mesh is None and not ambient.empty:
        return jax.sharding.get_mesh()
    return mesh or Mesh(np.array(jax.devices()), ("devices",))
