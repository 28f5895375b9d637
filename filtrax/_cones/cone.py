"""Limits on the slopes of a model (Saydy and Blankenship, 1987)."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._checks.arguments import as_positive, check_type
from .._checks.constraints import FROZEN
from .._checks.tracing import concrete
from .._model.maps import as_map

Limit: TypeAlias = Array | Callable[[Array], Any]
Limits: TypeAlias = tuple[ArrayLike | Callable, ArrayLike | Callable]


class Cone(eqx.Module):
    """α_lo(t) ≤ ∂f/∂x ≤ α_hi(t) and β_lo(t) ≤ ∂h/∂x ≤ β_hi(t), entry by entry.

    A cone that the model visibly violates is refused, since it would guarantee
    something false. `bounds.estimate_cone` finds one from the model.

    Args:
        drift: (α_lo, α_hi), each a matrix (n, n) or a function of t that returns one.
            For one state and one reading they may be numbers, and the bounds then are too.
        sensor: (β_lo, β_hi), likewise, of shape (m, n). Two numbers must not have opposite
            signs.
        region: The states (low, high) on which the cone is checked, each () or (n,). By
            default, six standard deviations of the prior and the process noise around
            the start.
        factors: For a cone of matrices, a pair that multiplies the weights a (n,) and
            b (m,) of `bounds.cone`. Each is positive, and may be a function of t. Any
            factors give a valid bound, and `bounds.tighten_cone` finds good ones.
    """

    drift: tuple[Limit, Limit] = eqx.field(metadata=FROZEN)
    sensor: tuple[Limit, Limit] = eqx.field(metadata=FROZEN)
    region: tuple[Limit, Limit] | None = eqx.field(metadata=FROZEN)
    factors: tuple[Limit, Limit] | None = eqx.field(metadata=FROZEN, default=None)

    def __init__(
        self,
        drift: Limits,
        sensor: Limits,
        *,
        region: tuple[ArrayLike, ArrayLike] | None = None,
        factors: Limits | None = None,
    ):
        self.drift = as_limits(drift, "The cone's drift", 2)
        self.sensor = as_limits(sensor, "The cone's sensor", 2)
        self.region = (
            None if region is None else as_limits(region, "The cone's region", 1)
        )
        self.factors = None if factors is None else _as_factors(factors)
        are_numbers = all(not callable(x) and x.ndim == 0 for x in self.sensor)
        known = concrete(sensor) if are_numbers else None
        if known is not None and known[0] < 0 < known[1] and is_scalar(self):
            raise ValueError(MIXED_SIGNS)

    def at(self, t: Array) -> tuple[Array, Array, Array, Array]:
        """(α_lo, α_hi, β_lo, β_hi)."""
        read = limits_at if is_scalar(self) else arrays_at
        return (*read(self.drift, t), *read(self.sensor, t))

    def weakest(self, t: Array) -> Array:
        """The sensor's slope nearest zero, with its sign."""
        _, _, low, high = self.at(t)
        return jnp.clip(0, low, high)


def is_scalar(cone: Cone) -> bool:
    """Whether its limits are numbers. A function may wrap its one number in an array."""

    def is_number(limit: Limit) -> bool:
        if callable(limit):
            return jax.eval_shape(lambda t: jnp.asarray(limit(t)), 0.0).size == 1
        return limit.ndim == 0

    return all(map(is_number, (*cone.drift, *cone.sensor)))


MIXED_SIGNS = (
    "The cone's sensor slopes have opposite signs, but the theory needs a monotone "
    "sensor. Keep 0 <= low <= high, or low <= high <= 0."
)


def _check_pair(pair: Any, name: str, form: str) -> None:
    check_type(pair, tuple | list | np.ndarray | jax.Array, name, f"a pair {form}")
    if len(pair) != 2:
        raise ValueError(f"{name} must be a pair {form}; got {len(pair)} items.")


def as_limits(pair: Any, name: str, max_ndim: int = 0) -> tuple[Limit, Limit]:
    _check_pair(pair, name, "(low, high)")
    low, high = (as_map(x, name, max_ndim=max_ndim) for x in pair)
    if callable(low) or callable(high):
        return low, high  # type: ignore[return-value]
    if low.shape != high.shape and low.ndim and high.ndim:
        raise ValueError(
            f"{name} has a low of shape {low.shape} and a high of shape {high.shape}. "
            "Give them one shape."
        )
    known = [concrete(x) for x in pair]
    if all(x is not None for x in known):
        least, most = np.broadcast_arrays(*known)  # type: ignore[arg-type]
        for entry in map(tuple, np.argwhere(least > most).tolist()):
            where = f" at the entry {entry}" if entry else ""
            raise ValueError(
                f"{name} has low = {least[entry]:g} above high = {most[entry]:g}{where}. "
                "Give the limits as (low, high)."
            )
    return low, high


def _as_factors(pair: Any) -> tuple[Limit, Limit]:
    name = "The cone's factors"
    _check_pair(pair, name, "(for the states, for the readings)")
    states, readings = (as_map(x, name, as_positive, max_ndim=1) for x in pair)
    return states, readings  # type: ignore[return-value]


def arrays_at(pair: tuple[Limit, Limit], t: Array) -> tuple[Array, Array]:
    first, second = (jnp.asarray(x(t) if callable(x) else x, t.dtype) for x in pair)
    return first, second


def limits_at(pair: tuple[Limit, Limit], t: Array) -> tuple[Array, Array]:
    """Of a pair of numbers."""
    low, high = arrays_at(pair, t)
    return low.reshape(()), high.reshape(())


def fitted(value: Array, shape: tuple[int, ...], name: str) -> Array:
    """The value in that shape, from which it may differ only by axes of length one."""
    if [k for k in value.shape if k != 1] != [k for k in shape if k != 1]:
        raise ValueError(
            f"{name} must have shape {shape} for this model; got {value.shape}."
        )
    return value.reshape(shape)
