"""A nonlinear SDE across a gap too long for one Euler step."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._engine import bounded_while
from ..._numerics import ode
from ..._numerics.factor import AbstractFactor, Factor
from ..._numerics.linalg import matmul
from ...spaces import AbstractSpace
from ..priors import Gaussian
from ..times import Step
from .field import Field
from .gaussian import SDE
from .motion import (
    AbstractMotion,
    Approximation,
    Piece,
    Transition,
    Vector,
)
from .pieces import count_pieces, piece

_T = TypeVar("_T")


class Flow(AbstractMotion):
    signal: SDE
    space: AbstractSpace
    prior: Gaussian

    def _field(self, step: Step) -> Field:
        return Field(self.signal.at(step), self.space, self.prior, step)

    def _cross(
        self,
        rate: Callable[[Array, _T], _T],
        y: _T,
        step: Step,
        scales: Callable[[_T], _T],
    ) -> tuple[_T, Array]:
        """Solve y' = rate(t, y) over the step. If that fails, y is NaN and says so."""
        if self.signal.substeps is not None:
            y = ode.fixed_steps(rate, step.t_before, y, step.dt, self.signal.substeps)
            return y, jnp.asarray(True)
        eps = float(jnp.finfo(step.dt.dtype).eps)
        tolerance = self.signal.tolerance or (1e-6 if eps < 1e-10 else 1e-5)
        end = ode.adaptive_steps(rate, step.t_before, y, step.dt, scales, tolerance, eps)
        return jax.tree.map(
            lambda x: jnp.where(end.finished, x, jnp.nan), end.y
        ), end.finished

    def mean(self, x: Vector, step: Step) -> Vector:
        field = self._field(step)
        spread = jax.lax.stop_gradient(self.space.in_entries(x, field.typical_spread()))
        unit = jnp.where(spread > 0, spread, 1)

        # A nudge rides along. At an equilibrium nothing else would limit the steps, and
        # the derivative would be wrong.
        def scales(y: tuple[Array, Array]) -> tuple[Array, Array]:
            return spread + abs(y[0] - x), 10 * unit * jnp.maximum(
                jnp.max(abs(y[1]) / unit), 1e-6
            )

        def rate(t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
            value, change = jax.jvp(lambda x: field(t, x), y[:1], y[1:])
            return value, jax.lax.stop_gradient(
                jnp.where(jnp.isfinite(change), change, 0)
            )

        nudge = unit * jnp.cos(jnp.arange(len(x), dtype=x.dtype))
        return self._cross(rate, (x, nudge), step, scales)[0][0]

    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        return self.linearised(x, step)[1]

    def linearised(
        self, x: Vector, step: Step
    ) -> tuple[Float[Array, "d d"], AbstractFactor]:
        field = self._field(step)

        def tangent(t: Array, mean: Vector, factor: Factor) -> tuple[Array, Array, Array]:
            slope = jax.jacfwd(lambda v: field.apart(t, mean, v))(
                jnp.zeros_like(factor.weights)
            )
            return field(t, mean), slope, field.density(t, mean).matrix

        spread = jax.lax.stop_gradient(field.typical_spread())
        faint = Factor.of(1e-4 * jnp.where(spread > 0, spread, 1) ** 2)
        return self._moments(tangent, x, faint, step)[1:3]

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        field = self._field(step)

        @jax.jit  # Traced once, for the solver and for the start of the step.
        def fitted(t: Array, mean: Vector, factor: Factor) -> tuple[Array, Array]:
            if self.space.angles is not None:
                fit = law.fit(field.signal.drift, t, mean, factor, False)
                return fit.value, fit.slope
            fit = law.fit_change(lambda v: field.apart(t, mean, v), t, factor)
            return field(t, mean) + self.space.lift(mean, fit.value), fit.slope

        def coefficients(
            t: Array, mean: Vector, factor: Factor
        ) -> tuple[Array, Array, Array]:
            density = law.noise(lambda x: field.density(t, x), mean, factor)
            return *fitted(t, mean, factor), density.matrix

        *moved, finished = self._moments(coefficients, mean, factor, step)
        value, slope = fitted(step.t_before, mean, factor)
        return Transition(*moved, slope, value, finished)  # type: ignore[arg-type]

    def _moments(
        self,
        coefficients: Callable[[Array, Vector, Factor], tuple[Array, Array, Array]],
        mean: Vector,
        factor: Factor,
        step: Step,
    ) -> tuple[Vector, Float[Array, "d d"], Factor, Array]:
        """Solve m' = f, P' = A P + P Aᵀ + G Gᵀ, given (f, A, G Gᵀ) under N(m, P).

        P is held as W D Wᵀ + Q, with W' = A W, so that it stays semi-definite.
        Returns m, W, the factor of Q, and whether the end was reached.
        """
        weights = (
            factor.weights if factor.diffuse is None else factor.weights + factor.diffuse
        )

        def rate(t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
            m, columns, added = y
            now = factor.with_columns(columns).triangular(Factor.nearest(added))
            value, slope, density = coefficients(t, m, now)
            moved = matmul(slope, added)
            return value, matmul(slope, columns), moved + moved.T + density

        def scales(y: tuple[Array, ...]) -> tuple[Array, ...]:
            m, columns, added = y
            spread = jnp.sqrt(
                Factor(columns, weights).variances + jnp.abs(jnp.diag(added))
            )
            per_column = jnp.outer(spread, jax.lax.rsqrt(weights))
            per_column = jnp.where(jnp.isnan(per_column), jnp.inf, per_column)
            if self.space.angles is None:
                travel = self.space.in_entries(m, spread) + jnp.abs(m - mean)
            else:
                travel = jnp.where(spread > 0, spread, jnp.abs(m - mean))
            return travel, per_column, jnp.outer(spread, spread)

        start = (mean, factor.columns, jnp.zeros_like(factor.columns))
        (m, columns, added), finished = self._cross(rate, start, step, scales)
        return m, columns, Factor.nearest(added), finished

    def count(self, step: Step) -> Array:
        if self.signal.substeps is not None:
            return jnp.asarray(self.signal.substeps, jnp.int32)
        arrays, rest = eqx.partition(self._field(step), eqx.is_array)
        return count_pieces(eqx.combine(jax.lax.stop_gradient(arrays), rest))

    def piece(
        self, x: Vector, step: Step, j: Array, count: Array
    ) -> tuple[Vector, AbstractFactor]:
        return piece(self._field(step), x, j, count)

    def through_pieces(
        self, move: Callable[[_T, Piece, Array], _T], carry: _T, step: Step
    ) -> _T:
        """Too many pieces give NaN."""
        count = self.count(step)

        def one(j: Array, carry: _T) -> _T:
            return move(carry, lambda x: self.piece(x, step, j, count), j)

        if self.signal.substeps is not None:
            pieces = jnp.arange(self.signal.substeps, dtype=jnp.int32)
            return jax.lax.scan(lambda carry, j: (one(j, carry), None), carry, pieces)[0]
        possible = count <= ode.MAX_SUBSTEPS
        carry = bounded_while(
            lambda c: possible & (c[0] < count),
            lambda c: (c[0] + 1, one(*c)),
            (jnp.zeros((), jnp.int32), carry),
            ode.MAX_SUBSTEPS,
        )[1]
        return jax.tree.map(
            lambda x: jnp.where(possible, x, jnp.nan) if eqx.is_inexact_array(x) else x,
            carry,
        )

    def is_one_piece(self) -> bool:
        return False

    def words(self, x: Vector, step: Step) -> int:
        return len(self._field(step).density(step.t_before, x).weights)
