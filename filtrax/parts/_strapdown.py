"""Inertial navigation in a flat, still world."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array, as_positive
from .._checks.constraints import SCALE
from .._model.maps import Function
from .._model.signals.formed import AbstractFormedSDE
from .._numerics.blocks import from_pieces, in_turn
from ..spaces import AbstractSpace, Euclidean, Product, Rotation
from ._arguments import Names, as_axes, derived, per_axis, settings

_WITHOUT_BIASES = 10  # Position, velocity and a quaternion.


class _Mechanisation(eqx.Module):
    gravity: float = eqx.field(static=True)
    has_gyro_bias: bool = eqx.field(static=True)
    has_accel_bias: bool = eqx.field(static=True)

    def __call__(self, t: Array, x: Float[Array, " n"], u: Array) -> Float[Array, " d"]:
        if u is None or jnp.ndim(u) != 1 or len(u) < 6:
            raise ValueError(
                "Strapdown needs inputs= of shape (T, 6): the gyro's three readings, and "
                "then the accelerometer's."
            )
        velocity = x[3:6]
        attitude = x[6:_WITHOUT_BIASES]
        biases = x[_WITHOUT_BIASES:]
        spin = u[:3] - biases[:3] if self.has_gyro_bias else u[:3]
        force = u[3:6] - biases[-3:] if self.has_accel_bias else u[3:6]
        pull = jnp.array([0, 0, -self.gravity], x.dtype)
        acceleration = Rotation.rotate(attitude, force) + pull
        return jnp.concatenate([velocity, acceleration, spin, jnp.zeros_like(biases)])


class Strapdown(AbstractFormedSDE):
    """A body that carries a gyro and an accelerometer, whose readings ω and f are inputs.

        dx = v dt,    dv = (R(q) (f - b_f) + g) dt + accel_noise dW,
        q turns by (ω - b_ω) dt + gyro_noise dW, about the body's axes.

    A row of inputs starts with ω (3,) in radians per unit of time, and then f (3,). It is
    held until the next row. The earth's rotation and curvature are left out.

    `["x", "y", "z"]` gives the states x, y, z, vx, vy, vz, and the quaternion qw, qx, qy,
    qz from the body to the world. `gyro_bias_x`, ... and `accel_bias_x`, ... follow, if
    asked for. The model takes the part's space, so a covariance has one row fewer.

    Args:
        names: Of the three positions.
        gyro_noise: The angle random walk, () or (3,).
        accel_noise: The velocity random walk, ().
        gyro_bias_noise: Adds the gyro's bias, as a random walk with this noise, () or (3,).
        accel_bias_noise: Likewise for the accelerometer.
        gravity: It pulls against the third axis. Make it negative if that points down.
        substeps: As in `SDE`.
        tolerance: As in `SDE`.
    """

    gyro_noise: Float[Array, "*k"] = eqx.field(metadata=SCALE)
    accel_noise: Float[Array, ""] = eqx.field(metadata=SCALE)
    gyro_bias_noise: Float[Array, "*k"] | None = eqx.field(metadata=SCALE)
    accel_bias_noise: Float[Array, "*k"] | None = eqx.field(metadata=SCALE)
    gravity: float = eqx.field(static=True)

    def __init__(
        self,
        names: Names,
        gyro_noise: ArrayLike,
        accel_noise: ArrayLike,
        *,
        gyro_bias_noise: ArrayLike | None = None,
        accel_bias_noise: ArrayLike | None = None,
        gravity: float = 9.80665,
        substeps: int | None = None,
        tolerance: float | None = None,
    ):
        states = [*derived(as_axes(names, self, 3), "v"), "qw", "qx", "qy", "qz"]
        self.gyro_noise = per_axis(gyro_noise, "gyro_noise", 3)
        self.accel_noise = as_positive(accel_noise, "accel_noise", 0, zero=True)
        self.gyro_bias_noise = None
        self.accel_bias_noise = None
        if gyro_bias_noise is not None:
            self.gyro_bias_noise = per_axis(gyro_bias_noise, "gyro_bias_noise", 3)
            states += [f"gyro_bias_{axis}" for axis in "xyz"]
        if accel_bias_noise is not None:
            self.accel_bias_noise = per_axis(accel_bias_noise, "accel_bias_noise", 3)
            states += [f"accel_bias_{axis}" for axis in "xyz"]
        as_array(gravity, "gravity", 0)
        self.gravity = float(gravity)
        self.names, self.substeps, self.tolerance = settings(states, substeps, tolerance)

    @property
    def space(self) -> AbstractSpace:
        """Of the state (n,), with its rotation."""
        biases = len(self.names or ()) - _WITHOUT_BIASES
        return Product(Euclidean(6), Rotation(), *([Euclidean(biases)] if biases else []))

    @property
    def drift(self) -> Function:  # type: ignore[override]
        return _Mechanisation(
            self.gravity,
            self.gyro_bias_noise is not None,
            self.accel_bias_noise is not None,
        )

    @property
    def diffusion(self) -> Float[Array, " d"]:  # type: ignore[override]
        biases = (self.gyro_bias_noise, self.accel_bias_noise)
        noises = [
            self.accel_noise,
            self.gyro_noise,
            *(x for x in biases if x is not None),
        ]
        _, *places = in_turn([3] * (1 + len(noises)))  # The position has none.
        return from_pieces(noises, places, places[-1].stop)
