"""Linear signals beside nonlinear ones, each stepped in its own way.

They are independent, so the two steps do not meet. The nonlinear members move on the whole
state, with the others standing still, and the exact step then fills in those others. So a
fast bias neither shortens the sub-steps of its neighbours nor grows under long ones.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks.errors import Cautions
from ..._numerics.blocks import from_blocks
from ..._numerics.factor import AbstractFactor, Factor
from ..._numerics.linalg import matmul
from ...spaces import AbstractSpace
from ..maps import apply, matrix_of, with_fields
from ..times import Step
from .motion import AbstractMotion, Approximation, Piece, Transition, Vector
from .one_move import Exact

_T = TypeVar("_T")


class SplitMotion(AbstractMotion):
    space: AbstractSpace
    rest: AbstractMotion
    exact: Exact  # Of only the linear members' states.
    places: tuple[int, ...] = eqx.field(static=True)  # Of those in the whole.

    def _own(self, x: Array) -> Array:
        return x[np.array(self.places)]

    def _with_own(self, whole: Array, own: Array) -> Array:
        return whole.at[np.array(self.places)].set(own)

    def _with_block(self, whole: Array, own: Array) -> Float[Array, "n n"]:
        return whole.at[np.ix_(self.places, self.places)].set(own)

    def _both(self, rest: AbstractFactor, own: AbstractFactor) -> AbstractFactor:
        k = len(self.places)
        shape = (len(rest.columns), k)
        return rest.plus(
            own.with_columns(from_blocks([own.columns], [self.places], [range(k)], shape))
        )

    def _dropped(self, rest: Vector | None, own: Vector | None) -> Vector | None:
        return None if rest is None or own is None else self._with_own(rest, own)

    def mean(self, x: Vector, step: Step) -> Vector:
        own = self.exact.mean(self._own(x), step)
        return self._with_own(self.rest.mean(x, step), own)

    def mean_and_dropped(self, x: Vector, step: Step) -> tuple[Vector, Vector | None]:
        rest, dropped = self.rest.mean_and_dropped(x, step)
        own, own_dropped = self.exact.mean_and_dropped(self._own(x), step)
        return self._with_own(rest, own), self._dropped(dropped, own_dropped)

    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        return self._both(self.rest.noise(x, step), self.exact.at(step).noise)

    def linearised(
        self, x: Vector, step: Step
    ) -> tuple[Float[Array, "d d"], AbstractFactor]:
        slope, noise = self.rest.linearised(x, step)
        exact = self.exact.at(step)
        return self._with_block(slope, exact.transition), self._both(noise, exact.noise)

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        rest = self.rest.propagate(law, mean, factor, step)
        assert rest.fitted is not None
        exact = self.exact.at(step)
        own, dropped = self.exact.mean_and_dropped(self._own(mean), step)
        spread = matmul(exact.transition, self._own(factor.columns))
        drift = self.exact.signal.at(step).drift
        rate = apply(drift, step.t_before, self._own(mean), step.u_before)
        return rest._replace(
            mean=self._with_own(rest.mean, own),
            spread=self._with_own(rest.spread, spread),
            noise=self._both(rest.noise, exact.noise),
            slope=self._with_block(rest.slope, jnp.asarray(matrix_of(drift, len(own)))),
            fitted=self._with_own(rest.fitted, rate),
            dropped=self._dropped(rest.dropped, dropped),
        )

    def _completed(self, piece: Piece, step: Step, count: Array) -> Piece:
        """With the exact step over the time of one piece."""
        exact = self.exact
        if not self.is_one_piece():
            exact = with_fields(exact, table=None)
            step = dataclasses.replace(step, dt=step.dt / count.astype(step.dt.dtype))
        exact = with_fields(exact, table=exact.at(step))

        def whole(x: Vector) -> tuple[Vector, AbstractFactor]:
            mean, noise = piece(x)
            own = exact.mean(self._own(x), step)
            return self._with_own(mean, own), self._both(noise, exact.at(step).noise)

        return whole

    def count(self, step: Step) -> Array:
        return self.rest.count(step)

    def piece(
        self, x: Vector, step: Step, j: Array, count: Array
    ) -> tuple[Vector, AbstractFactor]:
        return self._completed(lambda x: self.rest.piece(x, step, j, count), step, count)(
            x
        )

    def through_pieces(
        self, move: Callable[[_T, Piece, Array | int], _T], carry: _T, step: Step
    ) -> _T:
        count = self.count(step)

        def whole(carry: _T, piece: Piece, j: Array | int) -> _T:
            return move(carry, self._completed(piece, step, count), j)

        return self.rest.through_pieces(whole, carry, step)

    def is_one_piece(self) -> bool:
        return self.rest.is_one_piece()

    def words(self, x: Vector, step: Step) -> int:
        return self.rest.words(x, step) + len(self.places)

    def cautions(self, step: Step) -> Cautions:
        return self.rest.cautions(step)
