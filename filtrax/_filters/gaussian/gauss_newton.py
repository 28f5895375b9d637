"""One step of Gauss-Newton on a path: the extended smoother about it, and a line search.

The pass filters each row's offset from the path, so on a curved space every covariance
is held at the path's own points.

The pass takes in each row by the filter's own update. With a limiter or in clutter, that
minimises no fixed sum of squares, and under limits the sum may have to rise. The line search
then asks only where the linear model can be trusted: it measures each residual from the value
that the linear model promised for it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._model.model import Model
from ..._model.sensors.binding import seen_of_target
from ..._model.signals.motion import Transition
from ..._model.times import Step, take
from ..._numerics.factor import Factor
from ..._numerics.linalg import matmul, matvec
from ...laws import AbstractLaw, Belief, Fit, Jacobian, Target
from ...spaces import AbstractSpace
from ...spaces._flat import Wrapped
from ..base import Notes
from . import rts
from .constraints import Aim, Breach, LimitedStep, Limits, limited_step
from .interior_point import Chain
from .updates.base import AbstractUpdate, Prediction
from .updates.by_sensor import for_sensor

_STRIDES = (1.0, 0.5, 0.2, 0.03)
# As shares of the predicted variance. Where a step or a reading has no noise, a small
# misfit is let pass while the path settles.
_NO_NOISE = 1e-9
_STEP_SLACK = 1e-3
_READING_SLACK = 1e-7
_SETTLED = 0.5**2  # In squared standard deviations.
_MENDED = 0.01  # Of a breach.
_OFFSETS = Wrapped()
Path = Float[Array, "rows n"]


class _Tangent(AbstractLaw):
    """The tangent at the path, for a belief whose mean lies `offset` away from it."""

    offset: Float[Array, " d"]

    def fit(self, target: Target, belief: Belief) -> Fit:
        fit = Jacobian().fit(target, belief)
        return dataclasses.replace(fit, value=fit.value + matvec(fit.slope, self.offset))


class _Residuals(NamedTuple):
    """By how much a path misses one row's step, and its readings."""

    step: Float[Array, " d"]
    reading: Float[Array, " m"]


class _Pass(NamedTuple):
    """For each row of one pass of the filter. The means are offsets from the path."""

    predicted: Belief
    filtered: Belief
    backward: rts.Backward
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
    breached: Bool[Array, " rows"] | None  # Where the new path breaks a limit.


def row_of(tree: PyTree, k: Array | int) -> PyTree:
    return jax.tree.map(lambda x: take(x, k), tree)


def shifted(space: AbstractSpace, x: Array, v: Array, factor: Factor) -> Belief:
    """The belief at x ⊞ v, from a triangular factor that is held at x."""
    if space.angles is None:
        factor = rts.carried(space, x, v, factor).triangular()
    return Belief(space.plus(x, v), factor)


