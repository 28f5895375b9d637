"""The prediction and the update that every covariance filter shares.

Together they are the conditionally Gaussian filter (Halawani, 1983, equation 2-12) of
whatever linear model the law puts in place of the real one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.errors import Result
from .._checks.tracing import depends_on
from .._model.flow import Flow
from .._model.model import Model
from .._model.motion import Euler, Exact
from .._model.times import Step
from .._numerics.conditioning import condition
from .._numerics.factor import Factor
from .._numerics.linalg import add_up, divide, matmul, matvec, solve_unit_lower
from ..laws import AbstractLaw, Belief, Fit, Target
from ..limiters import AbstractLimiter
from ..noise._normal import normal_log_density
from .base import Notes
from .limiting import Weighing


class Transition(NamedTuple):
    """x' = mean + spread z + noise, where the state before was x = m + L z."""

    mean: Float[Array, " n"]
    spread: Float[Array, "n n"]
    noise: Factor
    notes: Notes

    def belief(self, before: Belief) -> Belief:
        carried = Factor(self.spread, before.factor.weights)
        return Belief(self.mean, carried.triangular(self.noise))


def transition(model: Model, law: AbstractLaw, belief: Belief, step: Step) -> Transition:
    motion, signal, u = model._motion, model.signal, step.u_before
    if isinstance(motion, Exact):
        exact = motion.at(step)
        spread = matmul(exact.transition, belief.factor.columns)
        return Transition(motion.mean(belief.mean, step), spread, exact.noise, Notes())

    def fit_at(t: Array, belief: Belief, angles: tuple[int, ...] = ()) -> Fit:
        return law.fit(
            Target(signal._function, t, u, "signal", belief.mean, angles, model.angles),
            belief,
        )

    def averaged(noise: Callable[[Array], Factor], belief: Belief) -> Factor:
        varies = depends_on(noise, belief.mean)
        return law._average(noise, belief) if varies else noise(belief.mean)

    if isinstance(motion, Flow):

        def coefficients(
            t: Array, mean: Array, factor: Factor
        ) -> tuple[Array, Array, Array]:
            now = Belief(mean, factor)
            fit = fit_at(t, now)
            density = averaged(lambda x: signal._noise(t, x, u), now)
            return fit.value, fit.slope, density.matrix

        *moved, finished = motion.moments(coefficients, belief.mean, belief.factor, step)
        extras = _read_back("signal", fit_at(step.t_before, belief), belief)
        code = Result.TOO_MANY_SUBSTEPS._if(~finished)
        return Transition(*moved, Notes(code=code, extras=extras))  # type: ignore

    noise = averaged(lambda x: motion.noise(x, step), belief)
    if isinstance(motion, Euler):  # The drift's residual would enter only as dt².
        fit = fit_at(step.t_before, belief)
        mean = belief.mean + step.dt * fit.value
        spread = belief.factor.columns + step.dt * fit.spread
    else:
        fit = fit_at(step.t_before, belief, model.angles)
        mean, spread, noise = fit.value, fit.spread, noise.plus(fit.residual)
    return Transition(
        mean, spread, noise, Notes(extras=_read_back("signal", fit, belief))
    )


def _read_back(part: str, fit: Fit, belief: Belief) -> dict[str, Array]:
    offset = fit.value - matvec(fit.slope, belief.mean)
    return {f"{part}_slope": fit.slope, f"{part}_offset": offset}


def take_reading(
    model: Model,
    law: AbstractLaw,
    limiter: AbstractLimiter | None,
    weighing: Weighing,
    belief: Belief,
    y: Float[Array, " m"],
    step: Step,
) -> tuple[Belief, Notes]:
    """Take the readings in one at a time. A missing one is a row of zeros."""
    sensor, m = model.sensor, len(y)
    target = Target(
        sensor.function,
        step.t,
        step.u,
        "sensor",
        belief.mean,
        sensor.angles,
        model.angles,
    )
    fit = law.fit(target, belief)
    stretch = jnp.where(step.seen, sensor._spread(step), 0)
    noise = weighing.cov.scaled(stretch)
    if fit.residual is not None:
        noise = noise.plus(fit.residual.scaled(step.seen.astype(y.dtype)))
    elif sensor.noise._is_independent:
        noise = stretch**2 * weighing.cov.weights
    spread = jnp.where(step.seen[:, None], fit.spread, 0)
    after = condition(belief.factor, spread, noise, weighing.cov.weights == 0)
    lower, variances = after.reading.columns, after.reading.weights

    innovation = model.residual(y, fit.value, step)
    informative = variances != 0
    safe = jnp.where(informative, variances, 1)
    whitened = solve_unit_lower(lower, innovation)
    if limiter is None:
        limited, log_densities = whitened, normal_log_density(whitened, safe)
    else:
        # Reading i is predicted from the limited ones before it; pass i settles it.
        def again(both: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            rest = innovation - matvec(jnp.tril(lower, -1), both[0])
            return weighing.limit(limiter, rest, safe), None

        first = weighing.limit(limiter, innovation, safe)
        settled = jax.lax.scan(again, first, length=m - 1, unroll=m <= 3)
        limited, log_densities = settled[0]

    # An exact reading of what is known exactly must agree with it.
    sizes = jnp.abs(fit.value) + add_up(jnp.abs(belief.mean))
    agrees = jnp.abs(whitened) <= float(jnp.finfo(y.dtype).eps) ** 0.5 * sizes
    limited = jnp.where(informative | ~step.seen | agrees, limited, jnp.nan)
    mean = belief.mean + matvec(after.gain, limited)
    notes = Notes(
        innovation=innovation,
        nis=add_up(divide(whitened**2, variances)),
        log_likelihood=add_up(jnp.where(informative, log_densities, 0)),
        extras=_read_back("sensor", fit, belief),
    )
    return Belief(mean, after.factor), notes
