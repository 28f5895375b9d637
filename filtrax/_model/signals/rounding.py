"""An account of the increments that float32 has dropped from a state.

One lost increment is harmless. But a steady one is rounded the same way at every row, so
the losses add up, until readings or fresh noise make the past irrelevant.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._engine import select
from ..._numerics.loops import anywhere
from ..times import Step
from .motion import AbstractMotion, Vector
from .sums import change_by

LOST_STEPS = (
    "the state is so large beside its change in one step that float32 rounds those "
    "changes away. Subtract an origin from it, take longer steps, or work in float64 "
    'with jax.config.update("jax_enable_x64", True).'
)

# The spacing of float32 numbers is 0.5 to 1 times eps, relative to their size.
_SPACING = 0.7 * float(np.finfo(np.float32).eps)
# A loss is reported once it passes all of these:
_SIGMAS = 0.5  # standard deviations of the state;
_SPACINGS = 16.0  # spacings, as a state that is known exactly is still rounded;
_SHARE = 2e-4  # this share of the way covered, for the same reason.
# The last two, for random changes:
_BLUR_SPACINGS = 2.0  # it takes dozens of rows to lose so many;
_BLUR_SHARE = 0.5  # and a position's own noise is nothing beside what its speed does.
_MARGIN = 2.0  # So that what is written off is well under what is reported.


class Correction(NamedTuple):
    """What a reading does to a mean, and what it did to this one."""

    function: Callable[[Vector], Vector]
    result: Vector

    def lost_after(self, x: Vector, lost: Vector) -> Vector:
        change, dropped = change_by(
            lambda t, x, u: self.function(x), x[0], x + lost, None
        )
        pull = change - dropped - (self.result - x)
        return jax.lax.stop_gradient(_carried(lost, pull, dropped))


class Ledger(NamedTuple):
    """Every field has one number for each entry of the state, (n,)."""

    lost: Vector  # What should have been added to the state, and was not.
    blur: Vector  # The variance of random changes that were too small to arrive.
    rows: Vector  # How many steps still count,
    travel: Vector  # and the sum of their lengths.
    variance: Vector  # The state's own. Without one, that of the noise so far.

    @classmethod
    def opened(cls, x: Vector) -> "Ledger | None":
        """There is none in float64."""
        if x.dtype != jnp.float32:
            return None
        return cls(*[jnp.zeros_like(x)] * len(cls._fields))

    def after(
        self,
        motion: AbstractMotion,
        step: Step,
        ends: tuple[Vector, Vector],
        variances: tuple[Vector, Vector] | None = None,
        correction: Correction | None = None,
        drawn: bool = False,
    ) -> tuple["Ledger", Bool[Array, ""]]:
        """The account after one row, and whether the losses now matter ().

        `ends` are the state before and after its move, and `variances` its own before and
        after the reading. A gain K keeps 1 - K of an earlier error, and of the variance.
        A filter without variances gives its `correction` instead. `drawn` says that
        noise was added to the state.
        """
        # JAX is slow to work out derivatives, even those that are then thrown away.
        arrays, rest = eqx.partition(
            (motion, step, ends, variances), lambda x: isinstance(x, jax.core.Tracer)
        )
        motion, step, ends, variances = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        x, moved = ends
        kept = jnp.ones_like(x) if variances is None else _share(*variances[::-1])
        variance = self.variance if variances is None else variances[1]
        rows = kept * (self.rows + 1)
        travel = kept * (self.travel + jnp.abs(moved - x))
        spacing = _SPACING * jnp.abs(x)

        def audit() -> tuple[Vector, Vector, Vector, Array]:
            lost, noise = self._lost_after(motion, x, step)
            if correction is not None:
                lost = correction.lost_after(moved, lost)
            blur = self.blur + (_unresolved(noise, spacing) if drawn else 0)
            if variances is not None:
                # It fades as the older variance does. A correction is itself random, with
                # the variance that it removes.
                blur *= kept**2 * _share(variances[0] - noise, self.variance)
                blur += _unresolved(variances[0] - variance, spacing)
            lost = kept * lost
            spread = variance + (noise if variances is None else 0)
            felt = _SIGMAS**2 * spread
            steady = jnp.maximum(_SPACINGS * spacing, _SHARE * travel)
            random = jnp.maximum(_BLUR_SPACINGS * spacing, _BLUR_SHARE * travel)
            matters = (lost**2 > jnp.maximum(felt, steady**2)) | (
                blur > jnp.maximum(felt, random**2)
            )
            return lost, blur, spread, jnp.any(matters)

        # Mostly, even a whole spacing lost at every row would be harmless. Then all is
        # written off, which keeps an ordinary run quick.
        worst = _MARGIN * rows * spacing
        at_risk = jnp.any((worst**2 > _SIGMAS**2 * variance) & (worst > _SHARE * travel))
        clear = (jnp.zeros_like(x), jnp.zeros_like(x), variance, jnp.asarray(False))
        lost, blur, variance, matters = jax.lax.cond(
            anywhere(at_risk), lambda: select(at_risk, audit(), clear), lambda: clear
        )
        return Ledger(lost, blur, rows, travel, variance), matters

    def _lost_after(
        self, motion: AbstractMotion, x: Vector, step: Step
    ) -> tuple[Vector, Vector]:
        """The whole loss after a move from x, and the variance of that move's noise."""
        increment = jax.jit(lambda x: motion.increment(x, step))  # Traced once.
        taken = increment(x)
        meant = increment(x + self.lost)
        if taken is None or meant is None:
            return self.lost, jnp.zeros_like(x)
        lost = _carried(self.lost, meant.change - taken.change, taken.lost)
        moves = step.dt != 0
        return jax.lax.stop_gradient(
            (jnp.where(moves, lost, self.lost), jnp.where(moves, taken.variance, 0))
        )


def _carried(lost: Vector, pull: Vector, dropped: Vector) -> Vector:
    """`pull` is how differently the state would have moved without its loss.

    Near a stable point that undoes the loss. Growth is left out, as any error grows so.
    """
    earlier = jnp.where(jnp.abs(lost + pull) < jnp.abs(lost), lost + pull, lost)
    return earlier + jnp.where(jnp.isfinite(dropped), dropped, 0)


def _share(part: Vector, whole: Vector) -> Vector:
    return jnp.where(part < whole, jnp.where(part > 0, part / whole, 0), 1)


def _unresolved(variance: Vector, spacing: Vector) -> Vector:
    """Rounding takes all of a small random change, and a uniform error from a large one."""
    return jnp.where(variance > 0, jnp.minimum(variance, spacing**2 / 12), 0)
