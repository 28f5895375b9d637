"""A Gaussian filter is a law and an update around one shared step.

The law makes the model's functions linear under the belief, which settles the prediction.
The update says what a row's readings do to it. The smoother, the sampler, curved spaces
and false alarms are the same for every pair, and so live here.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._checks.arguments import check_indices, check_type
from ..._checks.errors import Result
from ..._model.model import Model, check_no_history
from ..._model.signals.motion import Transition
from ..._model.times import Step, Times
from ..._numerics.angles import mask
from ..._numerics.factor import Factor
from ...laws import AbstractLaw, Belief, Jacobian, Local
from ...laws._decomposed import Guided
from ..base import Notes, Rows, State, belief_of
from ..fitting import Linearising, fit_sensor
from ..signs import sign_notes
from . import rts
from .gate import AbstractGatedFilter, as_gate
from .overshoot import OVERSHOT, can_overshoot, has_overshot
from .updates.base import AbstractUpdate, Change, Prediction
from .updates.by_sensor import for_sensor
from .updates.kalman import KalmanUpdate, flushed_spread, read_back, with_likelihood


class GaussianMemory(NamedTuple):
    constants: PyTree = None  # What the update prepared.
    guide: State | None = None  # Of the filter that a decomposed law runs first.
    backward: rts.Backward | None = None  # Kept only for the smoother.
    rejections: Int[Array, " m"] | None = None  # Kept only for a gate.


def transition(model: Model, law: AbstractLaw, belief: Belief, step: Step) -> Transition:
    """The signal's step from this belief, made linear by the law."""
    linearising = Linearising(model, law, step.u_before)
    moved = model.motion.propagate(linearising, belief.mean, belief.factor, step)
    if belief.factor.diffuse is None:
        return moved
    slope = moved.slope
    if moved.fitted is not None:
        slope = model.motion.linearised(belief.mean, step)[0]
    return moved._replace(spread=flushed_spread(moved.spread, slope, belief.factor))


