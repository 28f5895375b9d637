"""How a filter weighs its readings, given the noise and an optional limiter."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.arguments import check_type
from .._checks.capabilities import Feature, filters_for
from .._checks.tracing import concrete
from .._engine import compiled
from ..limiters import AbstractLimiter, Calibration
from ..noise import AbstractNoise, Laplace, Learned, Mixture, Normal
from ..noise._measured import Measured, Measures

# Their variance is always finite, and computing it would compile several programs.
_LIGHT_TAILED = (Normal, Laplace, Mixture, Learned)


def check_limiter(limiter: AbstractLimiter | None, noise: AbstractNoise) -> None:
    if limiter is not None:
        check_type(limiter, AbstractLimiter, "limiter", "such as fx.limiters.Score()")
        scale = concrete(_finest(noise))
        if scale is not None and not scale.all():
            raise ValueError(
                "A limiter works in widths of the noise, and an exact reading has "
                "none. Drop the limiter, or give that reading some noise."
            )
        return
    if type(noise) in _LIGHT_TAILED:
        return
    variance = concrete(noise.variance)
    if variance is not None and np.isinf(variance).any():
        raise ValueError(
            f"This {type(noise).__name__} noise has no finite variance, so a filter that "
            "is linear in its readings has no finite error. Use "
            f"{filters_for(Feature.INFINITE_VARIANCE)}, or where "
            "the filter takes one, pass limiter=fx.limiters.Score()."
        )


@compiled
def _finest(noise: AbstractNoise) -> Array:
    return noise.marginal().finest()


class Weighing(eqx.Module):
    """The constants of a limiter on a noise, computed once."""

    measures: Measures
    calibration: Calibration

    def __init__(self, noise: AbstractNoise, limiter: AbstractLimiter):
        measured = Measured(noise)
        self.measures = measured.measures
        self.calibration = limiter.calibrate(measured)

    def bend(self, limiter: AbstractLimiter, noise: AbstractNoise, z: Array) -> Array:
        """ψ(z), less its mean, for z measured from the noise's own mean."""
        return limiter(z, Measured(noise, self.measures)) - self.calibration.centre

    def limit(
        self,
        limiter: AbstractLimiter,
        noise: AbstractNoise,
        e: Float[Array, " m"],
        s: Float[Array, " m"],
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """For innovations e of variance s: the limited ones, and their log densities.

        With c = sqrt(s I), the limited innovation is s ψ(e / c) / c. So the limiter
        opens up while the state is uncertain, which keeps the filter locked on.
        """
        _, gain, information = self.calibration
        c = jnp.sqrt(s * information)
        limited = s / c * gain * self.bend(limiter, noise, e / c)
        return limited, Measured(noise, self.measures).log_prob(e / c) - jnp.log(c)
