"""A nonlinear SDE across a gap too long for one Euler step."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import ode
from .._numerics.factor import Factor
from .._numerics.linalg import divide, matmul, safe_sqrt
from .._numerics.loops import bounded_while
from .._numerics.random import Stream
from .gaussian import Gaussian, draw
from .maps import apply
from .motion import AbstractMotion, Vector
from .signals import SDE
from .times import Step

_T = TypeVar("_T")


class Flow(AbstractMotion):
    signal: SDE
    prior: Gaussian

    def _field(self, step: Step) -> Callable[[Array, Vector], Vector]:
        return lambda t, x: apply(self.signal.drift, t, x, step.u_before)

    def cross(
        self,
        field: Callable[[Array, _T], _T],
        y: _T,
        step: Step,
        scales: Callable[[_T], _T],
    ) -> tuple[_T, Array]:
        """Solve y' = field(t, y) over the step. If that fails, y is NaN and says so."""
        if self.signal.substeps is not None:
            y = ode.fixed_steps(field, step.t_before, y, step.dt, self.signal.substeps)
            return y, jnp.asarray(True)
        end = self._adaptive(field, y, step, scales)
        y = jax.tree.map(lambda x: jnp.where(end.finished, x, jnp.nan), end.y)
        return y, end.finished

    def _adaptive(
        self, field: Callable, y: Any, step: Step, scales: Callable
    ) -> ode.Crossing:
        eps = float(jnp.finfo(step.dt.dtype).eps)
        tolerance = self.signal.tolerance or (1e-6 if eps < 1e-10 else 1e-5)

        def allowed(y: Any) -> Any:
            return jax.tree.map(
                lambda scale, x: tolerance * scale + 10 * eps * jnp.abs(x), scales(y), y
            )

        return ode.adaptive_steps(field, step.t_before, y, step.dt, allowed)

    def _typical_spread(self, step: Step) -> Vector:
        density = self.signal._noise(step.t_before, self.prior.mean, step.u_before)
        return safe_sqrt(jnp.diag(self.prior.cov) + step.dt * density.variances)

    def mean(self, x: Vector, step: Step) -> Vector:
        spread = self._typical_spread(step)
        return self.cross(self._field(step), x, step, lambda y: spread + abs(y - x))[0]

    def noise(self, x: Vector, step: Step) -> Factor:
        return self.linearised(x, step)[1]

    def linearised(self, x: Vector, step: Step) -> tuple[Float[Array, "n n"], Factor]:
        # Differentiating `mean` would not do: at an equilibrium it takes one huge step.
        def tangent(t: Array, mean: Vector, _: Factor) -> tuple[Array, Array, Array]:
            field = self._field(step)
            density = self.signal._noise(t, mean, step.u_before).matrix
            return field(t, mean), jax.jacfwd(field, 1)(t, mean), density

        spread = jax.lax.stop_gradient(self._typical_spread(step))
        faint = Factor.of(1e-4 * jnp.where(spread > 0, spread, 1) ** 2)
        _, slope, noise, _ = self.moments(tangent, x, faint, step)
        return slope, noise

    def moments(
        self,
        coefficients: Callable[[Array, Vector, Factor], tuple[Array, Array, Array]],
        mean: Vector,
        factor: Factor,
        step: Step,
    ) -> tuple[Vector, Float[Array, "n n"], Factor, Array]:
        """Solve m' = f, P' = A P + P Aᵀ + G Gᵀ, given (f, A, G Gᵀ) under N(m, P).

        P is held as W D Wᵀ + Q, with W' = A W, so that it stays semi-definite.
        Returns m, W, the factor of Q, and whether the end was reached.
        """

        def field(t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
            m, columns, added = y
            now = Factor(columns, factor.weights).triangular(Factor.nearest(added))
            value, slope, density = coefficients(t, m, now)
            moved = matmul(slope, added)
            return value, matmul(slope, columns), moved + moved.T + density

        def scales(y: tuple[Array, ...]) -> tuple[Array, ...]:
            m, columns, added = y
            carried = Factor(columns, factor.weights).variances
            spread = jnp.sqrt(carried + jnp.abs(jnp.diag(added)))
            per_column = jnp.outer(spread, jax.lax.rsqrt(factor.weights))
            per_column = jnp.where(jnp.isnan(per_column), jnp.inf, per_column)
            travel = jnp.where(spread > 0, spread, jnp.abs(m - mean))
            return travel, per_column, jnp.outer(spread, spread)

        start = (mean, factor.columns, jnp.zeros_like(factor.columns))
        (m, columns, added), finished = self.cross(field, start, step, scales)
        return m, columns, Factor.nearest(added), finished

    def count(self, step: Step) -> Array:
        """How many equal pieces a random path needs. It is the same on every path.

        Three things are probed on points spread like the prior: the steps that the
        adaptive solver takes, the drift's fastest rate where they end, and how fast
        the diffusion changes along its own noise. So is how it changes with time.
        """
        if self.signal.substeps is not None:
            return jnp.asarray(self.signal.substeps, jnp.int32)
        t, u, spread = step.t_before, step.u_before, self._typical_spread(step)
        offsets = 2 * jnp.diag(spread)
        probes = self.prior.mean[None] + jnp.concatenate([offsets, -offsets])
        field = self._field(step)
        end = self._adaptive(
            jax.vmap(field, (None, 0)),
            probes,
            step,
            lambda y: spread[None] + abs(y - probes),
        )

        def rate(x: Vector) -> Array:
            direction = spread  # Four rounds of the power method, in units of the spread.
            for _ in range(4):
                direction = (
                    step.dt * jax.jvp(lambda x: field(t, x), (x,), (direction,))[1]
                )
            return jnp.max(divide(jnp.abs(direction), spread)) ** 0.25

        def change(x: Vector) -> tuple[Array, Array]:
            variances = self.signal._noise(t, x, u).variances
            shifted = self.signal._noise(
                t, x + safe_sqrt(variances * step.dt), u
            ).variances
            return (safe_sqrt(shifted) - safe_sqrt(variances)) ** 2, variances

        moved, size = (jnp.mean(x, axis=0) for x in jax.vmap(change)(probes))
        needs = jnp.concatenate([20 * jax.vmap(rate)(end.y), 200 * divide(moved, size)])
        if callable(self.signal.diffusion):
            needs = jnp.append(needs, self._pieces_over_time(step))
        needed = jnp.minimum(jnp.ceil(jnp.nanmax(needs, initial=1)), ode.MAX_SUBSTEPS)
        return jnp.maximum(3 * end.steps - 2, needed.astype(jnp.int32))

    def _pieces_over_time(self, step: Step) -> Array:
        """Enough for the midpoint rule to get the noise's variance to about 0.1%."""

        def variances(t: Array, _: Any = None) -> Array:
            return self.signal._noise(t, self.prior.mean, step.u_before).variances

        end = self._adaptive(variances, 0 * self.prior.mean, step, lambda y: y)
        midpoint = step.dt * variances(step.t_before + step.dt / 2)
        error = jnp.max(divide(jnp.abs(midpoint - end.y), end.y))
        return jnp.maximum(jnp.sqrt(1e3 * error), 3 * end.steps.astype(error.dtype) - 2)

    def piece(
        self, x: Vector, step: Step, j: Array, count: Array
    ) -> tuple[Vector, Factor]:
        """The Gaussian transition over piece j, of weak order two for additive noise.

        The correction terms are those of Platen's derivative-free scheme.
        """
        h = step.dt / count.astype(x.dtype)
        t = step.t_before + j.astype(x.dtype) * h
        field = self._field(step)
        mean = ode.runge_kutta(field, t, x, h)
        middle, root = (x + mean) / 2, safe_sqrt(h)
        density = self.signal._noise(t + h / 2, middle, step.u_before)
        along = jax.vmap(lambda g: field(t + h / 2, middle + root * g), 1, 1)
        ahead, behind = along(density.columns), along(-density.columns)
        curvature = ahead + behind - 2 * field(t + h / 2, middle)[:, None]
        columns = density.columns + root / 4 * (ahead - behind)
        return mean + h / 4 * curvature.sum(1), Factor(columns, density.weights * h)

    def through_pieces(
        self,
        move: Callable[[_T, Array, Array], _T],
        carry: _T,
        step: Step,
        finer: int = 1,
    ) -> _T:
        """Apply `move(carry, j, count)` for each piece. Too many pieces give NaN."""
        arrays, rest = eqx.partition((self, step), eqx.is_array)
        flow, step = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        count = finer * flow.count(step)
        limit = finer * (self.signal.substeps or ode.MAX_SUBSTEPS)
        done, carry = bounded_while(
            lambda c: c[0] < count,
            lambda c: (c[0] + 1, move(c[1], c[0], count)),
            (jnp.zeros((), jnp.int32), carry),
            limit,
        )
        return jax.tree.map(lambda x: jnp.where(done == count, x, jnp.nan), carry)

    def sample(self, x: Vector, step: Step, stream: Stream) -> Vector:
        def move(x: Vector, j: Array, count: Array) -> Vector:
            mean, noise = self.piece(x, step, j, count)
            return mean + draw(noise, stream, j)

        return self.through_pieces(move, x, step)

    def words(self, x: Vector, step: Step) -> int:
        return len(self.signal._noise(step.t_before, x, step.u_before).weights)
