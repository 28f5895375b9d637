"""Small sums on known values, done in NumPy.

Outside `jit`, JAX compiles each operation apart for every new shape, at 10 to 30 ms each.
Even `jnp.asarray` does. Building a model or printing a table would compile dozens of such
programs to do microseconds of work. `jax.device_put` compiles nothing.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, Concatenate, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import DTypeLike
from jaxtyping import Array

from .tracing import is_tracing

_T = TypeVar("_T")
_P = ParamSpec("_P")
_WORTH_FETCHING = 2**16  # Entries, from an accelerator.


def to_device(value: npt.ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """A JAX array of its own, which is not weakly typed."""
    # JAX may adopt a NumPy array's memory, which its owner could then change.
    own = np.array(value, dtype)
    return jnp.asarray(own) if is_tracing() else jax.device_put(own)


def to_host(tree: _T) -> _T:
    """The tree with NumPy arrays in place of JAX's. Tracers stay."""

    def fetched(x: Any) -> Any:
        is_known = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return np.asarray(x) if is_known else x

    return jax.tree.map(fetched, tree)


def numpy_if_known(
    function: Callable[Concatenate[ModuleType, _P], _T],
) -> Callable[_P, _T]:
    """Call `function(xp, ...)` with NumPy as `xp` where that will do, and else `jax.numpy`.

    The result holds JAX arrays if any argument did. `function` must call no user's code.
    """
    with_jax = functools.partial(function, jnp)
    one_program = eqx.filter_jit(with_jax)

    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        arrays = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array)]
        if is_tracing() or any(isinstance(x, jax.core.Tracer) for x in arrays):
            return with_jax(*args, **kwargs)
        if not all(map(_suits_numpy, arrays)):
            return one_program(*args, **kwargs)
        with np.errstate(all="ignore"):
            result = function(np, *to_host(args), **to_host(kwargs))
        return jax.tree.map(to_device, result) if arrays else result

    return call


def _suits_numpy(x: Array) -> bool:
    """NumPy has no weak types, and would forget the device that a user chose."""
    is_near = x.size <= _WORTH_FETCHING or jax.default_backend() == "cpu"
    return is_near and not x.weak_type and not x.committed
