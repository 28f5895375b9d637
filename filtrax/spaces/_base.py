"""What a space provides, and what follows from it."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.precision import full_precision
from .._numerics.linalg import symmetrise

Point = Float[Array, " n"]
Tangent = Float[Array, " d"]


class AbstractSpace(eqx.Module):
    """A space. Subclasses give `plus` and `minus`, which must be smooth at no change.

    Attributes:
        size: n. Only a part of a `Product` must set it.
    """

    size = None

    @abc.abstractmethod
    def plus(self, x: Point, v: Tangent) -> Point:
        """x ⊞ v: the state (n,) reached from x by the change v (d,)."""

    @abc.abstractmethod
    def minus(self, y: Point, x: Point) -> Tangent:
        """y ⊟ x: the change (d,) for which x ⊞ (y ⊟ x) = y."""

    @property
    def angles(self) -> tuple[int, ...] | None:
        """If ⊞ is plain addition, the entries that wrap. If the space is curved, `None`."""
        return None

    def dimension(self, x: Point) -> int:
        """d, for a state like x."""
        return len(jax.eval_shape(self.minus, x, x)) if self.angles is None else len(x)

    def turning(self, x: Point) -> tuple[int, ...]:
        """The components of a change that come full circle, for a state like x."""
        return self.angles or ()

    def canonical(self, x: Point) -> Point:
        """x ⊞ 0, which wraps angles and gives a quaternion unit length."""
        return self.plus(x, jnp.zeros(self.dimension(x), x.dtype))

    def lift(self, x: Point, v: Tangent) -> Point:
        """How fast the entries (n,) of x change, at the velocity v (d,)."""
        if self.angles is not None:
            return v
        return jax.jvp(lambda v: self.plus(x, v), (jnp.zeros_like(v),), (v,))[1]

    def transport(self, x: Point, v: Tangent, w: Tangent) -> Tangent:
        """An error w (d,) about x ⊞ v, measured at x, as it is measured at x ⊞ v.

        It is linear in w, and carries a covariance across a correction v. By default
        it is the derivative of (x ⊞ (v + w)) ⊟ (x ⊞ v) at w = 0.
        """
        if self.angles is not None:
            return w
        end = self.plus(x, v)
        return jax.jvp(lambda v: self.minus(self.plus(x, v), end), (v,), (w,))[1]

    def twin(self, x: Point) -> Point:
        """Other entries (n,) for the same state, as -q is for q. If there are none, x."""
        return x

    def in_entries(self, x: Point, sizes: Tangent) -> Point:
        """How far the entries (n,) of x may move, for changes of these sizes (d,)."""
        if self.angles is not None:
            return sizes
        moves = jax.vmap(self.lift, (None, 0))(x, jnp.diag(sizes))
        return jnp.sum(jnp.abs(moves), axis=0)

    @full_precision
    def centre(self, points: Float[Array, "p n"], weights: Float[Array, " p"]) -> Point:
        """A point near the weighted mean."""
        # Entries cannot be averaged on a curved space, but offsets from a near point can.
        centre = points[jnp.argmax(weights)]
        for _ in range(2):
            offsets = jax.vmap(self.minus, (0, None))(points, centre)
            centre = self.plus(centre, weights @ offsets)
        return centre

    @full_precision
    def spread(
        self, points: Float[Array, "p n"], weights: Float[Array, " p"]
    ) -> tuple[Point, Float[Array, "p d"]]:
        """The weighted mean (n,), and each point's offset from it."""
        centre = self.centre(points, weights)
        offsets = jax.vmap(self.minus, (0, None))(points, centre)
        shift = weights @ offsets
        return self.plus(centre, shift), offsets - shift[None]

    @full_precision
    def moments(
        self, points: Float[Array, "p n"], weights: Float[Array, " p"]
    ) -> tuple[Point, Float[Array, "d d"]]:
        """The weighted mean (n,) and covariance (d, d)."""
        mean, offsets = self.spread(points, weights)
        return mean, symmetrise((offsets.T * weights[None]) @ offsets)
