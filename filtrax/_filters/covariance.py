"""A covariance filter is a law and a limiter around one shared step."""

import abc
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from .._model.times import Step, Times
from .._numerics.factor import Factor
from ..laws import AbstractLaw, Belief
from ..limiters import AbstractLimiter
from .base import AbstractFilter, State
from .limiting import Weighing, check_limiter
from .moments import Transition, take_reading, transition


class Memory(NamedTuple):
    weighing: Weighing
    guide: State | None = None  # Of the filter that a decomposed law runs first.


def belief_of(state: State) -> Belief:
    assert isinstance(state.cov, Factor)
    return Belief(state.mean, state.cov)


class AbstractCovarianceFilter(AbstractFilter):
    limiter: AbstractLimiter | None

    def __check_init__(self) -> None:
        check_limiter(self.limiter, self.model.sensor.noise)

    @abc.abstractmethod
    def _law(self, state: State) -> AbstractLaw: ...

    @property
    def _is_linear_in_readings(self) -> bool:
        return self.limiter is None

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        model = self.model
        m = model._readings(times.input(0))
        memory = Memory(Weighing(model.sensor.noise, self.limiter, m))
        return State(model.prior.mean, Factor.of(model.prior.cov), memory)

    def _transition(self, state: State, step: Step) -> Transition:
        return transition(self.model, self._law(state), belief_of(state), step)

    def predict(self, state: State, step: Step) -> State:
        moved = self._transition(state, step)
        belief = moved.belief(belief_of(state))
        return State(belief.mean, belief.factor, state.memory, moved.notes)

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        law, weighing = self._law(state), state.memory.weighing
        belief, notes = take_reading(
            self.model, law, self.limiter, weighing, belief_of(state), y, step
        )
        return State(belief.mean, belief.factor, state.memory, notes)
