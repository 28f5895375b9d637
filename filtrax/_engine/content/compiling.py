"""`jit` and `eval_shape` that know a function's arguments by their content."""

import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from ..._checks.precision import full_precision
from ..jaxprs.reading import ClosedJaxpr, calls_back
from .outline import ArrayType, take_apart
from .probes import is_recording
from .traces import Request, find

_T = TypeVar("_T")
_P = ParamSpec("_P")


def compiled(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """`equinox.filter_jit`, but never stale, and quick on a function that is defined again."""
    precise: Any = full_precision(function)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        # Inside a `shard_map`, types say which devices they differ on, and a trace does not.
        if is_recording() or jax.sharding.get_abstract_mesh().manual_axes:
            return precise(*args, **kwargs)
        found = find(_request(function, _on_arguments, (args, kwargs)))
        program = found.trace.remembered(compiled, lambda: _program(found.jaxpr))
        return found.result(program(*found.inputs))

    return call


def from_shapes(function: Callable[[PyTree], _T], tree: PyTree) -> _T:
    """A fact, with no arrays in it, that follows from a tree's shapes and functions alone."""
    request = _request(function, operator.call, tree)
    return find(request._replace(is_stored=True)).result([])


def jitted(program: Callable[_P, _T], may_raise: bool) -> Callable[_P, _T]:
    """Only equinox's `jit` turns a failed `error_if` into its own, readable, error."""
    return eqx.filter_jit(program) if may_raise else jax.jit(program)


def _request(function: Callable, apply: Callable, tree: PyTree) -> Request:
    pieces = take_apart(tree)
    return Request(function, apply, pieces, tuple(map(ArrayType.of, pieces.arrays)))


def _on_arguments(function: Callable, arguments: tuple[tuple, dict]) -> PyTree:
    args, kwargs = arguments
    return function(*args, **kwargs)


def _program(jaxpr: ClosedJaxpr) -> Callable[..., list[Any]]:
    return jitted(lambda *arrays: jaxpr_as_fun(jaxpr)(*arrays), calls_back(jaxpr))
