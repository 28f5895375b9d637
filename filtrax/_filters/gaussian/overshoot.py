"""Notice a correction that has gone further than the sensor's linear stand-in holds.

The update promises that the sensor's function will move by the slope times the correction.
One more call of the function, at the corrected mean, shows whether it did. The filter now
takes that value to be known to within the reading's noise, so a broken promise of many such
widths is an error that its covariance does not admit.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._checks.errors import Caution
from ..._checks.tracing import concrete
from ..._model.model import Model
from ..._model.sensors.additive import AbstractAdditive
from ..._model.times import Step
from ..._numerics.linalg import divide, matvec, safe_sqrt
from ...laws import Fit

OVERSHOT = Caution(
    22,
    "a correction went so far that the sensor's linear model did not hold, so the estimate "
    "may be much further off than its covariance says. Start from a closer and narrower "
    "prior, or use IteratedKalman or Particle.",
)
# The miss must pass both of these.
_WIDTHS = 10.0  # Of the noise, with any error that the law has already allowed for.
_SHARE = 0.25  # Of what was promised. Later readings mend a miss that is small beside it.
_RARE = 0.1  # Of a study's paths.
_ROUNDING = 16  # In units of eps.


def without_rare_overshoots(counts: dict[str, Array], paths: int) -> dict[str, Array]:
    """From the number of a study's paths on which each caution applies.

    Among thousands of paths a sound filter overshoots on a few, and the study's errors and
    NEES already show what that costs.
    """
    count = concrete(counts[OVERSHOT]) if OVERSHOT in counts else None
    if count is None or count.sum() >= _RARE * paths:
        return counts
    return {text: x for text, x in counts.items() if text != OVERSHOT}


def can_overshoot(model: Model, step: Step) -> bool:
    sensor = model.sensor
    if not isinstance(sensor, AbstractAdditive):
        return False
    return not model.is_affine(sensor.at(step).function, step.u)


def has_overshot(
    model: Model,
    fit: Fit,
    mean: Float[Array, " n"],
    shift: Float[Array, " d"],
    step: Step,
) -> Bool[Array, ""]:
    """For the `fit` at the predicted `mean`. An exact reading has no width to judge by."""
    sensor = model.additive("A linear model")
    fit, mean, shift = jax.lax.stop_gradient((fit, mean, shift))
    promised = matvec(fit.slope, shift)
    reached = sensor.read(model.space.plus(mean, shift), step)
    miss = sensor.residual(reached, fit.value + promised, step)

    variances = sensor.noise_factor(mean, step).variances
    core = (sensor.at(step).noise.finest() * sensor.spread(mean, step)) ** 2
    variances = jnp.where(jnp.isfinite(variances), variances, core)
    counts = step.seen & (variances > 0)
    if fit.residual is not None:
        variances += jnp.maximum(fit.residual.variances, 0)
    per_width = jax.lax.rsqrt(variances)
    rounding = _ROUNDING * float(jnp.finfo(miss.dtype).eps) * jnp.abs(fit.value)
    widths = jnp.where(counts & (jnp.abs(miss) > rounding), miss * per_width, 0)
    # Only what some state could explain moves the estimate. A unit vector that turns gets
    # shorter along its old direction, which is a miss that does no harm.
    slopes = jnp.where(counts[:, None], fit.slope * per_width[:, None], 0)
    lengths = safe_sqrt(jnp.sum(slopes**2, axis=0))
    worst = jnp.max(divide(jnp.abs(matvec(slopes.T, widths)), lengths))
    furthest = jnp.max(jnp.where(counts, jnp.abs(promised) * per_width, 0))
    return worst > jnp.maximum(_WIDTHS, _SHARE * furthest)
