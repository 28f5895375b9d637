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
from ..._numerics.random import Stream
from ...spaces import AbstractSpace
from ..priors import AbstractPrior, draw
from ..times import Step
from .field import Field
from .gaussian import SDE
from .motion import (
    AbstractMotion,
    Approximation,
    Piece,
    Transition,
    Vector,
    counts_rounding,
    dropped_from,
    with_noise,
)
from .pieces import count_pieces, piece

_T = TypeVar("_T")
_Moving = tuple[Array, ...]  # A state, and whatever is solved for along with it.


class Flow(AbstractMotion):
    signal: SDE
    space: AbstractSpace
    prior: AbstractPrior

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

    def _cross_from(
        self,
        rate: Callable[[Array, _Moving], _Moving],
        y: _Moving,
        step: Step,
        scales: Callable[[_Moving], _Moving],
        counts: bool,
    ) -> tuple[_Moving, Array, Vector | None]:
        """`_cross`, and if it `counts`, what rounding dropped from the state, y[0].

        The state's slopes are added up a second time, from zero, where none is lost.
        """
        if not (counts and counts_rounding(y[0])):
            return *self._cross(rate, y, step, scales), None

        def both_rates(t: Array, both: tuple[_Moving, Vector]) -> tuple[_Moving, Vector]:
            slopes = rate(t, both[0])
            return slopes, jax.lax.stop_gradient(slopes[0])

        def both_scales(both: tuple[_Moving, Vector]) -> tuple[_Moving, Vector]:
            moving, change = both
            return scales(moving), jnp.full_like(change, jnp.inf)  # It limits no step.

        start = y, jnp.zeros_like(y[0])
        (end, change), finished = self._cross(both_rates, start, step, both_scales)
        return end, finished, dropped_from(y[0], end[0], change)

    def mean(self, x: Vector, step: Step) -> Vector:
        return self._mean(x, step, counts=False)[0]

    def mean_and_dropped(self, x: Vector, step: Step) -> tuple[Vector, Vector | None]:
        return self._mean(x, step, counts=True)

    def _mean(self, x: Vector, step: Step, counts: bool) -> tuple[Vector, Vector | None]:
        field = self._field(step)
        spread = jax.lax.stop_gradient(self.space.in_entries(x, field.typical_spread()))
        unit = jnp.where(spread > 0, spread, 1)

        # A nudge rides along. At an equilibrium nothing else would limit the steps, and
        # the derivative would be wrong.
        def scales(y: _Moving) -> _Moving:
            return spread + abs(y[0] - x), 10 * unit * jnp.maximum(
                jnp.max(abs(y[1]) / unit), 1e-6
            )

        def rate(t: Array, y: _Moving) -> _Moving:
            value, change = jax.jvp(lambda x: field(t, x), y[:1], y[1:])
            return value, jax.lax.stop_gradient(
                jnp.where(jnp.isfinite(change), change, 0)
            )

        nudge = unit * jnp.cos(jnp.arange(len(x), dtype=x.dtype))
        (end, _), _, dropped = self._cross_from(rate, (x, nudge), step, scales, counts)
        return end, dropped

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
        moved = self._moments(tangent, x, faint, step, counts=False)
        return moved.spread, moved.noise

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        field = self._field(step)

        @jax.jit  # Traced once, for the solver and for the start of the step.
        def fitted(t: Array, mean: Vector, factor: Factor) -> tuple[Array, Array]:
            if self.space.angles is not None:
                fit = law.fit(field.signal.function, t, mean, factor, False)
                return fit.value, fit.slope
            fit = law.fit_change(lambda v: field.apart(t, mean, v), t, factor)
            return field(t, mean) + self.space.lift(mean, fit.value), fit.slope

        def coefficients(
            t: Array, mean: Vector, factor: Factor
        ) -> tuple[Array, Array, Array]:
            density = law.noise(lambda x: field.density(t, x), mean, factor)
            return *fitted(t, mean, factor), density.matrix

        moved = self._moments(coefficients, mean, factor, step, counts=True)
        value, slope = fitted(step.t_before, mean, factor)
        return moved._replace(slope=slope, fitted=value)

    def _moments(
        self,
        coefficients: Callable[[Array, Vector, Factor], tuple[Array, Array, Array]],
        mean: Vector,
        factor: Factor,
        step: Step,
        counts: bool,
    ) -> Transition:
        """Solve m' = f, P' = A P + P Aᵀ + G Gᵀ, given (f, A, G Gᵀ) under N(m, P).

        P is held as W D Wᵀ + Q, with W' = A W, so that it stays semi-definite.
        The result has the mean m, the spread W and the noise Q. Its slope is only W.
        """
        weights = (
            factor.weights if factor.diffuse is None else factor.weights + factor.diffuse
        )

        def rate(t: Array, y: _Moving) -> _Moving:
            m, columns, added = y
            now = factor.with_columns(columns).triangular(Factor.nearest(added))
            value, slope, density = coefficients(t, m, now)
            moved = matmul(slope, added)
            return value, matmul(slope, columns), moved + moved.T + density

        def scales(y: _Moving) -> _Moving:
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
        end, finished, dropped = self._cross_from(rate, start, step, scales, counts)
        m, columns, added = end
        noise = Factor.nearest(added)
        return Transition(m, columns, noise, columns, None, finished, dropped)

    def count(self, step: Step) -> Array:
        if self.signal.substeps is not None:
            return jnp.asarray(self.signal.substeps, jnp.int32)
        arrays, rest = eqx.partition(self._field(step), eqx.is_array)
        return count_pieces(eqx.combine(jax.lax.stop_gradient(arrays), rest))

    def piece(
        self, x: Vector, step: Step, j: Array, count: Array
    ) -> tuple[Vector, AbstractFactor]:
        mean, noise, _ = piece(self._field(step), x, j, count)
        return mean, noise

    def through_pieces(
        self, move: Callable[[_T, Piece, Array], _T], carry: _T, step: Step
    ) -> _T:
        count = self.count(step)

        def one(j: Array, carry: _T) -> _T:
            return move(carry, lambda x: self.piece(x, step, j, count), j)

        return self._for_each_piece(one, carry, count)

    def sample_and_dropped(
        self, x: Vector, step: Step, stream: Stream
    ) -> tuple[Vector, Vector | None]:
        if not counts_rounding(x):
            return self.sample(x, step, stream), None
        count = self.count(step)

        def one(j: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            x, total = carry
            mean, noise, dropped = piece(self._field(step), x, j, count)
            x, dropped = with_noise(self.space, mean, dropped, draw(noise, stream, j))
            assert dropped is not None
            return x, total + dropped

        return self._for_each_piece(one, (x, jnp.zeros_like(x)), count)

    def _for_each_piece(
        self, one: Callable[[Array, _T], _T], carry: _T, count: Array
    ) -> _T:
        """Too many pieces give NaN."""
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
