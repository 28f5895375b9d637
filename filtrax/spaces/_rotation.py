"""Rotations in three dimensions, as unit quaternions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._base import AbstractSpace

Quaternion = Float[Array, "4"]
Vector = Float[Array, "3"]


class Rotation(AbstractSpace):
    """A unit quaternion (w, x, y, z), which turns the body's frame into the world's.

    q ⊞ v = q exp(v / 2), for a rotation vector v (3,) in radians in the body's frame.
    q and -q are one rotation.
    """

    @property
    def size(self) -> int:
        return 4

    def dimension(self, x: Quaternion) -> int:
        return 3

    def turning(self, x: Quaternion) -> tuple[int, ...]:
        return (0, 1, 2)

    def plus(self, x: Quaternion, v: Vector) -> Quaternion:
        square = jnp.sum(v**2) / 4
        # Near no change the series takes over, so that every derivative is finite.
        near = square < float(jnp.finfo(v.dtype).eps) ** (1 / 3)
        half = jnp.sqrt(jnp.where(near, 1, square))
        cosine = jnp.where(near, 1 - square / 2 * (1 - square / 12), jnp.cos(half))
        sinc = jnp.where(near, 1 - square / 6 * (1 - square / 20), jnp.sin(half) / half)
        turn = jnp.concatenate([cosine[None], sinc / 2 * v])
        return self.canonical(self.multiply(x, turn))

    def minus(self, y: Quaternion, x: Quaternion) -> Vector:
        turn = self.multiply(self.inverse(x), y)
        # Of the two signs, this one takes the shorter way round.
        turn = jnp.where(turn[0] < 0, -turn, turn)
        w = turn[0]
        square = jnp.sum(turn[1:] ** 2)
        near = square < float(jnp.finfo(x.dtype).eps) ** (1 / 3) * w**2
        sine = jnp.sqrt(jnp.where(near, 1, square))
        cosine = jnp.where(near, w, 1)
        tangent = square / cosine**2
        series = (1 - tangent * (1 / 3 - tangent / 5)) / cosine
        return 2 * jnp.where(near, series, jnp.arctan2(sine, w) / sine) * turn[1:]

    def transport(self, x: Quaternion, v: Vector, w: Vector) -> Vector:
        """exp(-v) w, so that the error (3,) keeps its axis in the world's frame.

        A turn that no sensor sees then stays unseen (Barrau and Bonnabel, 2017).
        """
        return self.rotate(self.plus(jnp.eye(4, dtype=v.dtype)[0], -v), w)

    def twin(self, x: Quaternion) -> Quaternion:
        return -x

    def canonical(self, x: Quaternion) -> Quaternion:
        return x * jax.lax.rsqrt(jnp.sum(x**2))

    @staticmethod
    def multiply(p: Quaternion, q: Quaternion) -> Quaternion:
        """Hamilton's product (4,): the rotation q, and then p."""
        scalar = p[0] * q[0] - jnp.sum(p[1:] * q[1:])
        vector = p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:])
        return jnp.concatenate([scalar[None], vector])

    @staticmethod
    def inverse(q: Quaternion) -> Quaternion:
        """The opposite rotation (4,)."""
        return jnp.concatenate([q[:1], -q[1:]])

    @staticmethod
    def rotate(q: Quaternion, v: Vector) -> Vector:
        """A vector (3,) in the body's frame, as seen in the world's."""
        v = jnp.asarray(v, q.dtype)
        twice = 2 * jnp.cross(q[1:], v)
        return v + q[0] * twice + jnp.cross(q[1:], twice)
