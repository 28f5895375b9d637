"""A path as a function of the standard normal numbers that it was drawn from."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks.host import to_device
from .._engine import compiled
from .._model.discretisation import first_history, prepare
from .._model.model import Model
from .._model.sensors.additive import AbstractAdditive
from .._model.times import History, Step, Times, at_start, take
from .._numerics.factor import Factor, factor_of
from .._numerics.linalg import divide, solve_unit_lower
from ..noise import Normal


class Timeline(NamedTuple):
    """Each row's step, cut into its Gaussian pieces. A row that stands still has one too."""

    row: Int[Array, " L"]
    piece: Int[Array, " L"]
    pieces: Int[Array, " L"]  # Of its row's pieces.
    reads: Bool[Array, " L"]

    @classmethod
    def of(cls, model: Model, times: Times) -> "Timeline":
        moves = np.asarray(times.dts) != 0
        counts = np.where(moves, np.asarray(_counts(model, times)), 1)
        row = np.repeat(np.arange(len(counts)), counts)
        piece = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        reads = (piece == counts[row] - 1) & (
            moves[row] | (not model.sensor.reads_increments)
        )
        return cls(
            *(to_device(x, np.int32) for x in (row, piece, counts[row])),
            to_device(reads),  # type: ignore
        )


@compiled
def _counts(model: Model, times: Times) -> Array:
    motion = prepare(model, times).motion
    seen = jnp.ones(model.count_readings(times.input(0)), bool)
    times = at_start(times, first_history(model, times))
    return jax.lax.map(
        lambda row: motion.count(times.step(row, seen)), jnp.arange(len(times))
    )


class Unrolled:
    """A prepared model along a timeline, up to the row `last`."""

    def __init__(self, model: Model, times: Times, timeline: Timeline, last: Array):
        self.model = model
        self.times = times
        self.timeline = timeline
        self.last = last
        self.seen = jnp.ones(model.count_readings(times.input(0)), bool)
        self.first_history = first_history(model, times)
        self._histories = jax.tree.map(lambda x: x[None], self.first_history)
        self.width = model.motion.words(model.prior.mean, self.step(jnp.int32(0)))
        self.numbers = jnp.arange(len(timeline.row), dtype=jnp.int32)
        self._prior = factor_of(model.prior.cov, model.dimension)
        sensor = model.sensor
        self._information = None
        if isinstance(sensor, AbstractAdditive) and not isinstance(sensor.noise, Normal):
            self._information = sensor.noise.fisher_information

    def step(self, k: Array, y: Array | None = None) -> Step:
        """That of piece k, which knows the gaps in y."""
        seen = ~jnp.isnan(y) if y is not None and self.model.leaves_gaps else self.seen
        history = jax.tree.map(lambda rows: take(rows, k), self._histories)
        return self.times.step(take(self.timeline.row, k), seen).given(history)

    def given(self, histories: History | None) -> "Unrolled":
        """With the history of each piece, (L, ...), or one for all of them, (1, ...)."""
        path = copy.copy(self)
        path._histories = histories  # noqa: SLF001
        return path

    def start(self, z: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.model.space.plus(self.model.prior.mean, self._prior.times(z))

    def move(
        self, x: Float[Array, " n"], z: Float[Array, " w"], k: Array
    ) -> Float[Array, " n"]:
        step = self.step(k)
        line = self.timeline

        def moved() -> Array:
            mean, noise = self.model.motion.piece(
                x, step, take(line.piece, k), take(line.pieces, k)
            )
            return self.model.space.plus(mean, noise.times(z))

        return jax.lax.cond((step.dt != 0) & (step.index <= self.last), moved, lambda: x)

    def if_read(
        self,
        k: Array,
        y: Array,
        until: Array,
        work: Callable[[Step], Any],
        otherwise: Any,
    ) -> Any:
        """`work(step)` where piece k ends in a reading, up to the row `until`."""
        step = self.step(k, y)
        return jax.lax.cond(
            take(self.timeline.reads, k) & (step.index <= until),
            lambda: work(step),
            lambda: otherwise,
        )

    def misfit(self, x: Array, y: Array, k: Array, until: Array) -> Float[Array, ""]:
        return self.if_read(
            k,
            y,
            until,
            lambda step: -self.model.log_likelihood(x, y, step),
            jnp.zeros((), x.dtype),
        )

    def quadratic(
        self, x: Array, y: Array, k: Array, until: Array
    ) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The misfit's slope at x, and a positive curvature."""
        model = self.model
        sensor = self.model.sensor
        zero = jnp.zeros(self.model.dimension, x.dtype)

        def expand(step: Step) -> tuple[Array, Array]:
            def misfit(v: Array) -> Array:
                return -model.log_likelihood(model.space.plus(x, v), y, step)

            if not isinstance(sensor, AbstractAdditive) or sensor.scale_takes_state:
                return jax.grad(misfit)(zero), Factor.nearest(
                    jax.hessian(misfit)(zero)
                ).matrix
            noise = sensor.noise_factor(x, step)
            if self._information is not None:
                noise = factor_of(1 / self._information, len(y)).scaled(
                    sensor.spread(x, step)
                )
            noise = noise.triangular()
            slope = jax.jacfwd(lambda v: sensor.read(model.space.plus(x, v), step))(zero)
            whitened = solve_unit_lower(
                noise.columns, jnp.where(step.seen[:, None], slope, 0)
            )
            return jax.grad(misfit)(zero), Factor(
                whitened.T, divide(1.0, noise.weights)
            ).matrix

        found = self.if_read(k, y, until, expand, (zero, jnp.outer(zero, zero)))
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), found)
