"""What every verb does first: check its arguments and bring them to one precision."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._checks.arguments import check_type, reshaped
from .._checks.errors import warn
from .._checks.host import to_device
from .._checks.precision import cast
from .._checks.tracing import concrete
from .._data.arrays import NumbersLike, as_inputs, as_numbers, as_rows
from .._data.labels import aligned
from .._data.times import TimesLike, as_times, dtype_for
from .._data.whole import Log, as_log
from .._engine import from_shapes
from .._filters.base import AbstractFilter
from .._filters.gaussian.base import AbstractGaussianFilter
from .._model.discretisation import periods_in, prepare
from .._model.maps import stack_lengths
from .._model.model import Model
from .._model.sensors.several import Sensors
from .._model.times import ForecastTimes, Times, one_row
from .columns import check_labels, check_whole_steps, columns_of, order_of
from .feedback import (
    Entrant,
    Feedback,
    LoopTimes,
    as_applied,
    as_seen_by,
    check_entrant,
    filter_of,
    first_control,
    first_time,
)
from .starts import Start, with_prior


def check_filter(filter: Any, name: str = "filter") -> None:
    if isinstance(filter, Feedback):
        raise TypeError(
            "A Feedback cannot steer readings that were already taken. fx.run and "
            "fx.smooth can filter its log again. Here, pass its .filter with inputs=, and "
            "note that a sensor then sees its own row's input, and not the one before."
        )
    check_type(filter, AbstractFilter, name, "a filter such as fx.Kalman(model)")


def model_and_times(
    model: Model,
    ts: TimesLike,
    inputs: NumbersLike,
    *data: Any,
    entrant: Entrant | None = None,
    others: PyTree = None,
) -> tuple[Model, Times]:
    """The `entrant` supplies the inputs, if it is a `Feedback`.

    `others` holds any more filters or models that will be stepped over these times.
    """
    check_type(model, Model, "model", "an fx.Model")
    dtype = dtype_for(model, ts, *data)
    (inputs,) = aligned(ts, inputs=inputs)
    periods = periods_in((model, entrant, others))
    times = as_times(ts, inputs, dtype, model.sensor.reads_increments, periods=periods)
    model = cast(model, dtype)
    check_clock(model, as_seen_by(entrant, times))
    return model, jax.tree.map(on_device, times)


def on_device(x: Any) -> Array:
    return x if isinstance(x, jax.Array) else to_device(x)


def count_readings(model: Model, times: Times) -> int:
    return from_shapes(_count_readings, (model, one_row(times)))


def _count_readings(both: tuple[Model, Times]) -> int:
    model, times = both
    return cast(model, times.ts.dtype).count_readings(times.input(0))


def check_reads(model: Model, filter: AbstractFilter, times: Times, name: str) -> None:
    """Refuse a filter that cannot read the model's data."""
    made, expected = (
        f"{count_readings(m, times)} {'Continuous' if m.sensor.reads_increments else 'Sampled'}"
        for m in (model, filter.model)
    )
    if made != expected:
        raise ValueError(
            f"The model has {made} readings, but {name} was designed for {expected} "
            "readings. Give both the same sizes and kind of sensor."
        )


def check_inputs_are_used(filter: AbstractFilter, times: Times) -> None:
    if times.inputs is not None and isinstance(filter, AbstractGaussianFilter):
        if not any(map(callable, jax.tree.leaves(filter.model, is_leaf=callable))):
            warn("inputs are ignored, as the model is all matrices. Use fx.Linear(A, B).")


def can_miss(entrant: Entrant) -> bool:
    """Whether it may matter if a gap is a miss, or a sensor that was not asked."""
    parts = jax.tree.leaves(entrant, is_leaf=lambda node: isinstance(node, Model))
    return any(isinstance(part, Model) and part.leaves_gaps for part in parts)


def check_clock(model: Model, times: Times) -> None:
    """Steps are exact, but the time that a model's functions see is rounded."""
    ts = concrete(times.ts)
    period = concrete(times.period)
    if ts is None or period is None or ts.size < 2:
        return
    if np.spacing(max(-ts.min(), ts.max())) < period / 8:
        return
    if uses_time(model, times):
        warn_of_rounded_time(np.abs(ts).max())


def warn_of_rounded_time(t: np.floating) -> None:
    warn(
        f"The model depends on t, which {t.dtype} rounds to steps of {np.spacing(t):g} "
        "at this size. Subtract the first time from ts, or use float64."
    )


def uses_time(model: Model, times: Times) -> bool:
    return from_shapes(_uses_time, (model, one_row(times)))


def _uses_time(both: tuple[Model, Times]) -> bool:
    model, times = both
    stacked = stack_lengths(model.signal) or stack_lengths(model.sensor)
    return not stacked and cast(model, times.ts.dtype).uses_time(times.input(0))


