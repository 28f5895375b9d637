"""One float type for a whole computation, at its full precision."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .host import to_device
from .tracing import is_tracing

_T = TypeVar("_T")
_P = ParamSpec("_P")


def working_dtype(*trees: PyTree) -> np.dtype:
    """The widest float type among the arrays. Python numbers have no say."""
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(trees))
    strong = [x.dtype for x in leaves if not getattr(x, "weak_type", False)]
    widest = max(strong, key=lambda dtype: dtype.itemsize, default=np.dtype(float))
    return jax.dtypes.canonicalize_dtype(float if widest.itemsize > 4 else np.float32)


def cast(tree: _T, dtype: DTypeLike) -> _T:
    """The tree with every float array in the given type."""

    def one(x: Any) -> Any:
        is_ready = isinstance(x, jax.Array) and x.dtype == dtype and not x.weak_type
        if is_ready or not eqx.is_inexact_array(x):
            return x
        if is_tracing() or getattr(x, "committed", False):
            return jnp.asarray(x, dtype)
        # Through NumPy, since an eager `astype` would compile a program for each shape.
        with np.errstate(over="ignore"):
            return to_device(x, dtype)

    return jax.tree.map(one, tree)


def full_precision(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Ask for full-precision matrix products, since GPUs default to less.

    A custom derivative rule needs this itself: it is traced after its function.
    """

    @functools.wraps(function)
    def precise(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise
