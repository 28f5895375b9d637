"""A constant linear filter that stops working out its covariance once that has settled.

A small change from one row to the next does not show that it has: a variance may creep for
ever. So the filter must also have forgotten where it began. A change δP in an earlier
covariance comes down to the present as Φ δP Φᵀ, where Φ is the product of the (I - K H) F
since then, and probes follow that. When nothing of it is left above rounding, and every row
since has been alike, further such rows can change nothing. Any other row starts this afresh.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._model.maps import apply
from ..._model.model import Model
from ..._model.signals.gaussian import Discrete
from ..._model.times import Step, Times
from ..._numerics.probes import mean_squares, probes
from ..base import AbstractFilter, Notes, State
from .conventional import (
    Conventional,
    Gain,
    Spread,
    Taken,
    along,
    conditioned,
    finished,
    varies,
)

_JITTER = 64  # In units of eps: how far rounding alone moves a settled variance.


class Cycle(NamedTuple):
    """The last row that was worked out in full."""

    length: Float[Array, ""]  # Of its step.
    seen: Bool[Array, " m"]
    predicted: Float[Array, "n n"]
    updated: Spread
    gain: Gain
    echoes: Float[Array, "n p"]  # Probes of the covariance before the rows became alike.
    is_settled: Bool[Array, ""]


class SettlingMemory(NamedTuple):
    errors: Float[Array, "n p"]
    cycle: Cycle


def can_settle(model: Model, step: Step) -> bool:
    """Whether a row's covariance depends only on the last, the step's length and the gaps."""
    sensor = model.additive("The Kalman update")

    def matrices(x: Array, step: Step) -> tuple:
        signal = model.signal.at(step)
        return (
            jax.jacfwd(apply, 2)(signal.function, step.t_before, x, step.u_before),
            signal.noise_factor(step.t_before, x, step.u_before),
            jax.jacfwd(sensor.read)(x, step),
            sensor.noise_factor(x, step),
        )

    return not varies(matrices, model.prior.mean, step)


class Settling(AbstractFilter):
    """A `Conventional` filter whose model `can_settle`."""

    filter: Conventional

    def __init__(self, filter: Conventional):
        self.model = filter.model
        self.filter = filter

    def _length(self, step: Step) -> Float[Array, ""]:
        """A discrete signal moves alike over any step but one of zero."""
        if (
            isinstance(self.model.signal, Discrete)
            and not self.model.sensor.reads_increments
        ):
            return (step.dt != 0).astype(step.dt.dtype)
        return step.dt

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        state = self.filter.init(times, key)
        n = len(state.mean)
        m = self.model.count_readings(times.input(0))

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, state.mean.dtype)

        spread = Spread.of(state, state.memory)
        cycle = Cycle(
            length=zeros() + jnp.nan,  # No row is like it.
            seen=jnp.zeros(m, bool),
            predicted=spread.cov,
            updated=spread,
            gain=Gain(zeros(m, m), zeros(m, n), zeros(), zeros(m), zeros(m)),
            echoes=spread.errors,
            is_settled=jnp.asarray(False),
        )
        return State(state.mean, state.cov, SettlingMemory(state.memory, cycle))

    def predict(self, state: State, step: Step) -> State:
        errors, cycle = state.memory
        spread = jax.lax.cond(
            cycle.is_settled & (cycle.length == self._length(step)),
            lambda: Spread(cycle.predicted, errors),
            lambda: self.filter.moved(state.mean, Spread.of(state, errors), step),
        )
        mean, dropped = self.model.motion.mean_and_dropped(state.mean, step)
        return State(
            mean, spread.cov, SettlingMemory(spread.errors, cycle), Notes(dropped=dropped)
        )

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        errors, last = state.memory
        readings = self.filter.linearised(state.mean, y, step)
        length = self._length(step)
        is_alike = (last.length == length) & jnp.all(last.seen == step.seen)

        def afresh() -> Cycle:
            before = Spread.of(state, errors)
            after, gain = conditioned(before, readings)
            after = finished(before, after, step)
            log_scale = jnp.where(after.is_sound, gain.log_scale, jnp.nan)
            variances = jnp.diagonal(after.cov)
            echoes = along(
                lambda x: self.model.motion.mean(x, step), state.mean, last.echoes.T
            ).T
            echoes -= gain.cross.T @ (gain.whitener @ (readings.seen_slope @ echoes))
            echoes = jnp.where(is_alike, echoes, probes(variances, 0))
            eps = float(jnp.finfo(y.dtype).eps)
            change = jnp.abs(variances - jnp.diagonal(last.updated.cov))
            is_still = (mean_squares(echoes) <= eps * variances) & (
                change <= _JITTER * eps * jnp.diagonal(before.cov)
            )
            return Cycle(
                length,
                step.seen,
                before.cov,
                after,
                gain._replace(log_scale=log_scale),
                echoes,
                is_alike & (length != 0) & jnp.all(is_still),
            )

        cycle = jax.lax.cond(last.is_settled & is_alike, lambda: last, afresh)
        taken = Taken.nothing(state.mean).then(readings, cycle.gain, readings.innovation)
        state = dataclasses.replace(
            state,
            cov=cycle.updated.cov,
            memory=SettlingMemory(cycle.updated.errors, cycle),
        )
        return self.filter.corrected(state, readings, taken, cycle.gain.variances)
