"""Warn when float32 has dropped enough of a state's changes to matter.

One lost increment is harmless. But a steady one is rounded the same way at every row, so
the losses add up, until readings or fresh noise make the past irrelevant. So they are
added up here too, and faded at the rate at which the filter forgets.

An SDE's own increments are mostly kept instead (`remainder.py`). That leaves a discrete
signal's, a filter's corrections, and filters whose state is more than their mean.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._checks.errors import Caution, Cautions
from ..._engine import select
from ..._filters.base import AbstractFilter, State
from ..._model.model import Model
from ..._model.signals.field import Field
from ..._model.signals.gaussian import SDE, Discrete
from ..._model.signals.motion import Vector
from ..._model.times import Step
from ..._numerics.factor import Factor
from ..._numerics.loops import anywhere
from ...spaces import AbstractSpace
from .. import stages
from .base import AbstractMonitor, Stepped
from .sums import change_by, dropped

LOST_STEPS = Caution(
    1,
    "the state is so large beside its change in one step that float32 rounds those "
    "changes away. Subtract an origin from it, take longer steps, or work in float64 "
    'with jax.config.update("jax_enable_x64", True).',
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
_MARGIN = 2.0  # So that what goes uncounted is well under what is reported.


class RoundingMonitor(AbstractMonitor):
    def init(self, filter: AbstractFilter, state: State) -> "Losses | None":
        return Losses.none(state.mean)

    def check(
        self, memory: "Losses | None", row: Stepped
    ) -> tuple["Losses | None", Cautions]:
        if memory is None:
            return None, {}
        model = row.filter.model
        move = Move(row.before.mean, row.predicted.mean, row.notes.dropped is not None)
        if row.before.cov is None:

            def correct(x: Vector) -> Vector:
                state = dataclasses.replace(row.predicted, mean=x)
                return stages.update(row.filter, state, row.y, row.step)[0].mean

            reading = _ByFunction(correct, row.updated.mean)
        else:
            reading = _ByVariances(
                _variances(model.space, row.predicted),
                _variances(model.space, row.updated),
            )
        memory, matters = memory.after(model, row.step, move, reading)
        return memory, {LOST_STEPS: matters}


class Move(NamedTuple):
    """Of a state, by the signal, over one row."""

    start: Vector
    end: Vector
    is_kept: bool = False  # Whether what it drops is added back later.


class _ByVariances(NamedTuple):
    """What a reading did to the variances of the state's entries."""

    before: Vector
    after: Vector


class _ByFunction(NamedTuple):
    """Without variances: what a reading does to any mean, and what it did to this one."""

    function: Callable[[Vector], Vector]
    result: Vector

    def lost_after(self, x: Vector, lost: Vector) -> Vector:
        change, rounded_off = change_by(
            lambda t, x, u: self.function(x), x[0], x + lost, None
        )
        pull = change - rounded_off - (self.result - x)
        return jax.lax.stop_gradient(_carried(lost, pull, rounded_off))


class Losses(NamedTuple):
    """What rounding has taken from each entry of a state, (n,)."""

    lost: Vector  # What should have been added to the state, and was not.
    blur: Vector  # The variance of random changes that were too small to arrive.
    rows: Vector  # How many steps still count,
    travel: Vector  # and the sum of their lengths.
    variance: Vector  # The state's own. Without one, that of the noise so far.

    @classmethod
    def none(cls, x: Vector) -> "Losses | None":
        """They are not counted in float64."""
        if x.dtype != jnp.float32:
            return None
        return cls(*[jnp.zeros_like(x)] * len(cls._fields))

    def after(
        self,
        model: Model,
        step: Step,
        move: Move,
        reading: _ByVariances | _ByFunction | None = None,
    ) -> tuple["Losses", Bool[Array, ""]]:
        """The losses after one row, and whether they now matter ().

        A simulated truth has no `reading`, and its move includes a draw of the noise.
        """
        # JAX is slow to work out derivatives, even those that are then thrown away.
        arrays, rest = eqx.partition(
            (model, step, move, reading), lambda x: isinstance(x, jax.core.Tracer)
        )
        model, step, move, reading = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        size = jnp.abs(move.start)
        distance = jnp.abs(move.end - move.start)
        kept = jnp.ones_like(size)
        variance = self.variance
        if isinstance(reading, _ByVariances):
            # A gain K keeps 1 - K of an earlier error, and of the variance.
            kept = _share(reading.after, reading.before)
            variance = reading.after
        elif reading is not None:
            # The correction's own rounding is counted, so its size and length must be.
            size = jnp.maximum(size, jnp.abs(reading.result))
            distance += jnp.abs(reading.result - move.end)
        rows = kept * (self.rows + 1)
        travel = kept * (self.travel + distance)
        spacing = _SPACING * size

        def count() -> tuple[Vector, Vector, Vector, Array]:
            lost, noise = _lost_after(model, step, move, self.lost)
            blur = self.blur
            spread = variance + noise
            if isinstance(reading, _ByVariances):
                # It fades as the older variance does. A correction is itself random, with
                # the variance that it removes.
                blur *= kept**2 * _share(reading.before - noise, self.variance)
                blur += _unresolved(reading.before - reading.after, spacing)
                lost = kept * lost
                spread = variance
            elif reading is None:
                blur += _unresolved(noise, spacing)
            else:
                lost = reading.lost_after(move.end, lost)
            felt = _SIGMAS**2 * spread
            steady = jnp.maximum(_SPACINGS * spacing, _SHARE * travel)
            random = jnp.maximum(_BLUR_SPACINGS * spacing, _BLUR_SHARE * travel)
            is_biased = lost**2 > jnp.maximum(felt, steady**2)
            is_blurred = blur > jnp.maximum(felt, random**2)
            return lost, blur, spread, jnp.any(is_biased | is_blurred)

        # Mostly, even a whole spacing lost at every row would be harmless. Then nothing
        # is counted, which keeps an ordinary run quick.
        worst = _MARGIN * rows * spacing
        at_risk = jnp.any((worst**2 > _SIGMAS**2 * variance) & (worst > _SHARE * travel))
        clear = (jnp.zeros_like(size), jnp.zeros_like(size), variance, jnp.asarray(False))
        lost, blur, variance, matters = jax.lax.cond(
            anywhere(at_risk), lambda: select(at_risk, count(), clear), lambda: clear
        )
        return Losses(lost, blur, rows, travel, variance), matters


