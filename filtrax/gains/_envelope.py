"""The range that a scalar gain stays in, whatever the path."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cones.cone import Cone, Limit, as_limits, limits_at
from ._base import AbstractGain, GainLike, is_of_time_alone
from ._riccati import Bounding, PathDependent
from ._tunable import Table


class Envelope(eqx.Module):
    """Given limits; or those of a gain whose own P lies between two Riccati solutions."""

    limits: tuple[Limit, Limit] | None
    cone: Cone | None = None  # A bounding gain's own.

    def __call__(
        self, cone: Cone, t: Array, ps: Float[Array, "2"], sigma2: Array, rho2: Array
    ) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
        """The two extreme gains at t, and the rates of the two solutions `ps`."""
        if self.limits is not None:
            return jnp.stack(limits_at(self.limits, t)), jnp.zeros_like(ps)
        own = cone if self.cone is None else self.cone
        a_lo, a_hi, b_lo, b_hi = own.at(t)
        weak = own.weakest(t)
        strong = jnp.where(b_lo + b_hi < 0, b_lo, b_hi)
        # A bounding gain does not depend on the path, so both solutions are its own P.
        if self.cone is not None:
            a_lo = a_hi
            strong = weak
        precisions = jnp.stack([strong, weak]) ** 2 / rho2
        rates = sigma2 + 2 * jnp.stack([a_lo, a_hi]) * ps - precisions * ps**2
        return jnp.stack([weak, strong]) * ps / rho2, rates


def as_envelope(gain: GainLike) -> Envelope:
    if isinstance(gain, Bounding):
        return Envelope(None, gain.cone)
    if isinstance(gain, PathDependent):
        return Envelope(None)
    pair = gain if isinstance(gain, tuple) else (gain, gain)
    for item in pair:
        opaque = isinstance(item, AbstractGain) and not isinstance(item, Table)
        if opaque or (callable(item) and not is_of_time_alone(item)):
            raise TypeError(
                "The range of this gain is not known in advance. Give a function of t "
                "alone, or a pair (low, high) of numbers or such functions."
            )
    scalars = tuple(x if callable(x) else jnp.reshape(jnp.asarray(x), ()) for x in pair)
    return Envelope(as_limits(scalars, "The gain's range"))
