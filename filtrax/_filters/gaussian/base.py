"""A covariance filter is a law and an update around one shared step."""

import abc
import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks.errors import Result
from ..._model.times import Step, Times
from ..._numerics.factor import AbstractFactor, Factor
from ...laws import AbstractLaw
from ...limiters import AbstractLimiter
from ..base import AbstractSmoother, Notes, Rows, State, belief_of
from ..fitting import Linearising, fit_sensor
from ..limiting import Weighing, check_limiter
from ..signs import sign_notes
from . import rts as links
from .updates.kalman import Correction, flushed_spread, read_back, take_reading
from .updates.pda import associated


class Memory(NamedTuple):
    weighing: Weighing | None = None  # Of a limiter.
    guide: State | None = None  # Of the filter that a decomposed law runs first.
    link: links.Link | None = None  # Kept only for the smoother.


class AbstractCovarianceFilter(AbstractSmoother):
    """Subclasses give the law, and the change that a reading makes."""

    @abc.abstractmethod
    def law_at(self, state: State) -> AbstractLaw: ...

    @abc.abstractmethod
    def correct(
        self, state: State, frame: Factor, y: Float[Array, " m"], step: Step
    ) -> Correction:
        """`frame` is the state's own factor, or that of the z in x = m ⊞ L z."""

    @property
    def is_gaussian(self) -> bool:
        return True

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        return State(self.model.prior.mean, self.model.prior.factor, Memory())

    def predict(self, state: State, step: Step) -> State:
        model = self.model
        (mean, factor) = (state.mean, belief_of(state).factor)
        law = Linearising(model, self.law_at(state), step.u_before)
        moved = model.motion.propagate(law, mean, factor, step)
        if factor.diffuse is not None:
            slope = (
                moved.slope
                if moved.fitted is None
                else model.motion.linearised(mean, step)[0]
            )
            moved = moved._replace(spread=flushed_spread(moved.spread, slope, factor))
        belief, link = links.predicted(factor, moved, state.memory.link is not None)
        notes = Notes(
            dropped=moved.dropped,
            code=None
            if moved.finished is None
            else Result.TOO_MANY_SUBSTEPS.when(~moved.finished),
            extras={}
            if moved.fitted is None
            else read_back("signal", moved.fitted, moved.slope, mean),
        )
        return State(belief.mean, belief.factor, state.memory._replace(link=link), notes)

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        belief = belief_of(state)
        link = state.memory.link
        frame = belief.factor if link is None else links.frame_of(belief.factor)
        row = self.model.sensor.candidates_in(state.mean, y, step)
        if row is None:
            change = self.correct(state, frame, y, step)
        else:
            self.model.prior.check_proper("Tracking in clutter")
            plain = eqx.tree_at(lambda filter: filter.model, self, self.model.uncluttered)
            change = associated(
                functools.partial(plain.correct, state, frame), frame, row
            )
        belief, link = links.corrected(self.model.space, belief, change, link)
        notes = sign_notes(self.model, state.mean, y, step).then(change.notes)
        return State(belief.mean, belief.factor, state.memory._replace(link=link), notes)

    def expected_function(self, state: State, step: Step) -> tuple[Array, Array]:
        belief = belief_of(state)
        return fit_sensor(self.model, self.law_at(state), belief, step).moments(belief)

    def recording(self, state: State) -> State:
        link = links.Link.still(belief_of(state).factor)
        return dataclasses.replace(state, memory=state.memory._replace(link=link))

    def retrace(self, states: State, rows: Rows) -> State:
        beliefs = links.smoothed(self.model.space, belief_of(states), states.memory.link)
        return State(beliefs.mean, beliefs.factor)

    def draw_paths(
        self, states: State, rows: Rows, key: PRNGKeyArray, draws: int
    ) -> State:
        space = self.model.space
        beliefs = belief_of(states)
        changes = links.drawn(beliefs.factor, states.memory.link, key, draws)
        return State(jax.vmap(jax.vmap(space.plus), (None, 0))(beliefs.mean, changes))


class AbstractKalman(AbstractCovarianceFilter):
    """The update is linear in the innovation, after an optional limiter."""

    limiter: AbstractLimiter | None

    def __check_init__(self) -> None:
        check_limiter(
            self.limiter, self.model.uncluttered.additive(type(self).__name__).noise
        )

    @property
    def is_linear_in_readings(self) -> bool:
        return self.limiter is None

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        state = super().init(times, key)
        if self.limiter is None:
            return state
        return dataclasses.replace(
            state,
            memory=Memory(
                Weighing(self.model.sensor.without_clutter.noise, self.limiter)
            ),
        )

    def reading_noise(self, state: State, step: Step) -> AbstractFactor:
        """The covariance (m, m) of the Gaussian noise that the real one is worth."""
        sensor = self.model.sensor
        weighing = state.memory.weighing

        def noise(x: Array) -> AbstractFactor:
            if weighing is None:
                return sensor.noise_factor(x, step)
            spread = sensor.spread(x, step)
            return sensor.noise.cov_factor(
                jnp.ones_like(spread) / weighing.calibration.information
            ).scaled(spread)

        if not sensor.scale_takes_state:
            return noise(state.mean)
        return Linearising(self.model, self.law_at(state), step.u).noise(
            noise, state.mean, belief_of(state).factor
        )

    def correct(self, state: State, frame: Factor, y: Array, step: Step) -> Correction:
        model = self.model
        belief = belief_of(state)
        limit = None
        if self.limiter is not None:
            limit = functools.partial(
                state.memory.weighing.limit, self.limiter, model.sensor.noise
            )
        fit = fit_sensor(model, self.law_at(state), belief, step)
        return take_reading(
            model, belief, frame, fit, self.reading_noise(state, step), y, step, limit
        )
