"""The step of a signal whose noise is correlated with that of the last reading.

Let w move the state out of a row, and v = y - h(x) be the noise on that row's reading,
with covariances Q and R and the cross covariance S. Then w = S R⁻¹ v + w̃, where w̃ is
uncorrelated with v. So

    x' = f(x) + S R⁻¹ (y - h(x)) + w̃,    Cov w̃ = Q - S R⁻¹ Sᵀ,

which is an ordinary step once y is known (Anderson and Moore, 1979, section 5.5). Only
the readings that were seen take part. Simulation takes the same step, after its reading.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.factor import AbstractFactor, Factor
from ..._numerics.linalg import divide, matmul, matvec, safe_sqrt, solve_unit_lower
from ...spaces import AbstractSpace
from ..sensors.additive import AbstractAdditive
from ..times import Step
from .motion import AbstractMotion, Approximation, Transition, Vector
from .one_move import Euler, Exact

_SLACK = 0.01  # Of Q. The noise that is left may fall this far below zero by truncation.


class _Regression(NamedTuple):
    """Of w on v."""

    shift: Float[Array, " d"]  # S R⁻¹ v.
    explained: Factor  # S R⁻¹ Sᵀ.


class Correlated(AbstractMotion):
    """A step with no history is that of the `marginal` motion, which knows no reading."""

    space: AbstractSpace
    marginal: AbstractMotion
    sensor: AbstractAdditive
    cross_cov: Float[Array, "d m"]

    def mean(self, x: Vector, step: Step) -> Vector:
        return self.mean_and_dropped(x, step)[0]

    def mean_and_dropped(self, x: Vector, step: Step) -> tuple[Vector, Vector | None]:
        mean, dropped = self.marginal.mean_and_dropped(x, step)
        if step.history is None:
            return mean, dropped
        return self.space.plus(mean, self._regression(x, step).shift), dropped

    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        whole = self.marginal.noise(x, step)
        if step.history is None:
            return whole.triangular()
        rest = whole.matrix - self._regression(x, step).explained.matrix
        factor = Factor.nearest(rest)
        # No two noises can be correlated more than fully, and the run must fail if they are.
        is_impossible = factor.variances - jnp.diag(rest) > _SLACK * whole.variances
        return Factor(
            factor.columns, jnp.where(is_impossible.any(), jnp.nan, factor.weights)
        )

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        noise = law.noise(lambda x: self.noise(x, step), mean, factor)
        fit = law.fit(
            lambda t, x, u: self.mean(x, step), step.t_before, mean, factor, True
        )
        _, dropped = self.mean_and_dropped(mean, step)
        return Transition(
            fit.value, fit.spread, noise.plus(fit.residual), fit.slope, dropped=dropped
        )

    def cautions(self, step: Step) -> dict[str, Array]:
        return self.marginal.cautions(step)

    def _regression(self, x: Vector, step: Step) -> _Regression:
        assert step.history is not None and step.history.last is not None
        last = step.history.last
        sensor = self.sensor
        seen = ~jnp.isnan(last.row)
        then = dataclasses.replace(
            step, index=last.number, t=last.t, dt=last.dt, u=last.u, seen=seen
        )
        cross = self.cross_cov
        if sensor.reads_increments:
            then = dataclasses.replace(then, dt=jnp.where(last.dt == 0, 1, last.dt))
            # The increments have the covariance S sqrt(dt dt'), which is S dt on even
            # steps and leaves each its own variance on any. A sample is one over its dt.
            cross = self._through_drift(cross, x, step) * safe_sqrt(step.dt / then.dt)

        expected = sensor.read(x, then) + sensor.bias(x, then)
        v = sensor.residual(sensor.sample_of(last.row, then), expected, then)
        both = seen[:, None] & seen[None]
        unit = jnp.eye(len(seen), dtype=x.dtype)
        r = Factor.of(jnp.where(both, sensor.noise_factor(x, then).matrix, unit))
        columns = solve_unit_lower(r.columns, jnp.where(seen[:, None], cross.T, 0)).T
        precisions = divide(1.0, r.weights)
        shift = matvec(columns, precisions * solve_unit_lower(r.columns, v))
        return _Regression(shift, Factor(columns, precisions))

    def _through_drift(
        self, cross: Float[Array, "d m"], x: Vector, step: Step
    ) -> Float[Array, "d m"]:
        """Noise enters all along the step, and the drift carries it to the end."""
        if isinstance(self.marginal, Euler):
            return cross
        if isinstance(self.marginal, Exact):
            return divide(matmul(self.marginal.at(step).integral, cross), step.dt)
        slope, _ = self.marginal.linearised(x, step)
        return (cross + matmul(slope, cross)) / 2
