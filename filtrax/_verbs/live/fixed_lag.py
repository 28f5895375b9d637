"""Smoothing the last rows of a live filter, from the state that it had at the first of them."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from ..._checks.capabilities import Feature, filters_for
from ..._checks.host import to_device
from ..._data.ticks import ticks_between
from ..._driver.setup import as_data
from ..._filters.base import AbstractFilter, AbstractSmoother, State
from ..run import drive
from .belief import starting_from
from .states import AnyState
from .stepper import Stepper, carry_of


def check_can_smooth(filter: AbstractFilter) -> None:
    if not isinstance(filter, AbstractSmoother):
        raise TypeError(
            f"smoothed cannot go back through a {type(filter).__name__}. Use "
            f"{filters_for(Feature.SMOOTH)}."
        )


def smoothed_from(
    stepper: Stepper,
    state: AnyState,
    seconds: Float[np.ndarray, " T+1"],
    ys: Float[np.ndarray, "T m"],
    looked: Bool[np.ndarray, "T m"],
    inputs: np.ndarray | None,
) -> State:
    """The state at row 0 of these, whose reading it has taken already, given all T.

    The `seconds` begin with the filter's very first time, from which periods are counted.
    """
    filter = stepper.filter
    if np.ndim(state.cov) == 2 and np.isfinite(state.cov).all():  # type: ignore[arg-type]
        # A smoother that solves for the whole path at once starts from the model's prior.
        filter = starting_from(filter, state.mean, state.cov)  # type: ignore[arg-type]
    data = as_data(filter, seconds[1:], ys, inputs)
    ticks = data.times.ticks
    if ticks is not None:
        before = np.append(seconds[1], seconds[1:-1])
        counted = ticks_between(np, seconds[:1], before, seconds[1:], data.times.periods)
        ticks = counted.astype(ticks.dtype)
    looked = looked & (np.arange(len(looked)) > 0)[:, None]
    times = dataclasses.replace(data.times, looked=looked, ticks=ticks)
    first = carry_of(stepper, state)
    found = drive(data._replace(times=times), stepper.key, True, smooth=True, first=first)
    cov = found.variances if found.cov is None else found.cov
    rows = (None if x is None else to_device(np.asarray(x)[0]) for x in (found.mean, cov))
    return State(*rows)  # type: ignore[arg-type]
