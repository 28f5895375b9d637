"""Recorded runs, which may differ in length and in their times, as one padded batch."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.tracing import concrete
from .._data.arrays import NumbersLike, as_numbers, as_rows
from .._data.times import TimesLike, in_seconds
from .._driver.feedback import Entrant, Feedback, filter_of
from .._driver.setup import as_data
from .._driver.sources import Recorded
from .._model.times import Times
from .._verbs.simulate import Trajectory


def is_recorded(world: Any) -> bool:
    first = world[0] if isinstance(world, list | tuple) and world else world
    return isinstance(first, Trajectory)


def as_recorded(
    entrants: Sequence[Entrant],
    world: Any,
    ts: TimesLike,
    inputs: NumbersLike,
    has_cost: bool,
    must_know: bool,
) -> tuple[Times, Recorded]:
    """`must_know` refuses a run that knows none of its truth, as it has no score."""
    if has_cost or any(isinstance(x, Feedback) for x in entrants):
        raise ValueError(
            "Feedback and cost= need a model, since no filter can change what happened in "
            "recorded runs. Pass the model in place of the Trajectory."
        )
    filter = filter_of(entrants[0])
    xs, ys = (
        (world.xs, world.ys)
        if isinstance(world, Trajectory)
        else ([run.xs for run in world], [run.ys for run in world])
    )
    if isinstance(ts, list | tuple) and np.ndim(ts[0]):
        xs, ys, ts, inputs = _padded(xs, ys, ts, inputs)
    elif not isinstance(world, Trajectory):
        if len({len(y) for y in ys}) > 1:
            raise ValueError(
                "The runs differ in length, so ts must be a list with the times of each."
            )
        xs, ys = ([_columns(x, "A run") for x in runs] for runs in (xs, ys))
    data = as_data(filter, ts, ys, inputs, others=entrants)
    times = data.times
    xs = as_numbers(xs, "xs")
    # Its last axis is the state's, unless that is one number and was left out.
    is_scalar = (
        xs.shape in ((len(times),), data.ys.shape[:2]) and xs.ndim <= 1 + data.is_batch
    )
    xs = as_rows(xs, "xs", len(times), 1 if is_scalar else xs.shape[-1], times.ts.dtype)
    xs = xs.reshape(-1, *xs.shape[-2:])
    if len(xs) != len(data.ys):
        raise ValueError(
            f"xs holds {len(xs)} runs and ys {len(data.ys)}. Give both for each."
        )
    _check_numbers(xs, data.ys, must_know)
    own = dict(data.own)
    xs = jnp.asarray(xs)
    ys = data.ys
    runs = Recorded(xs, ys, own.pop("inputs", None), jnp.arange(len(xs)), own or None)
    return jax.tree.map(jnp.asarray, (times, runs))


def _check_numbers(xs: Any, ys: Any, must_know: bool) -> None:
    xs = concrete(xs)
    ys = concrete(ys)
    if any(x is not None and np.isinf(x).any() for x in (xs, ys)):
        raise ValueError("xs and ys must be finite, with NaN only for what is missing.")
    unknown = np.zeros(1, bool) if xs is None else np.isnan(xs).all(axis=(1, 2))
    if unknown.any() if must_know else unknown.all():
        raise ValueError(
            f"Run {unknown.argmax()} has NaN for all of its xs, so it cannot be scored. Leave "
            "it out. xs must be finite wherever the truth is known."
        )


def longest_times(runs: Recorded, times: Times) -> Float[Array, " T"]:
    """Those of the run that lasts for the most rows."""
    if runs.own is None:
        return times.ts
    return runs.own["ts"][jnp.argmax(jnp.sum(runs.own["dts"] > 0, axis=1))]


def _columns(rows: NumbersLike, name: str) -> Any:
    rows = as_numbers(rows, name)
    return rows[:, None] if rows.ndim == 1 else rows


def _padded(xs: Any, ys: Any, ts: Any, inputs: Any) -> tuple:
    """Past a run's end time stands still, and nothing is read or known."""
    parts = {"xs": xs, "ys": ys, **({} if inputs is None else {"inputs": inputs})}
    for name, runs in parts.items():
        if [len(run) for run in runs] != [len(t) for t in ts]:
            raise ValueError(
                f"Each run needs a row of {name} for each of its times. ts has lengths "
                f"{[len(t) for t in ts]}, and {name} {[len(run) for run in runs]}."
            )
    longest = max(map(len, ts))

    def pad(runs: list[Any], **how: Any) -> Any:
        arrays = np if all(concrete(x) is not None for x in runs) else jnp
        return arrays.stack(
            [
                arrays.pad(x, [(0, longest - len(x))] + [(0, 0)] * (x.ndim - 1), **how)
                for x in runs
            ]
        )

    xs, ys = (
        pad([1.0 * _columns(x, k) for x in parts[k]], constant_values=np.nan)
        for k in ("xs", "ys")
    )
    inputs = (
        None
        if inputs is None
        else pad([as_numbers(u, "inputs") for u in inputs], mode="edge")
    )
    return xs, ys, pad([in_seconds(t) for t in ts], mode="edge"), inputs
