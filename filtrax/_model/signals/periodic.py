"""A discrete signal with a period: one move for each tick of its clock that a step passes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._engine import bounded_while
from ..._numerics.factor import AbstractFactor, Factor
from ..._numerics.linalg import matmul
from ...spaces import AbstractSpace
from ..times import MOST_TICKS, Step
from .motion import AbstractMotion, Approximation, Piece, Transition, Vector

_T = TypeVar("_T")


class _Moved(NamedTuple):
    """After some ticks: x = mean ⊞ (slope (what it was off by at first) + noise)."""

    mean: Vector
    slope: Float[Array, "d d"]
    noise: Factor


class Periodic(AbstractMotion):
    """Every move sees the time of the tick that it leaves, and the input that is held."""

    space: AbstractSpace
    once: AbstractMotion
    period: float = eqx.field(static=True)

    def tick(self, step: Step, j: Array) -> Step:
        """The step of move j alone."""
        start = step.ticks[self.period].start + j.astype(step.t.dtype) * self.period
        dt = jnp.full_like(step.dt, self.period)
        return dataclasses.replace(step, t=start + dt, dt=dt, t_before=start)

    def for_each_tick(self, one: Callable[[Array, _T], _T], carry: _T, step: Step) -> _T:
        """Too many give NaN."""
        count = step.ticks[self.period].moves
        possible = count <= MOST_TICKS
        _, carry = bounded_while(
            lambda numbered: possible & (numbered[0] < count),
            lambda numbered: (numbered[0] + 1, one(*numbered)),
            (jnp.zeros((), jnp.int32), carry),
        )
        return jax.tree.map(
            lambda x: jnp.where(possible, x, jnp.nan) if eqx.is_inexact_array(x) else x,
            carry,
        )

    def _composed(
        self, move: Callable[[_Moved, Step], Transition], x: Vector, step: Step
    ) -> _Moved:
        def one(j: Array, before: _Moved) -> _Moved:
            moved = move(before, self.tick(step, j))
            noise = before.noise.with_columns(matmul(moved.slope, before.noise.columns))
            slope = matmul(moved.slope, before.slope)
            return _Moved(moved.mean, slope, noise.triangular(moved.noise))

        eye = jnp.eye(self.space.dimension(x), dtype=x.dtype)
        return self.for_each_tick(one, _Moved(x, eye, Factor(eye, 0 * eye[0])), step)

    def mean(self, x: Vector, step: Step) -> Vector:
        return self.for_each_tick(
            lambda j, x: self.once.mean(x, self.tick(step, j)), x, step
        )

    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        return self.linearised(x, step)[1]

    def linearised(
        self, x: Vector, step: Step
    ) -> tuple[Float[Array, "d d"], AbstractFactor]:
        def move(before: _Moved, tick: Step) -> Transition:
            slope, noise = self.once.linearised(before.mean, tick)
            return Transition(self.once.mean(before.mean, tick), slope, noise, slope)

        moved = self._composed(move, x, step)
        return moved.slope, moved.noise

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        def move(before: _Moved, tick: Step) -> Transition:
            spread = factor.with_columns(matmul(before.slope, factor.columns))
            return self.once.propagate(
                law, before.mean, spread.triangular(before.noise), tick
            )

        moved = self._composed(move, mean, step)
        spread = matmul(moved.slope, factor.columns)
        return Transition(moved.mean, spread, moved.noise, moved.slope)

    def count(self, step: Step) -> Array:
        """A step that passes no tick has one piece, which moves nothing."""
        return jnp.maximum(step.ticks[self.period].moves, 1)

    def piece(
        self, x: Vector, step: Step, j: Array, count: Array
    ) -> tuple[Vector, AbstractFactor]:
        mean, noise = self._piece(x, step, j)
        moves = step.ticks[self.period].moves > 0
        weights = jnp.where(moves, noise.weights, 0)
        return jnp.where(moves, mean, x), dataclasses.replace(noise, weights=weights)

    def _piece(self, x: Vector, step: Step, j: Array) -> tuple[Vector, AbstractFactor]:
        tick = self.tick(step, j)
        return self.once.mean(x, tick), self.once.noise(x, tick)

    def through_pieces(
        self, move: Callable[[_T, Piece, Array], _T], carry: _T, step: Step
    ) -> _T:
        def one(j: Array, carry: _T) -> _T:
            return move(carry, lambda x: self._piece(x, step, j), j)

        return self.for_each_tick(one, carry, step)

    def is_one_piece(self) -> bool:
        return False

    def words(self, x: Vector, step: Step) -> int:
        return self.once.words(x, step)
