"""One step of Gauss-Newton on a path: the extended smoother about it, and a line search.

The pass filters each row's offset from the path, so on a curved space every covariance
is held at the path's own points.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._model.model import Model
from ..._model.signals.motion import Transition
from ..._model.times import Step, take
from ..._numerics.factor import Factor
from ..._numerics.linalg import matmul, matvec
from ...laws import Belief, Jacobian
from ...spaces import AbstractSpace
from ...spaces._flat import Wrapped
from ..base import Notes
from ..fitting import fit_sensor
from . import rts as links
from .updates.kalman import take_reading

_STRIDES = (1.0, 0.5, 0.2, 0.03)
# As shares of the predicted variance. Where a step or a reading has no noise, a small
# misfit is let pass while the path settles.
_NO_NOISE = 1e-9
_STEP_SLACK = 1e-3
_READING_SLACK = 1e-7
_SETTLED = 0.5**2  # In squared standard deviations.
_OFFSETS = Wrapped()
Path = Float[Array, "rows n"]


class _Pass(NamedTuple):
    """For each row of one pass of the filter. The means are offsets from the path."""

    predicted: Belief
    filtered: Belief
    link: links.Link
    step_slack: Factor  # By which a step's misfit is measured.
    reading_slack: Factor
    notes: Notes


class Improved(NamedTuple):
    """The new path, and for each row what the pass found."""

    path: Path
    moves: Float[Array, "rows d"]  # From the old path to the new.
    predicted: Belief  # Its offsets and both covariances are at the old path.
    smoothed: Factor
    filtered: Factor
    notes: Notes
    unsettled: Bool[Array, " rows"]


def row_of(tree: PyTree, k: Array | int) -> PyTree:
    return jax.tree.map(lambda x: take(x, k), tree)


def shifted(space: AbstractSpace, x: Array, v: Array, factor: Factor) -> Belief:
    """The belief at x ⊞ v, from a triangular factor that is held at x."""
    if space.angles is None:
        factor = links.carried(space, x, v, factor).triangular()
    return Belief(space.plus(x, v), factor)


class Problem(NamedTuple):
    """The misfit of a belief about the first row, of the steps and of the readings."""

    model: Model
    arrival: Belief
    row: Callable[[Array], tuple[Float[Array, " m"], Step]]

    def _forward(self, path: Path) -> tuple[Belief, _Pass]:
        """The first row's prior, and the filter's pass, as offsets from the path."""
        space = self.model.space
        numbers = jnp.arange(len(path), dtype=jnp.int32)
        mean = self.arrival.mean
        factor = self.arrival.factor
        start = Belief(
            space.minus(mean, path[0]),
            shifted(space, mean, space.minus(path[0], mean), factor).factor,
        )
        found = jax.lax.scan(
            lambda belief, k: self._filter(path, belief, k), start, numbers
        )[1]
        return start, found

    def drawn(
        self, path: Path, key: PRNGKeyArray, draws: int
    ) -> Float[Array, "draws rows n"]:
        """From the posterior of the model that is linear about this path."""
        found = self._forward(path)[1]
        changes = found.filtered.mean[None] + links.drawn(
            found.filtered.factor, found.link, key, draws
        )
        return jax.vmap(jax.vmap(self.model.space.plus), (None, 0))(path, changes)

    def improved(self, path: Path) -> Improved:
        space = self.model.space
        numbers = jnp.arange(len(path), dtype=jnp.int32)
        start, found = self._forward(path)
        smoothed = links.smoothed(_OFFSETS, found.filtered, found.link)

        def toward(k: Array, stride: Array) -> Array:
            return space.plus(take(path, k), stride * take(smoothed.mean, k))

        def misfit(stride: Array) -> Array:
            def add(carry: tuple[Array, Array], k: Array) -> tuple[tuple, None]:
                x = toward(k, stride)
                return (x, carry[1] + self._misfit(carry[0], x, found, k)), None

            first = start.factor.mahalanobis(stride * smoothed.mean[0] - start.mean)
            return jax.lax.scan(add, (toward(numbers[0], stride), first), numbers)[0][1]

        strides = jnp.asarray(_STRIDES, path.dtype)
        rounding = 1e3 * jnp.finfo(path.dtype).eps
        misfits = jax.lax.stop_gradient(jax.lax.map(misfit, strides))
        misfits = jnp.nan_to_num(misfits, nan=jnp.inf)
        # Where only rounding tells them apart, the whole step is taken.
        best = jnp.argmin(misfits * (1 - rounding * strides))
        # The linear model promised this misfit. A long step that kept the promise is final.
        promised = jnp.sum(jnp.asarray(found.notes.nis))
        broken = jnp.abs(misfits[best] - promised) > _SETTLED + rounding * promised
        variances = jax.vmap(lambda factor: factor.variances)(smoothed.factor)
        long = jnp.any(
            (smoothed.mean**2 > _SETTLED * variances) & (variances > 0), axis=1
        )
        long |= (
            jax.vmap(Factor.mahalanobis)(found.filtered.factor, smoothed.mean) > _SETTLED
        )
        return Improved(
            jax.lax.map(lambda k: toward(k, strides[best]), numbers),
            strides[best] * smoothed.mean,
            found.predicted,
            smoothed.factor,
            found.filtered.factor,
            found.notes,
            broken & long,
        )

    def _filter(self, path: Path, belief: Belief, k: Array) -> tuple[Belief, _Pass]:
        model = self.model
        space = self.model.space
        (y, step) = self.row(k)
        about = take(path, k)

        def move() -> tuple[Belief, links.Link | None, Factor]:
            before = take(path, jnp.maximum(k - 1, 0))
            slope, noise = model.motion.linearised(before, step)
            end = model.motion.mean(before, step)
            if space.angles is None:
                carry = jax.vmap(space.transport, (None, None, 1), 1)
                slope = carry(end, space.minus(about, end), slope)
            offset = space.minus(end, about) + matvec(slope, belief.mean)
            moved = Transition(offset, matmul(slope, belief.factor.columns), noise, slope)
            ahead, link = links.predicted(belief.factor, moved, True)
            noise = noise.triangular()
            scale = ahead.factor.weights
            return (
                ahead,
                link,
                _slackened(noise, noise.weights > _NO_NOISE * scale, _STEP_SLACK * scale),
            )

        still = links.Link.still(belief.factor)
        ahead, link, slack = jax.lax.cond(
            (k > 0) & (step.dt != 0), move, lambda: (belief, still, still.rest)
        )
        step = _readable(step)
        fit = fit_sensor(model, Jacobian(), Belief(about, ahead.factor), step)
        fit = dataclasses.replace(fit, value=fit.value + matvec(fit.slope, ahead.mean))
        noise = model.sensor.noise_factor(about, step)
        change = take_reading(
            model,
            Belief(about, ahead.factor),
            links.frame_of(ahead.factor),
            fit,
            noise,
            y,
            step,
        )
        after, link = links.corrected(_OFFSETS, ahead, change, link)
        assert link is not None
        noise = noise.scaled(step.seen.astype(y.dtype)).triangular()
        scale = jnp.where(step.seen, ahead.factor.with_columns(fit.spread).variances, 0)
        notes = dataclasses.replace(change.notes, extras={})
        return after, _Pass(
            ahead,
            after,
            link,
            slack,
            _slackened(noise, noise.weights > 0, _READING_SLACK * scale),
            notes,
        )

    def _misfit(self, before: Array, x: Array, found: _Pass, k: Array) -> Array:
        model = self.model
        sensor = self.model.sensor
        (y, step) = self.row(k)
        of_step, of_reading = row_of((found.step_slack, found.reading_slack), k)
        drift = of_step.mahalanobis(model.space.minus(x, model.motion.mean(before, step)))
        moves = (k > 0) & (step.dt != 0)
        step = _readable(step)
        miss = sensor.residual(y, sensor.read(x, step) + sensor.bias(x, step), step)
        return jnp.where(moves, drift, 0) + of_reading.mahalanobis(miss)


def _slackened(noise: Factor, is_noisy: Array, slack: Array) -> Factor:
    return Factor(noise.columns, jnp.where(is_noisy, noise.weights, slack))


def _readable(step: Step) -> Step:
    """An empty row of a continuous sensor must not divide by its step."""
    return dataclasses.replace(step, dt=jnp.where(step.dt == 0, 1, step.dt))
