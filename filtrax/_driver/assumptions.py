"""What a right filter's residuals look like, sensor by sensor."""

import enum
from typing import NamedTuple

import jax

from .._filters.base import AbstractFilter
from .._filters.gaussian.gate import AbstractGatedFilter
from .._filters.gaussian.imm import InteractingModels
from .._model.model import Model
from .._model.sensors.additive import AbstractAdditive
from .._model.sensors.base import AbstractSensor
from .._model.sensors.clutter import Cluttered
from .._model.sensors.several import Sensors, shares_of
from ..limiters import AbstractLimiter
from ..noise import Mixture, Normal


class Tails(enum.IntEnum):
    """Of the residuals. Less can be tested of each than of the one before."""

    NORMAL = 0
    HEAVY = 1
    SPIKED = 2  # Rare and large outliers may carry most of the variance.
    UNBOUNDED = 3  # The filter states a typical size, and no variance.


class Assumption(NamedTuple):
    """About the residuals of one sensor."""

    columns: range
    tails: Tails
    quaternions: tuple[int, ...]  # Where each starts in the row.
    gate: float | None

    def within(self, part: slice) -> "Assumption":
        """With its columns counted from the start of this part of the row."""
        return self._replace(
            columns=range(
                self.columns.start - part.start, self.columns.stop - part.start
            ),
            quaternions=tuple(k - part.start for k in self.quaternions),
        )


def assumptions_of(filter: AbstractFilter, m: int) -> tuple[Assumption, ...]:
    """For a filter of m readings."""
    members = filter.filters if isinstance(filter, InteractingModels) else (filter,)
    sensors = _members(filter.model.sensor, range(m))
    own = [_of_sensor(members[0], sensor) for sensor, _ in sensors]
    shared = max(Tails(len(members) > 1), *(_of_state(x.model) for x in members))
    if members[0].is_linear_in_readings:  # Then one sensor's outliers reach all.
        shared = max(shared, *own)
    gate = members[0].gate if isinstance(members[0], AbstractGatedFilter) else None
    return tuple(
        Assumption(
            columns,
            max(tails, shared),
            tuple(columns[k] for k in getattr(_target(sensor), "quaternions", ())),
            gate,
        )
        for (sensor, columns), tails in zip(sensors, own, strict=True)
    )


def _members(
    sensor: AbstractSensor, columns: range
) -> list[tuple[AbstractSensor, range]]:
    if not isinstance(sensor, Sensors):
        return [(sensor, columns)]
    return [
        found
        for own in shares_of(sensor)
        for found in _members(own.sensor, columns[own.columns[0] : own.columns[-1] + 1])
    ]


def _target(sensor: AbstractSensor) -> AbstractSensor:
    return sensor.sensor if isinstance(sensor, Cluttered) else sensor


def _of_state(model: Model) -> Tails:
    return Tails.NORMAL if model.has_gaussian_steps else Tails.SPIKED


def _of_sensor(filter: AbstractFilter, sensor: AbstractSensor) -> Tails:
    target = _target(sensor)
    if not isinstance(target, AbstractAdditive):
        return Tails.HEAVY
    if isinstance(target.noise, Normal):
        return Tails(target.scale_takes_state or target is not sensor)
    parts = jax.tree.leaves(filter, is_leaf=lambda x: isinstance(x, AbstractLimiter))
    if any(isinstance(part, AbstractLimiter) for part in parts):
        return Tails.UNBOUNDED
    return Tails.SPIKED if isinstance(target.noise, Mixture) else Tails.HEAVY
