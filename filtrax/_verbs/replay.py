"""`replay`."""

import dataclasses

import jax
from jaxtyping import PRNGKeyArray

from .._checks.arguments import as_key
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.estimate import Estimate
from .._driver.feedback import Entrant, Feedback, check_entrant
from .._driver.setup import as_data
from .._model.model import Model
from .._model.worlds import Worlds
from .run import drive, labels
from .simulate import Trajectory, as_path, simulate


def replay(
    model: Model | Worlds,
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
    data = as_data(filter, ts, truth.ys, inputs if feedback is None else truth.us)
    estimate = drive(data, jax.random.fold_in(as_key(key), as_path(path)), throw=False)
    return truth, dataclasses.replace(estimate, ts=labels(ts, estimate.ts))