class LeastSquares(NamedTuple):
    """The misfit of a belief about the first row, of the steps and of the readings."""

    model: Model
    update: AbstractUpdate
    constants: PyTree  # What the update prepared.
    arrival: Belief
    row: Callable[[Array], tuple[Float[Array, " m"], Step]]
    limits: Limits | None = None

    @property
    def _is_quadratic(self) -> bool:
        is_plain = self.limits is None and self.model.uncluttered is self.model
        return is_plain and self.update.is_linear_in_readings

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
        changes = found.filtered.mean[None] + rts.drawn(
            found.filtered.factor, found.backward, key, draws
        )
        return jax.vmap(jax.vmap(self.model.space.plus), (None, 0))(path, changes)

    def improved(self, path: Path, aim: Aim) -> Improved:
        space = self.model.space
        numbers = jnp.arange(len(path), dtype=jnp.int32)
        start, found = self._forward(path)
        smoothed = rts.smoothed(_OFFSETS, found.filtered, found.backward)
        limited = None
        if self.limits is not None:
            chain = Chain(found.filtered.factor, found.backward)
            limited = limited_step(self.limits, space, path, smoothed, chain, aim)
            smoothed = Belief(limited.offsets, smoothed.factor)

        rounded = rts.rounding_of(space, jnp.max(jnp.abs(path), axis=0))

        def resolved(change: Array) -> Array:
            """Beside a variance that has faded, mere rounding would look like a miss."""
            return jnp.where(jnp.abs(change) <= rounded, 0, change)

        def toward(k: Array, stride: Array) -> Array:
            return space.plus(take(path, k), stride * take(smoothed.mean, k))

        def promised_at(k: Array) -> _Residuals:
            def residuals(stride: Array) -> _Residuals:
                before = toward(jnp.maximum(k - 1, 0), stride)
                return self._residuals(before, toward(k, stride), take(path, k), k)

            zero = jnp.zeros((), path.dtype)
            return jax.tree.map(jnp.add, *jax.jvp(residuals, (zero,), (zero + 1,)))

        aims = None if self._is_quadratic else jax.lax.map(promised_at, numbers)
        first_aim = start.mean if self._is_quadratic else smoothed.mean[0]

        def misfit(stride: Array) -> Array:
            def add(carry: tuple[Array, Array], k: Array) -> tuple[tuple, None]:
                before, total = carry
                x = toward(k, stride)
                misses = self._residuals(before, x, take(path, k), k)
                if aims is not None:
                    misses = jax.tree.map(jnp.subtract, misses, row_of(aims, k))
                total += row_of(found.step_slack, k).mahalanobis(resolved(misses.step))
                total += row_of(found.reading_slack, k).mahalanobis(misses.reading)
                return (x, total), None

            first = start.factor.mahalanobis(
                resolved(stride * smoothed.mean[0] - first_aim)
            )
            (_, total), _ = jax.lax.scan(
                add, (toward(numbers[0], stride), first), numbers
            )
            return total

        strides = jnp.asarray(_STRIDES, path.dtype)
        rounding = 1e3 * jnp.finfo(path.dtype).eps
        misfits = jax.lax.stop_gradient(jax.lax.map(misfit, strides))
        misfits = jnp.nan_to_num(misfits, nan=jnp.inf)
        # Where only rounding tells them apart, the whole step is taken.
        best = jnp.argmin(misfits * (1 - rounding * strides))
        breached = None
        if limited is not None:

            def breach(stride: Array) -> Breach:
                values = jax.lax.map(lambda k: self.limits(toward(k, stride), k), numbers)  # type: ignore[misc]
                return limited.breach(values)

            breaches = jax.lax.stop_gradient(jax.lax.map(breach, strides))
            merits = misfits * (1 - rounding * strides)
            best = _best_within(limited, merits, breaches)
            breached = take(breaches.rows, best)
        # The linear model promised this misfit. A long step that kept the promise is final.
        promised = jnp.sum(jnp.asarray(found.notes.nis)) if self._is_quadratic else 0
        broken = jnp.abs(misfits[best] - promised) > _SETTLED + rounding * promised
        if breached is not None:  # That is a failure, which needs no warning besides.
            broken &= ~jnp.any(breached)
        variances = jax.vmap(lambda factor: factor.variances)(smoothed.factor)
        wanted = jax.vmap(resolved)(smoothed.mean)
        long = jnp.any((wanted**2 > _SETTLED * variances) & (variances > 0), axis=1)
        long |= jax.vmap(Factor.mahalanobis)(found.filtered.factor, wanted) > _SETTLED
        return Improved(
            jax.lax.map(lambda k: toward(k, strides[best]), numbers),
            strides[best] * smoothed.mean,
            found.predicted,
            smoothed.factor,
            found.filtered.factor,
            found.notes,
            broken & long,
            breached,
        )

    def _filter(self, path: Path, belief: Belief, k: Array) -> tuple[Belief, _Pass]:
        model = self.model
        space = self.model.space
        (y, step) = self.row(k)
        about = take(path, k)

        def move() -> tuple[Belief, rts.Backward | None, Factor]:
            before = take(path, jnp.maximum(k - 1, 0))
            slope, noise = model.motion.linearised(before, step)
            end = model.motion.mean(before, step)
            if space.angles is None:
                carry = jax.vmap(space.transport, (None, None, 1), 1)
                slope = carry(end, space.minus(about, end), slope)
            offset = space.minus(end, about) + matvec(slope, belief.mean)
            moved = Transition(offset, matmul(slope, belief.factor.columns), noise, slope)
            ahead, backward = rts.predicted(belief.factor, moved, True)
            noise = noise.triangular()
            if self.limits is not None:
                # Limits force long moves. Measured by a small process noise, the bend of
                # the signal would cut each of them to a crawl.
                return ahead, backward, ahead.factor
            scale = ahead.factor.weights
            return (
                ahead,
                backward,
                _slackened(noise, noise.weights > _NO_NOISE * scale, _STEP_SLACK * scale),
            )

        still = rts.Backward.still(belief.factor)
        ahead, backward, slack = jax.lax.cond(
            (k > 0) & (step.dt != 0), move, lambda: (belief, still, still.rest)
        )
        step = _readable(step)
        prediction = Prediction(
            model=model,
            step=step,
            constants=self.constants,
            law=_Tangent(ahead.mean),
            belief=Belief(about, ahead.factor),
            frame=rts.frame_of(ahead.factor),
            is_for_smoother=True,
        ).with_sensor(model, step)
        change = for_sensor(self.update, model).correct(prediction, y)
        after, backward = rts.corrected(_OFFSETS, ahead, change, backward)
        assert backward is not None
        # The linear model is about the path, and would be misread as about the estimate.
        extras = change.notes.extras
        extras = {k: x for k, x in extras.items() if not k.startswith("sensor_")}
        notes = dataclasses.replace(change.notes, extras=extras)
        reading_slack = self._reading_slack(prediction, y)
        return after, _Pass(ahead, after, backward, slack, reading_slack, notes)

    def _of_target(self, x: Array, y: Array, step: Step) -> Step:
        """The step as the sensor of the true reading sees it."""
        seen = seen_of_target(self.model.sensor, x, y, step)
        return dataclasses.replace(step, seen=seen, looks=None)

    def _reading_slack(self, prediction: Prediction, y: Array) -> Factor:
        if prediction.fit is None:
            step = self._of_target(prediction.mean, y, prediction.step)
            prediction = prediction.with_sensor(self.model.uncluttered, step)
        assert prediction.fit is not None
        seen = prediction.step.seen
        noise = for_sensor(self.update, self.model).noise(prediction)
        noise = noise.scaled(seen.astype(y.dtype)).triangular()
        spread = prediction.belief.factor.with_columns(prediction.fit.spread)
        scale = jnp.where(seen, spread.variances, 0)
        return _slackened(noise, noise.weights > 0, _READING_SLACK * scale)

    def _residuals(self, before: Array, x: Array, about: Array, k: Array) -> _Residuals:
        """Of the states `before` and `x` on either side of row k's step."""
        model = self.model
        sensor = model.uncluttered.additive("IteratedKalman")
        y, step = self.row(k)
        drift = model.space.minus(x, model.motion.mean(before, step))
        moves = (k > 0) & (step.dt != 0)
        step = self._of_target(about, y, _readable(step))
        if not self._is_quadratic:  # Any reading will do, as only changes are measured.
            y = sensor.read(about, step)
        miss = sensor.residual(y, sensor.read(x, step) + sensor.bias(x, step), step)
        return _Residuals(jnp.where(moves, drift, 0), miss)


def _best_within(limited: LimitedStep, misfits: Array, breaches: Breach) -> Array:
    """Which stride to take, given what each leaves of the misfit and of the breach."""
    before = limited.breach(limited.values).total
    # A step along a curved limit leaves it a little. Only more than that counts against it.
    worse = jnp.maximum(breaches.total - before - 1, 0)
    merits = jnp.nan_to_num(misfits + worse, nan=jnp.inf)
    # A whole step that mends the limits is always taken. Linear ones then hold for good.
    is_whole = limited.is_whole | (breaches.total[0] < _MENDED * before)
    return jnp.where(is_whole & jnp.isfinite(misfits[0]), 0, jnp.argmin(merits))


def _slackened(noise: Factor, is_noisy: Array, slack: Array) -> Factor:
    return Factor(noise.columns, jnp.where(is_noisy, noise.weights, slack))


def _readable(step: Step) -> Step:
    """An empty row of a continuous sensor must not divide by its step."""
    return dataclasses.replace(step, dt=jnp.where(step.dt == 0, 1, step.dt))
