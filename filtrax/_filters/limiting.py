"""How a filter weighs its readings, given the noise and an optional limiter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks.arguments import check_type
from .._checks.capabilities import Feature, filters_for
from .._checks.tracing import concrete
from .._engine import compiled
from .._numerics.factor import Factor
from .._numerics.linalg import matvec, solve_unit_lower
from ..limiters import AbstractLimiter, Calibration
from ..noise import AbstractNoise, Laplace, Learned, Mixture, Normal
from ..noise._measured import Measured, Measures

Row = Float[Array, " m"]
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

    def bend(
        self,
        limiter: AbstractLimiter,
        noise: AbstractNoise,
        z: Row,
        seen: Bool[Array, " m"],
    ) -> Row:
        """ψ(z), less its mean, for z measured from the noise's own mean."""
        bent = limiter._of_row(z, Measured(noise, self.measures), seen)  # noqa: SLF001
        return bent - self.calibration.centre

    def limit(
        self,
        limiter: AbstractLimiter,
        noise: AbstractNoise,
        innovation: Row,
        cov: Factor,
        seen: Bool[Array, " m"],
    ) -> tuple[Row, Row]:
        """The whitened innovations once they are limited, and their log densities.

        For one of variance s, with c = sqrt(s I), e becomes s ψ(e / c) / c. So the limiter
        opens up while the state is uncertain, which keeps the filter locked on. `cov` is
        triangular, and has no variance of zero.
        """
        _, gain, information = self.calibration
        c = jnp.sqrt(cov.weights * information)
        # A reading of what nothing is known of cannot be an outlier.
        is_bent = seen if cov.diffuse is None else seen & (cov.diffuse <= 0)

        def once(e: Row) -> tuple[Row, Row]:
            limited = cov.weights / c * gain * self.bend(limiter, noise, e / c, is_bent)
            logs = Measured(noise, self.measures).log_prob(e / c) - jnp.log(c)
            return limited if cov.diffuse is None else jnp.where(
                is_bent, limited, e
            ), logs

        if limiter._joins_readings:  # noqa: SLF001
            return once(solve_unit_lower(cov.columns, innovation))

        # Reading i is predicted from the limited ones before it, so pass i settles it.
        def again(both: tuple[Row, Row], unused: None) -> tuple[tuple[Row, Row], None]:
            limited, _ = both
            return once(innovation - matvec(jnp.tril(cov.columns, -1), limited)), None

        m = len(innovation)
        settled, _ = jax.lax.scan(again, once(innovation), length=m - 1, unroll=m <= 3)
        return settled
