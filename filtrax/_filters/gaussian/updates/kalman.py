"""The update that the covariance filters share.

With the prediction, it is the conditionally Gaussian filter (Halawani, 1983, equation
2-12) of whatever linear model the law puts in place of the real one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._checks.errors import LOST_DIGITS
from ...._model.model import Model
from ...._model.times import Step
from ...._numerics.conditioning import condition
from ...._numerics.diffuse import flushed
from ...._numerics.factor import AbstractFactor, Factor
from ...._numerics.linalg import add_up, divide, matvec, solve_unit_lower
from ....laws import Belief, Fit
from ....noise._normal import normal_log_density
from ...base import Notes

_T = TypeVar("_T")
# While this is set the covariance cannot depend on the mean, so paths may share it.
never_exact = jax.make_user_context(False)
# For innovations of given variances: the limited ones, and their log densities.
Limit = Callable[[Array, Array], tuple[Array, Array]]


class Correction(NamedTuple):
    """The mean's change and the new covariance, in the frame that was given."""

    shift: Float[Array, " d"]
    factor: Factor
    notes: Notes


def take_reading(
    model: Model,
    belief: Belief,
    frame: Factor,
    fit: Fit,
    noise: AbstractFactor,
    y: Float[Array, " m"],
    step: Step,
    limit: Limit | None = None,
) -> Correction:
    """Take the readings in one at a time. A missing one is a row of zeros."""
    sensor = model.additive("The Kalman update")
    seen = step.seen
    exact = (
        noise.triangular().weights == 0
        if isinstance(noise, Factor)
        else noise.variances == 0
    )
    noise = noise.scaled(seen.astype(y.dtype))
    if fit.residual is not None:
        noise = noise.plus(fit.residual.scaled(seen.astype(y.dtype)))
    spread = jnp.where(seen[:, None], fit.spread, 0)
    if frame.diffuse is not None:
        spread = flushed_spread(spread, fit.slope, belief.factor)
    floors, slack = _if_any(
        exact, lambda: _rounding(belief, fit, exact), (0 * exact.astype(y.dtype),) * 2
    )
    after = condition(frame, spread, noise, floors)

    lower = after.reading.columns
    variances = after.reading.weights
    innovation = sensor.residual(y, fit.value + sensor.bias(belief.mean, step), step)
    whitened = solve_unit_lower(lower, innovation)
    informative = variances != 0
    safe = jnp.where(informative, variances, 1)
    limited = whitened
    logs = normal_log_density(whitened, safe)
    if limit is not None:
        limited, logs = _limited(limit, lower, innovation, safe, after.reading.diffuse)
    if (endless := after.reading.diffuse) is not None:
        # As in Durbin and Koopman (2012, section 7.2.2), the infinite factor is left out.
        logs = jnp.where(
            endless > 0,
            normal_log_density(0 * safe, jnp.where(endless > 0, endless, 1)),
            logs,
        )
        informative |= endless > 0
    # An exact reading of what is known exactly must agree with it.
    limited = jnp.where(
        informative | ~seen | (jnp.abs(whitened) <= slack), limited, jnp.nan
    )
    notes = Notes(
        innovation=innovation,
        nis=add_up(divide(whitened**2, variances)),
        log_likelihood=add_up(jnp.where(informative, logs, 0)),
        extras=read_back("sensor", fit.value, fit.slope, belief.mean),
        cautions=digits_caution(belief, fit, variances, informative & ~exact),
    )
    factor = _if_any(exact, lambda: _pinned(after.factor, frame), after.factor)
    return Correction(matvec(after.gain, limited), factor, notes)


def flushed_spread(spread: Array, slope: Array, factor: Factor) -> Array:
    """Without the rounding that would pass for an infinite variance."""
    assert factor.diffuse is not None
    size = jnp.abs(slope) @ jnp.abs(factor.columns)
    return flushed(spread, jnp.where(factor.diffuse[None] > 0, size, 0))


def read_back(part: str, value: Array, slope: Array, mean: Array) -> dict[str, Array]:
    """The linear model that a law built. In a chart it has no offset to speak of."""
    if slope.shape != (len(value), len(mean)):
        return {f"{part}_slope": slope}
    return {f"{part}_slope": slope, f"{part}_offset": value - matvec(slope, mean)}


def _if_any(flags: Array, rare: Callable[[], _T], usual: _T) -> _T:
    if never_exact.value:
        return usual
    return jax.lax.cond(jnp.any(flags), rare, lambda: usual)


def _magnitudes(belief: Belief, fit: Fit) -> Array:
    """The size of the terms that each predicted reading is the sum of."""
    if fit.slope.shape[1] != len(belief.mean):
        return jnp.abs(fit.value)
    return jnp.abs(fit.value) + matvec(jnp.abs(fit.slope), jnp.abs(belief.mean))


def _rounding(belief: Belief, fit: Fit, exact: Array) -> tuple[Array, Array]:
    """For exact readings: the variance that is only rounding, and the miss to allow."""
    eps = float(jnp.finfo(fit.value.dtype).eps)
    size = _magnitudes(belief, fit)
    terms = belief.factor.with_columns(
        jnp.abs(fit.slope) @ jnp.abs(belief.factor.columns)
    )
    floors = eps**1.35 * terms.variances + (2 * eps * size * fit.cancellation) ** 2
    slack = eps**0.5 * (size + add_up(jnp.abs(belief.mean))) + 8 * jnp.sqrt(floors)
    return jax.lax.stop_gradient((jnp.where(exact, floors, 0), slack))


def _pinned(after: Factor, before: Factor) -> Factor:
    """A component that an exact reading has fixed keeps no variance from rounding."""
    rounding = (64 * float(jnp.finfo(after.weights.dtype).eps)) ** 2
    known = after.variances < rounding * before.variances
    if after.diffuse is not None:
        known &= Factor(after.columns, after.diffuse).variances == 0
    stale = known[:, None] & jnp.tri(len(known), k=-1, dtype=bool)
    return after.with_columns(jnp.where(stale, 0, after.columns))


def digits_caution(
    belief: Belief, fit: Fit, variances: Array, counted: Array
) -> dict[str, Array]:
    """Rounding must stay well below the spread of each predicted reading."""
    cancellation = fit.cancellation
    if fit.value.dtype == jnp.float64 and cancellation < 1e3:
        return {}
    rounding = (
        float(jnp.finfo(fit.value.dtype).eps) * cancellation * _magnitudes(belief, fit)
    )
    own = belief.factor.with_columns(fit.spread).variances
    lost = counted & (variances > 0) & (rounding**2 > 0.01 * (own + 0.01 * variances))
    return {LOST_DIGITS if cancellation < 1e3 else CANCELLING: jnp.any(lost)}


CANCELLING = (
    "the sigma points' weights are so large that they cancel to rounding. Use a rule "
    "with alpha nearer 1, or float64."
)


def _limited(
    limit: Limit, lower: Array, innovation: Array, variances: Array, endless: Array | None
) -> tuple[Array, Array]:
    """Reading i is predicted from the limited ones before it, so pass i settles it."""

    def once(rest: Array) -> tuple[Array, Array]:
        limited, logs = limit(rest, variances)
        return limited if endless is None else jnp.where(endless > 0, rest, limited), logs

    def again(both: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        return once(innovation - matvec(jnp.tril(lower, -1), both[0])), None

    m = len(innovation)
    return jax.lax.scan(again, once(innovation), length=m - 1, unroll=m <= 3)[0]
