"""The two-step nonlinear filter (Halawani, 1983)."""

import dataclasses

from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks.arguments import check_indices, check_type
from ..._model.model import Model
from ..._model.times import Step, Times
from ..._numerics.angles import mask
from ...laws import AbstractLaw, Jacobian, Local
from ...laws._decomposed import Guided
from ...limiters import AbstractLimiter
from ..base import State, belief_of
from .base import AbstractKalman
from .kalman import ExtendedKalman


class TwoStep(AbstractKalman):
    """A law makes the model linear; the exact filter of that linear model follows.

    `run(..., extras=True)` reads the linear model back. With the state (n,) and the
    readings (m,), f(x) became `signal_slope` (T, n, n) x + `signal_offset` (T, n) on
    the way to each row, and h(x) became `sensor_slope` (T, m, n) x + `sensor_offset`.

    Args:
        model: Any model. The default law takes no derivative of it.
        law: From `fx.laws`. By default `Local()`.
        limiter: Bends the innovation, as in `Kalman`.
    """

    law: AbstractLaw

    def __init__(
        self,
        model: Model,
        law: AbstractLaw | None = None,
        *,
        limiter: AbstractLimiter | None = None,
    ):
        self.model = model
        self.limiter = limiter
        self.law = Local() if law is None else law
        check_type(self.law, AbstractLaw, "law", "a law such as fx.laws.Local()")
        if not isinstance(self.law, Jacobian):
            self.model.prior.check_proper("A law that averages over the belief")

    def law_at(self, state: State) -> AbstractLaw:
        guide = state.memory.guide
        if guide is None:
            return self.law
        return Guided(self.law, belief_of(guide), self.model.angles)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        state = super().init(times, key)
        request = self.law.guide_model(self.model)
        if request is None:
            return state
        self.model.additive("laws.Decomposed")
        (model, readings) = request
        u = times.input(0)
        check_indices(readings, model.count_readings(u), "Decomposed's readings")
        if not model.is_affine(model.signal.function, u):
            raise ValueError(
                "Decomposed runs a Kalman filter first, but this signal is not linear. "
                "Give a model of its linear part as Decomposed(..., linear=)."
            )
        return _with_guide(state, self._first(model).init(times, None))

    def predict(self, state: State, step: Step) -> State:
        moved = super().predict(state, step)
        request = self.law.guide_model(self.model)
        if request is None:
            return moved
        return _with_guide(
            moved, self._first(request[0]).predict(state.memory.guide, step)
        )

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        request = self.law.guide_model(self.model)
        if request is not None:
            model, readings = request
            linear = dataclasses.replace(step, seen=step.seen & mask(readings, len(y)))
            state = _with_guide(
                state, self._first(model).update(state.memory.guide, y, linear)
            )
        return super().update(state, y, step)

    def _first(self, model: Model) -> ExtendedKalman:
        return ExtendedKalman(model, limiter=self.limiter)


def _with_guide(state: State, guide: State) -> State:
    memory = state.memory._replace(guide=dataclasses.replace(guide, notes=None))
    return dataclasses.replace(state, memory=memory)
