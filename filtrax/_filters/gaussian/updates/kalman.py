"""The Kalman update, which is linear in the innovation after an optional limiter.

With the prediction, it is the conditionally Gaussian filter (Halawani, 1983, equation
2-12) of whatever linear model the law puts in place of the real one.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._checks.arguments import check_type
from ...._checks.errors import LOST_DIGITS, Caution
from ...._model.maps import with_fields
from ...._model.model import Model
from ...._numerics.conditioning import condition
from ...._numerics.diffuse import flushed
from ...._numerics.factor import AbstractFactor, Factor
from ...._numerics.linalg import add_up, divide, matvec, solve_unit_lower
from ....laws import Belief, Fit
from ....limiters import AbstractLimiter
from ....noise._normal import normal_log_density
from ...base import Notes
from ...limiting import Weighing, check_limiter
from ...standardised import Standardised, standardised
from .base import AbstractUpdate, Change, Prediction

_T = TypeVar("_T")
# While this is set the covariance cannot depend on the mean, so paths may share it.
never_exact = jax.make_user_context(False)
# For innovations, their covariance and which were seen: as `Weighing.limit` gives.
Limit = Callable[[Array, Factor, Array], tuple[Array, Array]]


class KalmanUpdate(AbstractUpdate):
    """For readings (m,) of slope H and noise R: with S = H P Hᵀ + R and the innovation e,

        m ← m + P Hᵀ S⁻¹ e,    P ← P - P Hᵀ S⁻¹ H P.

    It works on factors, so R may be singular, and the prior's variance infinite.

    Attributes:
        limiter: Bends the innovation, as in `Kalman`.
    """

    limiter: AbstractLimiter | None = None

    @property
    def is_linear_in_readings(self) -> bool:
        return self.limiter is None

    def _of_columns(self, columns: Sequence[int], m: int) -> "KalmanUpdate":
        if self.limiter is None:
            return self
        return with_fields(self, limiter=self.limiter._of_columns(columns, m))  # noqa: SLF001

    def check(self, model: Model, name: str) -> None:
        check_limiter(self.limiter, model.additive(name).noise)

    def prepare(self, model: Model) -> Weighing | None:
        if self.limiter is None:
            return None
        return Weighing(model.additive("A limiter").noise, self.limiter)

    def noise(self, prediction: Prediction) -> AbstractFactor:
        if self.limiter is None:
            return super().noise(prediction)
        sensor = prediction.model.additive("A limiter")
        information = prediction.constants.calibration.information
        if information.size not in (1, m := len(prediction.step.seen)):
            raise ValueError(
                f"The limiter is for {information.size} readings, but the sensor gives {m}. "
                "Give PerReading one limiter for each column."
            )

        def worth(x: Array) -> AbstractFactor:
            spread = sensor.spread(x, prediction.step)
            variances = jnp.ones_like(spread) / information
            return sensor.noise.cov_factor(variances).scaled(spread)

        return prediction.averaged(worth)

    def correct(self, prediction: Prediction, y: Float[Array, " m"]) -> Change:
        limit = None
        if self.limiter is not None:
            noise = prediction.model.additive("A limiter").noise
            limit = functools.partial(prediction.constants.limit, self.limiter, noise)
        return take_reading(prediction, self.noise(prediction), y, limit)


def with_likelihood(
    update: AbstractUpdate, prediction: Prediction, y: Float[Array, " m"]
) -> Change:
    """The update's change. If it gives no likelihood, the Kalman update's stands in."""
    name = type(update).__name__
    change = update.correct(prediction, y)
    example = "what prediction.corrected(shift, cov) gives"
    check_type(change, Change, f"What {name}.correct returns", example)
    own = change.notes
    if own.log_likelihood is not None:
        return change
    if prediction.fit is None:
        raise TypeError(
            f"With a {type(prediction.model.sensor).__name__} sensor, {name} must give the "
            "likelihood: prediction.corrected(shift, cov, fx.Notes(log_likelihood=...))."
        )
    plain = take_reading(prediction, update.noise(prediction), y).notes
    notes = dataclasses.replace(
        plain.then(own),
        innovation=plain.innovation if own.innovation is None else own.innovation,
        nis=plain.nis if own.nis is None else own.nis,
        log_likelihood=plain.log_likelihood,
        standardised=own.standardised or plain.standardised,
    )
    return change._replace(notes=notes)


def take_reading(
    prediction: Prediction,
    noise: AbstractFactor,
    y: Float[Array, " m"],
    limit: Limit | None = None,
) -> Change:
    """Take the readings in one at a time. A missing one is a row of zeros."""
    sensor = prediction.model.additive("The Kalman update")
    belief = prediction.belief
    frame = prediction.frame
    step = prediction.step
    fit = prediction.fit
    assert fit is not None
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
        limited, logs = limit(
            innovation, Factor(lower, safe, after.reading.diffuse), seen
        )
    if (diffuse := after.reading.diffuse) is not None:
        # As in Durbin and Koopman (2012, section 7.2.2), the infinite factor is left out.
        logs = jnp.where(
            diffuse > 0,
            normal_log_density(0 * safe, jnp.where(diffuse > 0, diffuse, 1)),
            logs,
        )
        informative |= diffuse > 0
    # An exact reading of what is known exactly must agree with it.
    limited = jnp.where(
        informative | ~seen | (jnp.abs(whitened) <= slack), limited, jnp.nan
    )
    notes = Notes(
        innovation=innovation,
        nis=add_up(divide(whitened**2, variances)),
        standardised=_standardised(prediction, innovation, after.reading),
        log_likelihood=add_up(jnp.where(informative, logs, 0)),
        extras=read_back("sensor", fit.value, fit.slope, belief.mean),
        cautions=digits_caution(belief, fit, variances, informative & ~exact),
    )
    factor = _if_any(exact, lambda: _pinned(after.factor, frame), after.factor)
    return Change(matvec(after.gain, limited), factor, notes)


def _standardised(prediction: Prediction, innovation: Array, cov: Factor) -> Standardised:
    """`cov` is the innovation's. What has an infinite variance surprises nobody."""
    assert prediction.fit is not None
    is_finite = jnp.isfinite(cov.weights)
    variances = Factor(cov.columns, jnp.where(is_finite, cov.weights, 0)).variances
    if cov.diffuse is not None:
        is_finite &= cov.diffuse == 0
        variances = jnp.where(
            Factor(cov.columns, cov.diffuse).variances > 0, 0, variances
        )
    sensor = prediction.model.additive("A residual")
    in_nis = is_finite & (cov.weights != 0)
    return standardised(sensor, innovation, prediction.fit.value, variances, in_nis)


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


CANCELLING = Caution(
    5,
    "the sigma points' weights are so large that they cancel to rounding. Use a rule "
    "with alpha nearer 1, or float64.",
)
