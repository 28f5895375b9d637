"""A validation gate (Bar-Shalom, Li and Kirubarajan, 2001), in front of any Gaussian update.

Under a right filter, the NIS of k readings is chi-squared with k degrees of freedom. A
sensor's reading whose NIS lies beyond a high quantile of that becomes a gap, before the
update sees it. So the update, the smoother and the likelihood need know nothing of it.
"""

import abc
import dataclasses
import math
import numbers
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks.errors import Caution
from ..._model.sensors.additive import AbstractAdditive
from ..._model.sensors.binding import innermost
from ..._model.sensors.several import Sensors, Share, only_if, shares_of
from ..._model.times import Step, Times, member_step
from ..._numerics.factor import AbstractFactor
from ..base import AbstractFilter, AbstractSmoother, Notes, State
from .updates.base import AbstractUpdate, Prediction
from .updates.by_sensor import MemberFits, for_sensor
from .updates.kalman import take_reading

_LOCKED_OUT = Caution(
    19,
    "the gate has rejected one reading of a sensor after another, so the filter has lost "
    "the state or the sensor has failed. If the state can jump, give the signal more noise "
    "or the prior more variance. Or use a heavy-tailed noise in place of the gate.",
)
# A real error of the state is met again by the next reading, so rejections come in runs.
_SHORTEST_RUN = 10
_CHANCE_OF_A_RUN = 1e-12  # Were they independent.


def as_gate(gate: float | None) -> float | None:
    if gate is None:
        return None
    if not isinstance(gate, numbers.Real) or not 0 < gate < 1:
        raise ValueError(
            "gate is the chance that a good reading passes: a plain number between 0 and 1, "
            f"such as 0.999; got {gate!r}."
        )
    return float(gate)


class AbstractGatedFilter(AbstractSmoother):
    """A filter that takes in each row by its `updater`, after an optional gate.

    Subclasses give `_take` in place of `update`. Their memory is a named tuple with the
    field `rejections`, which starts as `_no_rejections`.
    """

    updater: eqx.AbstractVar[AbstractUpdate]
    gate: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        sensors = innermost(self.model.sensor).values()
        if self.gate and not any(isinstance(x, AbstractAdditive) for x in sensors):
            raise ValueError(
                "A gate needs the NIS of a Sampled or Continuous sensor. A "
                f"{type(self.model.sensor).__name__} sensor's own likelihood says what to "
                "make of a far reading, so drop gate=."
            )

    @abc.abstractmethod
    def _before_reading(self, state: State, step: Step) -> Prediction:
        """The predicted state (n,) as an update sees it, with no sensor fitted yet."""

    @abc.abstractmethod
    def _take(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        """As `update`, for readings y (m,) that have passed the gate."""

    def reading_noise(self, state: State, step: Step) -> AbstractFactor:
        """The covariance (m, m) of the Gaussian noise that the real one is worth."""
        update = for_sensor(self.updater, self.model)
        return update.noise(self._before_reading(state, step))

    def _no_rejections(self, times: Times) -> Int[Array, " m"] | None:
        """For each reading, how many times running the gate has rejected it."""
        if self.gate is None:
            return None
        return jnp.zeros(self.model.count_readings(times.input(0)), jnp.int32)

    def _beyond_gate(
        self, state: State, y: Float[Array, " m"], step: Step
    ) -> Bool[Array, " m"]:
        """Which of the readings y (m,) the gate would reject."""
        prediction = self._before_reading(state, step).with_sensor(self.model, step)
        if not isinstance(self.model.sensor, Sensors):
            return self._too_far(prediction, y)
        fits = MemberFits.of(prediction)

        def of(own: Share) -> Bool[Array, " k"]:
            none = jnp.zeros(len(own.columns), bool)
            if not isinstance(own.sensor, AbstractAdditive):
                return none
            return only_if(
                own.is_heard(step),
                lambda: self._too_far(fits.alone(own), own.sample(y, step)),
                lambda: none,
            )

        return jnp.concatenate([of(own) for own in shares_of(self.model.sensor)])

    def _too_far(
        self, prediction: Prediction, y: Float[Array, " k"]
    ) -> Bool[Array, " k"]:
        """One sensor's readings pass or fail together."""
        assert self.gate is not None
        seen = prediction.step.seen
        nis = take_reading(prediction, self.updater.noise(prediction), y).notes.nis
        assert nis is not None
        # An infinite reading is a mistake in the data, which the run goes on to report.
        return seen & _is_beyond(nis, seen, self.gate) & ~jnp.any(jnp.isinf(y))

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        if self.gate is None:
            return self._take(state, y, step)
        return self._take_without(self._beyond_gate(state, y, step), state, y, step)

    def _take_without(
        self, rejected: Bool[Array, " m"], state: State, y: Float[Array, " m"], step: Step
    ) -> State:
        """As `_take`, with gaps in place of the rejected readings (m,)."""
        assert self.gate is not None
        passed = dataclasses.replace(step, seen=step.seen & ~rejected)
        after = self._take(state, jnp.where(rejected, jnp.nan, y), passed)
        runs = jnp.where(passed.seen, 0, state.memory.rejections + rejected)
        longest = max(_SHORTEST_RUN, math.log(_CHANCE_OF_A_RUN) / math.log1p(-self.gate))
        own = Notes(rejected=rejected, cautions={_LOCKED_OUT: jnp.any(runs >= longest)})
        memory = after.memory._replace(rejections=runs)
        return State(after.mean, after.cov, memory, own.then(after.notes or Notes()))


def gated(filters: Sequence[AbstractFilter]) -> list[AbstractGatedFilter]:
    return [x for x in filters if isinstance(x, AbstractGatedFilter) and x.gate]


def update_together(
    filters: Sequence[AbstractFilter],
    members: Sequence[State],
    y: Float[Array, " m"],
    step: Step,
) -> list[State]:
    """Each filter's state after the same readings, so that likelihoods can be compared."""
    rows = [(own, y, member_step(step, j)) for j, own in enumerate(members)]
    if not gated(filters):
        return [x.update(*row) for x, row in zip(filters, rows, strict=True)]
    pairs = list(zip(gated(filters), rows, strict=True))
    votes = [x._beyond_gate(*row) for x, row in pairs]  # noqa: SLF001
    rejected = jnp.stack(votes).all(axis=0)
    return [x._take_without(rejected, *row) for x, row in pairs]  # noqa: SLF001


def has_gate(filter: AbstractFilter) -> bool:
    """Whether it has one, or holds a filter that has, as a bank may."""
    parts = jax.tree.leaves(filter, is_leaf=lambda x: isinstance(x, AbstractGatedFilter))
    return bool(gated(parts))


def _is_beyond(
    nis: Float[Array, ""], seen: Bool[Array, " k"], gate: float
) -> Bool[Array, ""]:
    from scipy.special import chdtri

    freedoms = np.arange(1, len(seen) + 1, dtype=np.int32)
    limits = chdtri(freedoms, 1 - gate).astype(nis.dtype)
    return jnp.any((freedoms == jnp.sum(seen, dtype=jnp.int32)) & (nis > limits))