def _lost_after(
    model: Model, step: Step, move: Move, lost: Vector
) -> tuple[Vector, Vector]:
    """The whole loss after the move, and roughly the variance of that move's noise."""
    x = move.start
    signal = model.signal.at(step)
    if not isinstance(signal, SDE | Discrete):  # It has no increment to hold a move to.
        return lost, jnp.zeros_like(lost)
    if isinstance(signal, Discrete):
        noise = model.motion.noise(x, step).variances

        def increment(x: Vector) -> tuple[Vector, Vector]:
            return change_by(signal.transition, step.t_before, x, step.u_before)

    else:
        field = Field(signal, model.space, model.prior, step)
        parts = signal.substeps or 1
        if model.motion.is_one_piece():
            noise = model.motion.noise(x, step).variances
        else:
            noise = step.dt * field.density(step.t_before, x).variances

        def increment(x: Vector) -> tuple[Vector, Vector]:
            # To first order, which is enough where a step is small enough to be lost.
            change = step.dt * field(step.t_before, x)
            return change, parts * dropped(x, change / parts)

    moves = step.dt != 0
    if isinstance(signal, Discrete) and signal.period is not None:
        moves &= step.ticks[signal.period].moves > 0
    if not move.is_kept:
        once = jax.jit(increment)  # Traced once, for both calls.
        taken, rounded_off = once(x)
        meant, _ = once(x + lost)
        lost = jnp.where(moves, _carried(lost, meant - taken, rounded_off), lost)
    noise = jnp.where(moves, _of_entries(model.space, x, noise), 0)
    return jax.lax.stop_gradient((lost, noise))


def _variances(space: AbstractSpace, state: State) -> Vector:
    cov = state.cov
    assert cov is not None
    if isinstance(cov, Factor):
        return _of_entries(space, state.mean, cov.variances)
    return _of_entries(space, state.mean, cov if cov.ndim == 1 else jnp.diagonal(cov))


def _of_entries(space: AbstractSpace, x: Vector, variances: Array) -> Vector:
    """Roughly the variances of the entries (n,) of x, given those of its changes (d,)."""
    if space.angles is not None:
        return variances
    return space.in_entries(x, jnp.sqrt(variances)) ** 2


def _carried(lost: Vector, pull: Vector, rounded_off: Vector) -> Vector:
    """`pull` is how differently the state would have moved without its loss.

    Near a stable point that undoes the loss. Growth is left out, as any error grows so.
    """
    earlier = jnp.where(jnp.abs(lost + pull) < jnp.abs(lost), lost + pull, lost)
    return earlier + jnp.where(jnp.isfinite(rounded_off), rounded_off, 0)


def _share(part: Vector, whole: Vector) -> Vector:
    return jnp.where(part < whole, jnp.where(part > 0, part / whole, 0), 1)


def _unresolved(variance: Vector, spacing: Vector) -> Vector:
    """Rounding takes all of a small random change, and a uniform error from a large one."""
    return jnp.where(variance > 0, jnp.minimum(variance, spacing**2 / 12), 0)
