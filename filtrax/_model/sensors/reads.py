"""Give a sensor's functions only the states that it names in `reads=`."""

from collections.abc import Sequence
from typing import TypeVar

from ..._checks.arguments import takes
from ..maps import Map, Selected, with_fields
from ..names import places_of
from .likelihood import AbstractMissing

_S = TypeVar("_S", bound=AbstractMissing)


def given(function: Map) -> Map:
    """The function as the user wrote it."""
    return function.function if isinstance(function, Selected) else function


def selecting(sensor: _S, names: Sequence[str] | None, label: str) -> _S:
    """The sensor on a state with these names. It is itself if nothing has to change."""
    if sensor.reads is None:
        return sensor
    entries = places_of(sensor.reads, names, f"reads= of {label}")
    size = len(names or ())
    functions = _functions_of_state(sensor)
    if all(
        isinstance(x, Selected) and (x.entries, x.size) == (entries, size)
        for x in functions.values()
    ):
        return sensor
    changes = {k: Selected(given(x), entries, size) for k, x in functions.items()}
    return with_fields(sensor, **changes)


def _functions_of_state(sensor: AbstractMissing) -> dict[str, Map]:
    fields = vars(sensor)
    found = {k: fields[k] for k in ("function", "log_prob", "sample") if k in fields}
    if callable(sensor.detection):
        found["detection"] = sensor.detection
    if fields.get("scale") is not None and not takes(fields["scale"], 2):
        found["scale"] = fields["scale"]
    return found
