"""`replay`."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._checks.arguments import as_key
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.estimate import Estimate
from .._driver.feedback import Entrant, Feedback, check_entrant, filter_of, first_control
from .._driver.setup import as_data, model_and_times
from .._model.model import Model
from .._model.times import Step, Times
from .run import drive, labels
from .simulate import Trajectory, as_path, simulate


class _Steered(Times):
    """A row's input is held on the way to that row, as under feedback."""

    def step(self, row: Array | int, seen: Bool[Array, " m"]) -> Step:
        step = super().step(row, seen)
        return dataclasses.replace(step, u_before=step.u)


def replay(
    model: Model,
    filter: Entrant,
    ts: TimesLike,
    *,
    key: PRNGKeyArray,
    path: int,
    inputs: NumbersLike = None,
) -> tuple[Trajectory, Estimate]:
    """One path of a study, in full, without simulating those before it.

    A failure does not raise, since that is often what one came to see.

    Args:
        model: The study's model.
        filter: One of its filters, or a `Feedback`.
        ts: Its times, (T,).
        key: Its key.
        path: The path's number, such as `study[name].worst()[0]`.
        inputs: Its inputs, (T, ...).

    Returns:
        The truth with its readings, and the filter's `Estimate`, with `mean` (T, n).
    """
    check_entrant(filter)
    feedback = filter if isinstance(filter, Feedback) else None
    truth = simulate(
        model, ts, key=key, path=path, inputs=inputs, feedback=feedback, throw=False
    )
    if feedback is not None and truth.us is not None:
        start = model_and_times(model, ts, None, entrant=feedback)[1].ts[0]
        inputs = jnp.concatenate([first_control(feedback, start)[None], truth.us[:-1]])
    data = as_data(filter_of(filter), ts, truth.ys, inputs)
    if feedback is not None:
        data = data._replace(times=_Steered(**vars(data.times)))
    estimate = drive(data, jax.random.fold_in(as_key(key), as_path(path)), throw=False)
    return truth, dataclasses.replace(estimate, ts=labels(ts, estimate.ts))
