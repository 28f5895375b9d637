"""Fit a sensor, and every sensor inside it, to a model's state."""

import contextlib
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.blocks import in_turn
from ...noise import Normal
from ..maps import with_fields
from ..shapes import FunctionError
from ..times import Step
from .additive import AbstractAdditive
from .base import AbstractSensor, Reading, Vector
from .clutter import Cluttered
from .likelihood import AbstractMissing
from .reads import selecting
from .several import Sensors, from_shares, shares_of

_Change = Callable[[AbstractSensor, str], AbstractSensor]


def with_each(
    sensor: AbstractSensor, change: _Change, label: str = "the sensor"
) -> AbstractSensor:
    """Apply `change(sensor, label)` to each innermost sensor. If none changes, nothing does."""
    if isinstance(sensor, Cluttered):
        inner = with_each(sensor.sensor, change, label)
        return sensor if inner is sensor.sensor else with_fields(sensor, sensor=inner)
    if not isinstance(sensor, Sensors):
        return change(sensor, label)
    members = {
        name: with_each(member, change, f"the sensor {name!r}")
        for name, member in sensor.members.items()
    }
    if all(members[name] is member for name, member in sensor.members.items()):
        return sensor
    return with_fields(sensor, members=members)


def reading_from(sensor: AbstractSensor, names: Sequence[str] | None) -> AbstractSensor:
    """With every `reads=` looked up among the names of the states."""

    def one(own: AbstractSensor, label: str) -> AbstractSensor:
        return selecting(own, names, label) if isinstance(own, AbstractMissing) else own

    return with_each(sensor, one)


def counted(sensor: AbstractSensor, x: Vector, u: Array | None) -> AbstractSensor:
    """With the columns of all `Sensors` known, but for members that wait for inputs."""
    if isinstance(sensor, Cluttered):
        inner = counted(sensor.sensor, x, u)
        return sensor if inner is sensor.sensor else with_fields(sensor, sensor=inner)
    if not isinstance(sensor, Sensors):
        return sensor
    shares = []
    for own in shares_of(sensor):
        own = own._replace(sensor=counted(own.sensor, x, u))
        with contextlib.suppress(FunctionError):
            own = own._replace(columns=range(from_shares([own]).count_readings(x, u)))
        shares.append(own)
    return from_shares(shares)


def without_clutter(sensor: AbstractSensor) -> AbstractSensor:
    """The sensor of the target's own readings. It is itself if there are no false alarms."""
    if isinstance(sensor, Cluttered):
        return sensor.sensor
    if not isinstance(sensor, Sensors):
        return sensor
    shares = shares_of(sensor)
    clean = [without_clutter(own.sensor) for own in shares]
    if all(x is own.sensor for x, own in zip(clean, shares, strict=True)):
        return sensor
    sizes = [_true_size(own.sensor, len(own.columns)) for own in shares]
    triples = zip(shares, clean, in_turn(sizes), strict=True)
    return from_shares([own._replace(sensor=x, columns=at) for own, x, at in triples])


def _true_size(sensor: AbstractSensor, m: int) -> int:
    if isinstance(sensor, Sensors):
        return sum(_true_size(own.sensor, len(own.columns)) for own in shares_of(sensor))
    return max(1, m // sensor.slots) if isinstance(sensor, Cluttered) else m


def seen_of_target(sensor: AbstractSensor, x: Vector, y: Reading, step: Step) -> Array:
    """Which of the readings of `without_clutter(sensor)` the row y may hold."""
    if isinstance(sensor, Cluttered):
        return sensor.candidates_in(x, y, step).step.seen
    if not isinstance(sensor, Sensors):
        return step.seen
    return jnp.concatenate(
        [seen_of_target(z.sensor, x, z.of(y), z.step(step)) for z in shares_of(sensor)]
    )


def innermost(sensor: AbstractSensor) -> dict[str, AbstractSensor]:
    """Each member of `Sensors` by its name, or else the sensor itself with an empty one."""
    if not isinstance(sensor, Sensors):
        return {"": sensor}
    return {
        f"{own.name}.{name}".rstrip("."): inner
        for own in shares_of(sensor)
        for name, inner in innermost(own.sensor).items()
    }


def is_normal(sensor: AbstractSensor) -> bool:
    """Whether it has residuals, and the noise on all of those is normal."""
    noises = [
        x.noise for x in innermost(sensor).values() if isinstance(x, AbstractAdditive)
    ]
    return bool(noises) and all(isinstance(noise, Normal) for noise in noises)
