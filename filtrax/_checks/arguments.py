"""Turn what users pass into arrays, and refuse what cannot be right.

Values are checked only where they are known. Under a user's `jit` or `vmap` they are
hidden, and then only shapes and types are.
"""

import inspect
import numbers
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .host import numpy_if_known, to_device
from .tracing import concrete, is_tracing


def as_array(value: Any, name: str, max_ndim: int = 2) -> Array:
    """A finite float array. A Python number stays weakly typed, to fit any dtype."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = value.astype(float).filled(np.nan)  # type: ignore
        array = _on_device(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or an array of numbers; got {value!r}."
        ) from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Stack its real and imaginary parts.")
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(float)
    if array.ndim > max_ndim:
        raise ValueError(
            f"{name} must have at most {max_ndim} axes; got shape {array.shape}. "
            "Use jax.vmap for a batch of models."
        )
    known = concrete(value)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"{name} must be finite; got {known}. Replace NaN and inf.")
    return array


def _on_device(value: Any) -> Array:
    """As `jnp.asarray`, but real numbers become floats, and nothing compiles for them."""
    if type(value) in (int, float):
        number = float(value)
        return jnp.asarray(number) if is_tracing() else jax.device_put(number)
    if isinstance(value, np.ndarray | np.generic):
        return to_device(value, float if value.dtype.kind in "biu" else None)
    if _is_list_of_numbers(value):
        return to_device(value, float)
    return value if isinstance(value, jax.Array) else jnp.asarray(value)


def _is_list_of_numbers(value: object) -> bool:
    return isinstance(value, list | tuple) and all(
        isinstance(x, int | float) or _is_list_of_numbers(x) for x in value
    )


def as_positive(value: object, name: str, max_ndim: int = 1, zero: bool = False) -> Array:
    array = as_array(value, name, max_ndim)
    known = concrete(value)
    if known is not None and (known < 0 if zero else known <= 0).any():
        wanted = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be {wanted}; got {known}.")
    return array


def as_chances(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Of K outcomes: (K,), or a row of them for each of K cases."""
    array = as_positive(value, name, max_ndim=2, zero=True)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    known = concrete(value)
    if known is not None and not np.allclose(known.sum(-1), 1, atol=1e-5):
        if known.ndim == 1:
            raise ValueError(f"{name} must sum to 1; got {known.sum():.6g}.")
        raise ValueError(
            f"Each row of {name} must sum to 1; got {known.sum(-1)}. If its columns do, "
            f"transpose it."
        )
    return array


def as_rates(value: Any, count: int) -> Array:
    """Of a Markov chain, (K, K), with zeros on the diagonal."""
    array = as_array(value, "rates")
    if array.shape != (count, count):
        raise ValueError(f"rates must have shape {(count, count)}; got {array.shape}.")
    known = concrete(value)
    if known is not None:
        own = np.diag(known)
        others = known - np.diag(own)
        balances = np.isclose(own, -others.sum(axis=1), rtol=1e-4, atol=0)
        if (others < 0).any() or not (balances | (own == 0)).all():
            raise ValueError(
                "rates must not be negative off the diagonal, and each entry on it must be "
                f"zero or minus the rest of its row; got\n{known}"
            )
    return _off_diagonal(array)


@numpy_if_known
def _off_diagonal(xp: ModuleType, matrix: Array) -> Array:
    return xp.where(xp.eye(len(matrix), dtype=bool), 0, matrix)


def as_covariance(value: object, name: str, max_ndim: int = 2) -> Array:
    """A variance, a diagonal, a matrix or a stack, semi-definite up to rounding."""
    array = as_array(value, name, max_ndim)
    if array.ndim >= 2 and array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{name} must be square; got shape {array.shape}.")
    known = concrete(value)
    eps = jnp.finfo(array.dtype).eps
    if known is not None and known.ndim < 2:
        _check_semi_definite(np.full((1, 1), known.min(initial=0), float), name, eps)
    elif known is not None:
        for matrix in known.reshape(-1, *known.shape[-2:]):
            _check_semi_definite(matrix.astype(float), name, eps)
    return _symmetric(array) if array.ndim >= 2 else array


@numpy_if_known
def _symmetric(xp: ModuleType, matrix: Array) -> Array:
    return (matrix + xp.swapaxes(matrix, -1, -2)) / 2


@numpy_if_known
def reshaped(xp: ModuleType, array: Array, shape: tuple[int, ...]) -> Array:
    return xp.reshape(array, shape)


def _check_semi_definite(matrix: np.ndarray, name: str, eps: float | np.floating) -> None:
    # Judged on correlations, so that the units of the components do not matter.
    diagonal = np.abs(np.diag(matrix))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() * eps or 1.0))
    scaled = matrix / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > 1e-5:
        raise ValueError(
            f"{name} must be symmetric; got\n{matrix}\n"
            "If this is a square-root factor L, pass L @ L.T."
        )
    if np.linalg.eigvalsh(scaled).min() < -len(matrix) * max(8 * eps, 1e-9):
        raise ValueError(
            f"{name} must be positive semi-definite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix).min():.3g}. Make every variance non-negative "
            "and every correlation lie in [-1, 1], or build it as L @ L.T."
        )


def as_count(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def as_indices(value: int | Sequence[int], name: str) -> tuple[int, ...]:
    items = np.atleast_1d(value).tolist()
    return tuple(sorted({as_count(i, f"Each index in {name}", 0) for i in items}))


def check_indices(indices: tuple[int, ...], size: int, name: str) -> None:
    if indices and max(indices) >= size:
        raise ValueError(
            f"{name} names component {max(indices)}, but there are only {size}. "
            "Indices start at 0."
        )


def as_key(key: object) -> Array:
    """A typed Threefry key, from a key of any type. One seed gives one key."""
    if isinstance(key, jax.Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ()
        if typed and str(key.dtype) == "key<fry>":
            return key  # type: ignore[return-value]
        if typed or (key.dtype == np.uint32 and key.shape in ((2,), (4,))):
            words = jax.random.key_data(key) if typed else jnp.array(key)
            if len(words) == 4:  # Made from a seed, its two halves are equal.
                words = words[:2] + (words[2:] - words[:2]) * np.uint32(0x9E3779B1)
            return jax.random.wrap_key_data(words, impl="threefry2x32")
    raise TypeError(
        f"key must be one JAX random key; got {key!r}. Make one with jax.random.key(0)."
    )


def takes(function: Callable, count: int) -> bool:
    """Whether a function can be called with this many arguments, as far as it tells."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # Some compiled functions have no signature.
        return True
    return True


def check_type(value: object, kind: Any, name: str, example: str) -> None:
    if isinstance(value, kind):
        return
    got = f"a {type(value).__name__}"
    if isinstance(value, type):
        got = f"the class {value.__name__}, not an instance of it"
    raise TypeError(f"{name} must be {example}; got {got}.")


def as_weights(weights: object, d: int) -> Array:
    """On each component's squared error."""
    array = as_positive(np.ones(d) if weights is None else weights, "weights", zero=True)
    if array.shape != (d,):
        raise ValueError(
            f"weights must have shape ({d},), one per component of the error; got {array.shape}."
        )
    return array
