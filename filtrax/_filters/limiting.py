"""How a filter weighs its readings, given the noise and an optional limiter."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.arguments import check_type
from .._checks.tracing import concrete
from .._numerics.factor import Factor
from ..limiters import AbstractLimiter, Calibration
from ..noise import AbstractNoise
from ..noise._measured import Measured


def check_limiter(limiter: AbstractLimiter | None, noise: AbstractNoise) -> None:
    if limiter is not None:
        check_type(limiter, AbstractLimiter, "limiter", "such as fx.limiters.Score()")
        return
    variance = concrete(noise.variance)
    if variance is not None and np.isinf(variance).any():
        raise ValueError(
            f"This {type(noise).__name__} noise has no finite variance, so a filter that "
            "is linear in its readings has no finite error. Pass "
            "limiter=fx.limiters.Score()."
        )


class Weighing(eqx.Module):
    """The constants of the update, computed once."""

    cov: Factor  # Of the Gaussian noise that the real one is worth, per unit sample.
    noise: Measured | None
    calibration: Calibration | None

    def __init__(self, noise: AbstractNoise, limiter: AbstractLimiter | None, m: int):
        if limiter is None:
            self.noise = self.calibration = None
            variances = noise.variance
        else:
            self.noise = Measured(noise)
            self.calibration = limiter.calibrate(self.noise)
            variances = 1 / self.calibration.information
        self.cov = noise._factor(jnp.broadcast_to(variances, (m,)))

    def limit(
        self, limiter: AbstractLimiter, e: Float[Array, " m"], s: Float[Array, " m"]
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """For innovations e of variance s: the limited ones, and their log densities.

        With c = sqrt(s I), the limited innovation is s ψ(e / c) / c. So the limiter
        opens up while the state is uncertain, which keeps the filter locked on.
        """
        assert self.noise is not None and self.calibration is not None
        centre, gain, information = self.calibration
        c = jnp.sqrt(s * information)
        limited = s / c * gain * (limiter(e / c, self.noise) - centre)
        return limited, self.noise.log_prob(e / c) - jnp.log(c)
