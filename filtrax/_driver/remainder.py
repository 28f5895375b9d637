"""Keep the part of a state that float32 cannot hold, so that small steps add up.

A battery at a charge of 0.9 may lose 1e-8 in a row, while float32 is spaced by 6e-8 there.
Added one at a time, those changes all vanish. So an SDE's motion says what rounding
dropped, and that is carried beside the state until it amounts to a whole spacing, as in
compensated summation (Kahan, 1965).
"""

import jax
import jax.numpy as jnp

from .._model.signals.motion import Vector
from ..spaces import AbstractSpace


def no_remainder(x: Vector) -> Vector | None:
    """None is kept in float64."""
    return jnp.zeros_like(x) if x.dtype == jnp.float32 else None


def restored(
    space: AbstractSpace, x: Vector, remainder: Vector, dropped: Vector
) -> tuple[Vector, Vector]:
    """The state x (n,) with as much of what it is owed as it can hold, and the rest."""
    fixed = jax.lax.stop_gradient(x)
    # What is left from a far larger state was below that one's precision, and is stale.
    is_current = jnp.abs(remainder) <= jnp.finfo(x.dtype).eps * jnp.abs(fixed)
    owed = jax.lax.stop_gradient(jnp.where(is_current, remainder, 0) + dropped)
    if space.angles is None:
        # A state that tends to a bound of its space must not be put onto it.
        is_inside = jnp.isfinite(space.minus(fixed + owed, fixed)).all()
        owed = jnp.where(is_inside, owed, 0)
    paid = x + owed
    return paid, jax.lax.stop_gradient(owed - (paid - x))