class Data(NamedTuple):
    """A filter and its readings, ready to compile. One path is held as a batch of one."""

    filter: AbstractFilter
    times: Times  # Of the first path.
    ys: Float[Array, "B T m"]
    own: dict[str, Any]  # The fields of `times` that differ between paths, (B, T, ...).
    is_batch: bool
    policy: Callable | None = None  # If it is to choose the inputs again.
    start: Start | None = None  # If the paths are some of many tracks.

    @property
    def entrant(self) -> Entrant:
        return self.filter if self.policy is None else Feedback(self.filter, self.policy)

    def apart(self) -> tuple["Data", tuple]:
        """What all paths share, and what each has to itself."""
        return self._replace(ys=None, own={}, start=None), (self.ys, self.own, self.start)

    def of_path(self, own: tuple) -> "Data":
        """From the two parts: `ys` is then (T, m), and `times` are the path's own."""
        ys, fields, start = own
        filter = self.filter
        if start is not None and start.prior is not None:
            filter = with_prior(filter, filter.model, start.prior)
        times = dataclasses.replace(self.times, **fields)
        return self._replace(filter=filter, times=times, ys=ys, own=fields, start=start)

    def prepared(self, times: Times) -> Entrant:
        is_shared = "dts" not in self.own or times.regular
        known = is_shared and not isinstance(times, ForecastTimes)
        return prepare(cast(self.entrant, self.ys.dtype), times, known)

    @property
    def paths(self) -> int | None:
        return len(self.ys) if self.is_batch else None


def as_data(
    entrant: Entrant,
    ts: TimesLike,
    ys: NumbersLike = None,
    inputs: NumbersLike = None,
    others: PyTree = None,
) -> Data:
    """`ts` may be data in one piece, whose rows of `at=` are then left out.

    The `inputs` of a `Feedback` are those that were chosen after each row. `others` holds
    any more filters that will be run on these data.
    """
    check_entrant(entrant)
    log = as_log(ts, ys, inputs).without_forecasts()
    ts = log.ts
    filter = filter_of(entrant)
    model = filter.model
    ys, inputs = aligned(ts, ys=log.ys, inputs=log.inputs)
    ys = as_numbers(ys, "ys")
    own = {}
    dtype = dtype_for(model, ts, ys)
    inputs = as_inputs(inputs, dtype)
    periods = periods_in((filter, others))
    times = as_times(ts, None, dtype, model.sensor.reads_increments, True, periods)
    if times.ts.ndim == 2:
        ys = ys[..., None] if ys.shape == times.ts.shape else ys
        if ys.shape[:-1] != times.ts.shape:
            raise ValueError(
                f"ts of shape {times.ts.shape} gives each path times of its own, so ys must "
                f"have shape {(*times.ts.shape, 'm')}; got {ys.shape}. For one path, ravel ts."
            )
        names = ("ts", "dts", "long", "ticks")
        own = {k: x for k in names if (x := getattr(times, k)) is not None}
    if inputs is not None:
        apart = ys.ndim == 3 and inputs.shape[:2] == ys.shape[:2]
        if apart and (inputs.ndim > 2 or len(inputs) != ys.shape[1]):
            own["inputs"] = inputs
        elif inputs.shape[:1] != times.ts.shape[-1:]:
            raise ValueError(
                f"inputs must have one row per time, so shape ({times.ts.shape[-1]}, ...); "
                f"got {inputs.shape}."
            )
    if own or inputs is not None:
        times = dataclasses.replace(
            times, **{"inputs": inputs} | {k: x[0] for k, x in own.items()}
        )
    policy = None
    if isinstance(entrant, Feedback) and inputs is None:
        policy = entrant.policy
        times = as_seen_by(cast(entrant, dtype), times)
    if log.labels and isinstance(model.sensor, Sensors):
        check_labels(log.labels, columns_of(model, times))
    if log.looked is not None:
        ys, looked = _under_sensors(ys, log, model, times)
        if not looked.all():
            own |= {"looked": looked} if looked.ndim == 3 else {}
            first = looked[0] if looked.ndim == 3 else looked
            times = dataclasses.replace(times, looked=first)
    ys = as_rows(ys, "ys", len(times), count_readings(model, times), dtype)
    check_clock(model, times)
    batch = ys if ys.ndim == 3 else reshaped(ys, (1, *ys.shape))
    data = Data(filter, times, batch, own, ys.ndim == 3, policy)  # type: ignore[arg-type]
    if isinstance(entrant, Feedback) and inputs is not None:
        return as_loop_log(data, first_input(entrant, times))
    return data


def _under_sensors(
    ys: Float[Array, "*B T m"], log: Log, model: Model, times: Times
) -> tuple[Float[Array, "*B T m"], Bool[np.ndarray, "*B T m"]]:
    """The readings, and which were asked for, in the order of the model's columns."""
    looked = log.looked
    assert looked is not None
    columns = columns_of(model, times)
    order = None if log.streams is None else order_of(log.streams, columns)
    if order is not None:
        ys = ys[..., order]
        looked = looked[..., order]
    if looked.shape[-1] == columns.readings:
        check_whole_steps(looked, model, columns)
    return ys, looked


def first_input(feedback: Feedback, times: Times) -> Array:
    """What the policy makes of the prior. It must be like the inputs of the `times`."""
    assert times.inputs is not None
    first = first_control(cast(feedback, times.ts.dtype), first_time(times.ts))
    shape = times.inputs.shape[1:]
    if first.size != math.prod(shape):
        raise ValueError(
            f"The policy gives an input of shape {first.shape}, but a row of the recorded "
            f"inputs has shape {shape}. Pass the us of the loop's log."
        )
    return reshaped(first, shape)


def as_loop_log(data: Data, first: Array) -> Data:
    """The inputs were each chosen after their row, and `first` before the first row."""
    own = dict(data.own)
    if "inputs" in own:
        own["inputs"] = as_applied(first, own["inputs"], 1)
        applied = own["inputs"][0]
    else:
        assert data.times.inputs is not None
        applied = as_applied(first, data.times.inputs, 0)
    return data._replace(times=LoopTimes.of(data.times, applied), own=own)
