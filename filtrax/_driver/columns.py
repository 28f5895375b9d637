"""Which columns of a row belong to which sensor, and merged streams put under them."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._checks.precision import cast
from .._engine import from_shapes
from .._model.model import Model
from .._model.sensors.several import Sensors
from .._model.times import Times, one_row


class Columns(NamedTuple):
    readings: int  # m.
    named: dict[str, slice]  # Of the members of `Sensors`, in order.
    increments: tuple[str, ...]  # The members that read increments.


def columns_of(model: Model, times: Times) -> Columns:
    count, edges = from_shapes(_edges, (model, one_row(times)))
    named = {name: slice(start, stop) for name, start, stop in edges}
    increments = tuple(x for x in named if model.sensor[x].reads_increments)  # type: ignore[index]
    return Columns(count, named, increments)


def _edges(both: tuple[Model, Times]) -> tuple[int, tuple[tuple[str, int, int], ...]]:
    model, times = both
    model = cast(model, times.ts.dtype)
    count = model.count_readings(times.input(0))
    if not isinstance(model.sensor, Sensors):
        return count, ()
    named = model.sensor.columns(model.prior.mean, model._first_input(times.input(0)))  # noqa: SLF001
    return count, tuple((name, at.start, at.stop) for name, at in named.items())


def order_of(streams: dict[str, slice], columns: Columns) -> Int[np.ndarray, " m"] | None:
    """Streams that have the names of the sensors go by name, and any others in order."""
    shared = [name for name in streams if name in columns.named]
    if set(streams) != set(columns.named):
        if moved := [name for name in shared if streams[name] != columns.named[name]]:
            raise ValueError(
                f"The stream {moved[0]!r} is not in the columns of the sensor of that name. "
                f"Merge one stream for each of {list(columns.named)}; got {list(streams)}."
            )
        return None
    for name, at in columns.named.items():
        given = streams[name].stop - streams[name].start
        if given != at.stop - at.start:
            raise ValueError(
                f"The sensor {name!r} has {at.stop - at.start} readings, and its stream "
                f"{given}."
            )
    every = np.arange(columns.readings)
    return np.concatenate([every[streams[name]] for name in columns.named])


def check_labels(labels: Sequence[Hashable], columns: Columns) -> None:
    """Readings go by position, so refuse one that has the name of another sensor."""
    for column, label in enumerate(labels):
        at = columns.named.get(label) if isinstance(label, str) else None
        if at is not None and not at.start <= column < at.stop:
            raise ValueError(
                f"The reading {label!r} is not in the columns of the sensor of that name. "
                f"Give the readings in the order {list(columns.named)}; got {list(labels)}."
            )


def check_whole_steps(
    looked: Bool[np.ndarray, "*B T m"], model: Model, columns: Columns
) -> None:
    """Refuse a row that falls inside the step of an increment."""
    is_increment = np.full(looked.shape[-1], model.sensor.reads_increments)
    for name in columns.increments:
        is_increment[columns.named[name]] = True
    if not is_increment.any():
        return
    has_begun = np.logical_or.accumulate(looked, axis=-2)
    is_cut = (has_begun & ~looked)[..., :-1, :] & looked[..., 1:, :] & is_increment
    if is_cut.any():
        *_, row, column = np.argwhere(is_cut)[0]
        raise ValueError(
            "A Continuous sensor's increment covers the step from the row before, but "
            f"another stream puts row {row} inside a step of reading {column}. Put the "
            "streams and the inputs on one clock, with NaN for what is missing. Or divide "
            "each increment by its own step, and use a Sampled sensor."
        )
