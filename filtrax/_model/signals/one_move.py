"""Motions that take one Gaussian move for each row."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks.errors import Caution
from ..._engine import map_rows
from ..._numerics.discretise import LinearStep, discretise
from ..._numerics.factor import AbstractFactor, Factor, unit_lower
from ..._numerics.linalg import matmul, matvec, safe_sqrt
from ..._numerics.random import Stream
from ...spaces import AbstractSpace
from ..maps import Linear, apply, is_stacked, matrix_of
from ..priors import AbstractPrior, draw
from ..times import Step, Times, take
from .gaussian import SDE, Discrete
from .motion import (
    AbstractMotion,
    Approximation,
    Transition,
    Vector,
    counts_rounding,
    dropped_from,
    with_noise,
)

_M = TypeVar("_M", bound=AbstractMotion)
_COARSE = Caution(
    2,
    "a step is too long for the one Euler step that a row takes under a Continuous "
    "sensor. Use shorter steps, or SDE(..., tolerance=1e-5) for sub-steps.",
)


class Jump(AbstractMotion):
    """One transition of a discrete signal."""

    signal: Discrete
    space: AbstractSpace
    constant_noise: AbstractFactor | None

    def __init__(self, signal: Discrete, space: AbstractSpace, prior: AbstractPrior):
        self.signal = signal
        self.space = space
        varies = callable(signal.cov) or is_stacked(signal.cov)
        self.constant_noise = (
            None
            if varies
            else signal.noise_factor(prior.mean[0], prior.mean, None, len(prior.cov))
        )

    def mean(self, x: Vector, step: Step) -> Vector:
        return apply(self.signal.at(step).function, step.t_before, x, step.u_before)

    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        if self.constant_noise is not None:
            return self.constant_noise
        return self.signal.at(step).noise_factor(
            step.t_before, x, step.u_before, self.space.dimension(x)
        )

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        noise = law.noise(lambda x: self.noise(x, step), mean, factor)
        fit = law.fit(self.signal.at(step).function, step.t_before, mean, factor, True)
        return Transition(
            fit.value, fit.spread, noise.plus(fit.residual), fit.slope, fit.value
        )


class AbstractOneSDEMove(AbstractMotion):
    """Subclasses give `mean_and_dropped`."""

    def sample_and_dropped(
        self, x: Vector, step: Step, stream: Stream
    ) -> tuple[Vector, Vector | None]:
        mean, dropped = self.mean_and_dropped(x, step)
        return with_noise(self.space, mean, dropped, draw(self.noise(x, step), stream, 0))


class Euler(AbstractOneSDEMove):
    """One Euler-Maruyama step, in a flat space."""

    signal: SDE
    space: AbstractSpace
    prior: AbstractPrior

    def _drift(self, x: Vector, step: Step) -> Vector:
        return apply(self.signal.at(step).function, step.t_before, x, step.u_before)

    def mean(self, x: Vector, step: Step) -> Vector:
        return x + step.dt * self._drift(x, step)

    def mean_and_dropped(self, x: Vector, step: Step) -> tuple[Vector, Vector | None]:
        change = step.dt * self._drift(x, step)
        end = x + change
        return end, dropped_from(x, end, change)

    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        density = self.signal.at(step).noise_factor(step.t_before, x, step.u_before)
        return dataclasses.replace(density, weights=density.weights * step.dt)

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        # The drift's residual would enter only as dt².
        fit = law.fit(self.signal.at(step).function, step.t_before, mean, factor, False)
        change = step.dt * fit.value
        end = mean + change
        return Transition(
            end,
            factor.columns + step.dt * fit.spread,
            law.noise(lambda x: self.noise(x, step), mean, factor),
            fit.slope,
            fit.value,
            dropped=dropped_from(mean, end, change),
        )

    def cautions(self, step: Step) -> dict[str, Array]:
        # Traces of the slope's powers measure its rates, whatever the state's units.
        probe = self.prior.mean + safe_sqrt(self.prior.variances)
        slope = step.dt * jax.jacfwd(self._drift)(probe, step)
        return {_COARSE: jnp.abs(jnp.sum(slope * slope.T)) > 0.25 * len(probe)}


class Exact(AbstractOneSDEMove):
    """The exact step of a linear SDE."""

    signal: SDE
    space: AbstractSpace
    size: int = eqx.field(static=True)
    # One step if the times are regular, a row for each if they are known, else none.
    table: LinearStep | None

    def __init__(self, signal: SDE, space: AbstractSpace, size: int, times: Times | None):
        self.signal = signal
        self.space = space
        self.size = size
        if times is None or any(map(is_stacked, signal.parts.values())):
            self.table = None
        elif times.regular:
            self.table = _discretised(signal, size, times.period)
        else:
            self.table = map_rows(lambda dt: _discretised(signal, size, dt), times.dts)

    def at(self, step: Step) -> LinearStep:
        if self.table is None:
            return _discretised(self.signal.at(step), self.size, step.dt)
        row = self.table
        if row.transition.ndim == 3:
            row = jax.tree.map(lambda rows: take(rows, step.index), row)
        return row._replace(noise=row.noise.with_columns(unit_lower(row.noise.columns)))

    def _forced(self, exact: LinearStep, moved: Vector, step: Step) -> Vector:
        drift = self.signal.at(step).drift
        if isinstance(drift, Linear):
            return moved + matvec(exact.integral, drift.forcing(step.u_before))
        return moved

    def _moved(
        self, exact: LinearStep, x: Vector, step: Step
    ) -> tuple[Vector, Vector | None]:
        if not counts_rounding(x):
            return self._forced(exact, matvec(exact.transition, x), step), None
        # What the other entries add to each is shared by the new state and the change.
        off_diagonal = jnp.where(np.eye(len(x), dtype=bool), 0, exact.transition)
        rest = self._forced(exact, matvec(off_diagonal, x), step)
        end = jnp.diagonal(exact.transition) * x + rest
        # F itself may have rounded a slow decay to one. F - I = ∫ exp(A s) ds A has not.
        a = matrix_of(self.signal.at(step).drift, self.size)
        assert a is not None
        decay = jnp.sum(jax.lax.stop_gradient(exact.integral * a.T), axis=1)
        return end, dropped_from(x, end, decay * x + rest)

    def mean(self, x: Vector, step: Step) -> Vector:
        exact = self.at(step)
        return self._forced(exact, matvec(exact.transition, x), step)

    def mean_and_dropped(self, x: Vector, step: Step) -> tuple[Vector, Vector | None]:
        return self._moved(self.at(step), x, step)

    def noise(self, x: Vector, step: Step) -> Factor:
        return self.at(step).noise

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        exact = self.at(step)
        spread = matmul(exact.transition, factor.columns)
        end, dropped = self._moved(exact, mean, step)
        return Transition(end, spread, exact.noise, exact.transition, dropped=dropped)


def tabulated(motion: _M, step: Step) -> _M:
    """For this step alone, with each exact step in it worked out once for a whole cloud."""

    def one(part: object) -> object:
        if not isinstance(part, Exact) or part.table is not None:
            return part
        return eqx.tree_at(
            lambda x: x.table, part, part.at(step), is_leaf=lambda x: x is None
        )

    return jax.tree.map(one, motion, is_leaf=lambda part: isinstance(part, Exact))


def _discretised(signal: SDE, size: int, dt: Array) -> LinearStep:
    a = matrix_of(signal.drift, size)
    assert a is not None
    return discretise(a, signal.noise_factor(dt, a[0], None).matrix, dt)
