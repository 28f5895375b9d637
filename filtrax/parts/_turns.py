"""Turning in a plane, with the velocity in either form (Li and Jilkov, 2003)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_positive
from .._checks.constraints import SCALE
from .._model.maps import Function
from .._model.signals.formed import AbstractFormedSDE
from .._numerics.blocks import from_pieces
from ..spaces import AbstractSpace, Angle, Euclidean, Product
from ._arguments import Names, as_axes, derived, per_axis, settings


def _turning(t: Array, state: Float[Array, "5"], u: Array | None) -> Float[Array, "5"]:
    _, _, vx, vy, rate = state
    return jnp.stack([vx, vy, -rate * vy, rate * vx, jnp.zeros_like(rate)])


def _driving(t: Array, state: Float[Array, "5"], u: Array | None) -> Float[Array, "5"]:
    _, _, heading, speed, rate = state
    zero = jnp.zeros_like(rate)
    return jnp.stack(
        [speed * jnp.cos(heading), speed * jnp.sin(heading), rate, zero, zero]
    )


class CoordinatedTurn(AbstractFormedSDE):
    """A velocity that turns at a rate ω, which wanders.

        dvx = -ω vy dt + noise dW₁,    dvy = ω vx dt + noise dW₂,    dω = turn_noise dW₃.

    `["x", "y"]` gives the states x, y, vx, vy, turn_rate. So it can stand beside
    `ConstantVelocity` in a bank. ω is in radians, from the first axis toward the second.

    Args:
        names: Of the two positions.
        noise: The diffusion of each speed, () or (2,).
        turn_noise: That of the rate of turn.
        suffix: Ends the name `turn_rate`, for a model with several such parts.
        substeps: As in `SDE`.
        tolerance: As in `SDE`.
    """

    noise: Float[Array, "*k"] = eqx.field(metadata=SCALE)
    turn_noise: Float[Array, ""] = eqx.field(metadata=SCALE)

    def __init__(
        self,
        names: Names,
        noise: ArrayLike,
        turn_noise: ArrayLike,
        *,
        suffix: str = "",
        substeps: int | None = None,
        tolerance: float | None = None,
    ):
        states = (*derived(as_axes(names, self, 2), "v"), f"turn_rate{suffix}")
        self.names, self.substeps, self.tolerance = settings(states, substeps, tolerance)
        self.noise = per_axis(noise, "CoordinatedTurn's noise", 2)
        self.turn_noise = as_positive(turn_noise, "turn_noise", 0, zero=True)

    @property
    def drift(self) -> Function:  # type: ignore[override]
        return _turning

    @property
    def diffusion(self) -> Float[Array, "5"]:  # type: ignore[override]
        return from_pieces([self.noise, self.turn_noise], [(2, 3), (4,)], 5)


class Unicycle(AbstractFormedSDE):
    """A vehicle that moves along its heading θ, at a speed s and a rate of turn ω.

        dx = s cos θ dt,  dy = s sin θ dt,  dθ = ω dt,  ds = noise dW₁,  dω = turn_noise dW₂.

    `["x", "y"]` gives the states x, y, heading, speed, turn_rate. The heading is an angle,
    from the first axis toward the second. With `["north", "east"]` it is a compass's.

    Args:
        names: Of the two positions.
        noise: The diffusion of the speed.
        turn_noise: That of the rate of turn.
        suffix: Ends the last three names, for a model with several such parts.
        substeps: As in `SDE`.
        tolerance: As in `SDE`.
    """

    noise: Float[Array, ""] = eqx.field(metadata=SCALE)
    turn_noise: Float[Array, ""] = eqx.field(metadata=SCALE)

    def __init__(
        self,
        names: Names,
        noise: ArrayLike,
        turn_noise: ArrayLike,
        *,
        suffix: str = "",
        substeps: int | None = None,
        tolerance: float | None = None,
    ):
        own = (name + suffix for name in ("heading", "speed", "turn_rate"))
        states = (*as_axes(names, self, 2), *own)
        self.names, self.substeps, self.tolerance = settings(states, substeps, tolerance)
        self.noise = as_positive(noise, "Unicycle's noise", 0, zero=True)
        self.turn_noise = as_positive(turn_noise, "turn_noise", 0, zero=True)

    @property
    def space(self) -> AbstractSpace:
        """Of the state (5,), in which the heading wraps."""
        return Product(Euclidean(2), Angle(), Euclidean(2))

    @property
    def drift(self) -> Function:  # type: ignore[override]
        return _driving

    @property
    def diffusion(self) -> Float[Array, "5"]:  # type: ignore[override]
        return from_pieces([self.noise, self.turn_noise], [(3,), (4,)], 5)
