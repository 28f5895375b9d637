"""Check that entrants fit the world that they are scored in: a model, or recorded runs."""

from collections.abc import Sequence

import numpy as np

from .._checks.errors import warn
from .._checks.tracing import concrete
from .._driver.feedback import Entrant, as_seen_by, filter_of
from .._driver.setup import check_reads, count_readings
from .._driver.sources import Recorded
from .._model.model import Model
from .._model.sensors.additive import AbstractAdditive
from .._model.times import Times
from .._verbs.simulate import Trajectory
from .scoring import Error, Yardstick

Runs = Trajectory | Sequence[Trajectory]


def admit(
    world: Model | Recorded,
    entrant: Entrant,
    error: Error | None,
    times: Times,
    name: str,
) -> Yardstick:
    """How the entrant's error is measured. One that does not fit is refused."""
    filter = filter_of(entrant)
    times = as_seen_by(entrant, times)
    if isinstance(world, Recorded):
        size = world.xs.shape[-1]
        space = filter.model.space
        if (m := count_readings(filter.model, times)) != world.ys.shape[-1]:
            raise ValueError(
                f"The runs have {world.ys.shape[-1]} readings in a row, but {name} was "
                f"designed for {m}. Give every filter a sensor of that size."
            )
    else:
        size = world.size
        space = world.space if error is None else filter.model.space
        check_reads(world, filter, times, name)
        _warn_of_wild_noise(world, entrant, name)
    yardstick = Yardstick(space, error)
    yardstick.size(size, filter.model, name)
    filter.validate_run(times)
    return yardstick.judged(size, filter.model)


def _warn_of_wild_noise(model: Model, entrant: Entrant, name: str) -> None:
    sensor = model.sensor
    if filter_of(entrant).is_linear_in_readings and isinstance(sensor, AbstractAdditive):
        variance = concrete(sensor.noise.variance)
        if variance is not None and np.isinf(variance).any():
            warn(
                f"{name} is linear in readings whose noise has no finite variance. Its true "
                "MSE is infinite, whatever the paths show. Use AssumedDensity, or a limiter."
            )