class AbstractGaussianFilter(AbstractGatedFilter):
    """Subclasses give `law` and `updater`, as fields or from their own arguments."""

    law: eqx.AbstractVar[AbstractLaw]

    def __check_init__(self) -> None:
        name = type(self).__name__
        check_type(self.law, AbstractLaw, "law", "a law such as fx.laws.Local()")
        example = "such as fx.updates.KalmanUpdate()"
        check_type(self.updater, AbstractUpdate, "update", example)
        self.model.check_moments(name)
        self._row_update.check(self.model, name)
        if not self.law.works_in_charts:  # Such a law looks at the signal's own function.
            law = f"The law {type(self.law).__name__}"
            check_no_history(self.model, law, "laws.Local or laws.Jacobian")
        if not isinstance(self.law, Jacobian):
            self.model.prior.check_proper(f"{name}, whose law averages over the belief,")

    @property
    def _row_update(self) -> AbstractUpdate:
        return for_sensor(self.updater, self.model)

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def is_linear_in_readings(self) -> bool:
        return self.updater.is_linear_in_readings

    def law_at(self, state: State) -> AbstractLaw:
        guide = state.memory.guide
        if guide is None:
            return self.law
        return Guided(self.law, belief_of(guide), self.model.angles)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        guide = self._guide()
        if guide is not None:
            self.model.additive("laws.Decomposed")
            guide.check(times.input(0))
        memory = GaussianMemory(
            constants=self._row_update.prepare(self.model),
            guide=None if guide is None else guide.filter.init(times, None),
            rejections=self._no_rejections(times),
        )
        return State(self.model.prior.mean, self.model.prior.factor, memory)

    def predict(self, state: State, step: Step) -> State:
        memory: GaussianMemory = state.memory
        before = belief_of(state)
        moved = transition(self.model, self.law_at(state), before, step)
        after, backward = rts.predicted(before.factor, moved, memory.backward is not None)
        memory = memory._replace(backward=backward)
        if (guide := self._guide()) is not None:
            memory = memory._replace(guide=guide.predict(state.memory.guide, step))
        code = None
        if moved.finished is not None:
            code = Result.TOO_MANY_SUBSTEPS.when(~moved.finished)
        extras = {}
        if moved.fitted is not None:
            extras = read_back("signal", moved.fitted, moved.slope, before.mean)
        notes = Notes(code=code, extras=extras, dropped=moved.dropped)
        return State(after.mean, after.factor, memory, notes)

    def _take(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        memory: GaussianMemory = state.memory
        if (guide := self._guide()) is not None:
            memory = memory._replace(guide=guide.update(state.memory.guide, y, step))
        before = belief_of(state)
        frame = before.factor if memory.backward is None else rts.frame_of(before.factor)
        change = self.correct(State(before.mean, before.factor, memory), frame, y, step)
        after, backward = rts.corrected(self.model.space, before, change, memory.backward)
        notes = sign_notes(self.model, state.mean, y, step).then(change.notes)
        return State(after.mean, after.factor, memory._replace(backward=backward), notes)

    def correct(
        self, state: State, frame: Factor, y: Float[Array, " m"], step: Step
    ) -> Change:
        prediction = self._prediction(state, frame, step).with_sensor(self.model, step)
        change = with_likelihood(self._row_update, prediction, y)
        # Other laws depart from the function on purpose, as a learned one does.
        is_faithful = isinstance(self.law, Jacobian | Local)
        if not (is_faithful and can_overshoot(self.model, step)):
            return change
        assert prediction.fit is not None
        shift = prediction.out_of_frame(change.shift)
        flag = has_overshot(self.model, prediction.fit, state.mean, shift, step)
        return change._replace(notes=change.notes.with_cautions({OVERSHOT: flag}))

    def _before_reading(self, state: State, step: Step) -> Prediction:
        state = State(state.mean, state.cov, state.memory._replace(backward=None))
        return self._prediction(state, belief_of(state).factor, step)

    def expected_function(self, state: State, step: Step) -> tuple[Array, Array]:
        belief = belief_of(state)
        return fit_sensor(self.model, self.law_at(state), belief, step).moments(belief)

    def recording(self, state: State) -> State:
        backward = rts.Backward.still(belief_of(state).factor)
        return dataclasses.replace(state, memory=state.memory._replace(backward=backward))

    def retrace(self, states: State, rows: Rows) -> State:
        found = rts.smoothed(self.model.space, belief_of(states), states.memory.backward)
        return State(found.mean, found.factor)

    def draw_paths(
        self, states: State, rows: Rows, key: PRNGKeyArray, draws: int
    ) -> State:
        space = self.model.space
        beliefs = belief_of(states)
        changes = rts.drawn(beliefs.factor, states.memory.backward, key, draws)
        return State(jax.vmap(jax.vmap(space.plus), (None, 0))(beliefs.mean, changes))

    def _prediction(self, state: State, frame: Factor, step: Step) -> Prediction:
        return Prediction(
            model=self.model,
            step=step,
            constants=state.memory.constants,
            law=self.law_at(state),
            belief=belief_of(state),
            frame=frame,
            is_for_smoother=state.memory.backward is not None,
        )

    def _guide(self) -> "_Guide | None":
        request = self.law.guide_model(self.model)
        if request is None:
            return None
        model, readings = request
        return _Guide(GaussianFilter(model, Jacobian(), self.updater), readings)


class GaussianFilter(AbstractGaussianFilter):
    """Any law with any update, for a state (n,) and readings (m,).

    `ExtendedKalman` is `laws.Jacobian()` with `updates.KalmanUpdate()`, and
    `AssumedDensity` is `laws.Local()` with `updates.MomentMatching()`. Every pair works with
    `smooth`, `sample` and `fit`, in clutter, and in a bank of `InteractingModels`.

    Args:
        model: Any model that the update takes.
        law: From `fx.laws`. It makes the model's functions linear. By default `Jacobian()`.
        update: From `fx.updates`. It takes in the readings. By default `KalmanUpdate()`.
        gate: A chance such as 0.999, to leave out far readings as `Kalman` does.

    Attributes:
        updater: The update, as in `where=lambda f: f.updater`.
    """

    law: AbstractLaw
    updater: AbstractUpdate

    def __init__(
        self,
        model: Model,
        law: AbstractLaw | None = None,
        update: AbstractUpdate | None = None,
        *,
        gate: float | None = None,
    ):
        self.model = model
        self.gate = as_gate(gate)
        self.law = Jacobian() if law is None else law
        self.updater = KalmanUpdate() if update is None else update


class _Guide(NamedTuple):
    """The filter that a decomposed law runs first, on only some of the readings."""

    filter: GaussianFilter
    readings: tuple[int, ...]

    def check(self, u: Array | None) -> None:
        model = self.filter.model
        check_indices(self.readings, model.count_readings(u), "Decomposed's readings")
        if not model.is_affine(model.signal.function, u):
            raise ValueError(
                "Decomposed runs a Kalman filter first, but this signal is not linear. "
                "Give a model of its linear part as Decomposed(..., linear=)."
            )

    def predict(self, state: State, step: Step) -> State:
        return dataclasses.replace(self.filter.predict(state, step), notes=None)

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        step = dataclasses.replace(step, seen=step.seen & mask(self.readings, len(y)))
        return dataclasses.replace(self.filter.update(state, y, step), notes=None)
