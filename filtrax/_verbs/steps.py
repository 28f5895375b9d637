"""`steps`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._checks.arguments import as_key
from .._checks.precision import full_precision
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.feedback import Entrant
from .._driver.monitors.base import Stepped
from .._driver.reporting import raise_on_failure, warn_of
from .._driver.setup import Data, as_data, on_device
from .._driver.step import start, step_row


def steps(
    filter: Entrant,
    ts: TimesLike,
    ys: NumbersLike = None,
    *,
    inputs: NumbersLike = None,
    key: PRNGKeyArray | None = None,
) -> Iterator[Stepped]:
    """Go through the rows of `run` one at a time, without compiling the filter.

    Its methods are called as plain Python, on arrays that hold numbers. So `print`,
    `breakpoint()` and `jax_debug_nans` work in them. This is slow, and meant for finding
    faults. A row that fails is still given, and asking for the next one raises. Nothing
    warns of changes that float32 loses.

    The arguments are those of `run`, for one path: `ys` is (T, m). Rows of `at=` are
    passed over.

    Returns:
        An iterator over the T rows, each a `Stepped`.
    """
    data = as_data(filter, ts, ys, inputs)
    if data.is_batch:
        raise ValueError(
            f"steps takes one path, of shape (T, m); got ys of shape {data.ys.shape}. "
            "Pass ys[i]."
        )
    data.filter.validate_run(data.times)
    # A generator of its own, so that bad arguments are refused before the first row.
    return _rows(data, None if key is None else as_key(key))


def _rows(data: Data, key: PRNGKeyArray | None) -> Iterator[Stepped]:
    name = type(data.filter).__name__
    times = jax.tree.map(on_device, data.times)
    entrant = full_precision(data.prepared)(times)
    # A monitor may trace the filter's methods, which would stop at their breakpoints.
    carry = full_precision(start)(entrant, times, key, monitors=())
    for index, y in enumerate(jnp.asarray(data.ys[0])):
        step = times.step(index, ~jnp.isnan(y))
        carry, stepped = full_precision(step_row)(entrant, carry, y, step, monitors=())
        warn_of(name, stepped.notes.cautions, 1)
        yield stepped
        raise_on_failure(None, name, carry.verdict.result, index, hint="")
