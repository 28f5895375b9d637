"""Limits on the slopes of a scalar model (Saydy and Blankenship, 1987)."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._checks.arguments import check_type
from .._checks.constraints import FROZEN
from .._checks.tracing import concrete
from .._model.maps import as_map

Limit: TypeAlias = Array | Callable[[Array], Any]
Limits: TypeAlias = tuple[ArrayLike | Callable, ArrayLike | Callable]


class Cone(eqx.Module):
    """α_lo(t) ≤ ∂f/∂x ≤ α_hi(t) and β_lo(t) ≤ ∂h/∂x ≤ β_hi(t), for a scalar model.

    A cone that the model visibly violates is refused, since it would guarantee
    something false. `bounds.estimate_cone` finds one from the model.

    Args:
        drift: (α_lo, α_hi), each a number or a function of t that returns shape ().
        sensor: (β_lo, β_hi), likewise. The two must not have opposite signs.
        region: The states (low, high) on which the cone is checked. By default, six
            standard deviations of the prior and the process noise around the start.
    """

    drift: tuple[Limit, Limit] = eqx.field(metadata=FROZEN)
    sensor: tuple[Limit, Limit] = eqx.field(metadata=FROZEN)
    region: tuple[Limit, Limit] | None = eqx.field(metadata=FROZEN)

    def __init__(
        self,
        drift: Limits,
        sensor: Limits,
        *,
        region: tuple[float, float] | None = None,
    ):
        self.drift = as_limits(drift, "The cone's drift")
        self.sensor = as_limits(sensor, "The cone's sensor")
        self.region = None if region is None else as_limits(region, "The cone's region")
        known = None if any(map(callable, sensor)) else concrete(sensor)
        if known is not None and known[0] < 0 < known[1]:
            raise ValueError(MIXED_SIGNS)

    def at(self, t: Array) -> tuple[Array, Array, Array, Array]:
        """(α_lo, α_hi, β_lo, β_hi)."""
        return (*limits_at(self.drift, t), *limits_at(self.sensor, t))

    def weakest(self, t: Array) -> Array:
        """The sensor's slope nearest zero, with its sign."""
        return jnp.clip(0, *limits_at(self.sensor, t))


MIXED_SIGNS = (
    "The cone's sensor slopes have opposite signs, but the theory needs a monotone "
    "sensor. Keep 0 <= low <= high, or low <= high <= 0."
)


def as_limits(pair: Any, name: str) -> tuple[Limit, Limit]:
    check_type(pair, tuple | list | np.ndarray | jax.Array, name, "a pair (low, high)")
    if len(pair) != 2:
        raise ValueError(f"{name} must be a pair (low, high); got {len(pair)} items.")
    low, high = (as_map(x, name, max_ndim=0) for x in pair)
    known = None if callable(low) or callable(high) else concrete(pair)
    if known is not None and known[0] > known[1]:
        raise ValueError(
            f"{name} has low = {known[0]:g} above high = {known[1]:g}. Give the limits "
            "as (low, high)."
        )
    return low, high  # type: ignore[return-value]


def limits_at(pair: tuple[Limit, Limit], t: Array) -> tuple[Array, Array]:
    low, high = (
        jnp.asarray(x(t) if callable(x) else x, t.dtype).reshape(()) for x in pair
    )
    return low, high
