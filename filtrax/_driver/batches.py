"""Tracks of any lengths, as a few batches that the engine can run.

The kernel takes the paths of a batch side by side, so they must have one length. One
batch for all would work on mostly padding, and one for each track would spend its time in
Python. So tracks of like length go together. Past a track's end time stands still and no
sensor is asked, which changes nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from .._checks.tracing import concrete
from .._data.table import TrackTable
from .._data.times import as_instants
from .._data.whole import Log
from .._engine import runs_directly
from .._model.maps import stack_lengths, with_fields
from .._model.model import Model, resized
from .._model.priors import AbstractPrior, Gaussian
from .feedback import Entrant, check_entrant, filter_of
from .setup import Data, as_data
from .starts import Start

_CALL = 8000  # Rows, which take a small filter as long as one more call does.
_JITTER = (
    1e-11  # Of a step. Rounding leaves this much in times that are meant to be even.
)


class Batch(NamedTuple):
    numbers: Int[np.ndarray, " B"]  # Of its tracks.
    data: Data


def batches_of(
    entrant: Entrant,
    table: TrackTable,
    priors: Sequence[AbstractPrior] | None,
    needs_xla: bool = False,
) -> list[Batch]:
    """All have one structure, and so share their code."""
    check_entrant(entrant)
    model = filter_of(entrant).model
    lengths = table.lengths
    if np.ptp(lengths) and (stack_lengths(model.signal) or stack_lengths(model.sensor)):
        raise ValueError(
            "A stack has one entry for each row, and the tracks differ in length. Write "
            "that part as a function of t, or of the inputs."
        )
    stacked = None if priors is None else _stacked(model, table, priors)
    instants = as_instants(table.labels)
    # XLA compiles for each shape, which is worth far more padding.
    is_direct = runs_directly() and not needs_xla
    waste = _CALL if is_direct else max(_CALL, lengths.sum() // 2)
    batches = []
    for numbers in _groups(lengths, waste):
        data = _padded(entrant, table, instants, numbers)
        prior = jax.tree.map(lambda x, numbers=numbers: x[numbers], stacked)
        start = Start(numbers.astype(np.uint32), prior)
        batches.append(Batch(numbers, data._replace(start=start)))
    return _with_periods(batches, lengths)


def _groups(lengths: np.ndarray, waste: int) -> list[np.ndarray]:
    """The tracks' numbers, longest first, cut wherever the padding would exceed `waste`."""
    left = np.argsort(-lengths, kind="stable")
    groups = []
    while len(left):
        padding = np.cumsum(lengths[left[0]] - lengths[left])
        count = np.searchsorted(padding, waste, side="right")
        groups.append(left[:count])
        left = left[count:]
    return groups


def _padded(
    entrant: Entrant, table: TrackTable, instants: np.ndarray, numbers: np.ndarray
) -> Data:
    lengths = table.lengths[numbers, None]
    # Square inputs (B, T) would be taken for one table that all tracks share.
    is_square = table.inputs is not None and lengths.max() == len(numbers)
    steps = np.arange(lengths.max() + is_square)
    rows = table.edges[numbers, None] + np.minimum(steps, lengths - 1)
    ys = table.ys.take(rows, axis=0).astype(
        np.result_type(table.ys, np.float32), copy=False
    )
    looked = (
        np.ones(ys.shape, bool) if table.looked is None else table.looked.take(rows, 0)
    )
    for path, (length,) in enumerate(lengths):
        ys[path, length:] = np.nan
        looked[path, length:] = False
    inputs = None if table.inputs is None else table.inputs.take(rows, axis=0)
    log = Log(
        instants.take(rows), ys, inputs, looked, None, table.streams, table.readings
    )
    try:
        data = as_data(entrant, log)
    except ValueError:
        _blame(entrant, table, numbers)
        raise
    if data.filter.model.sensor.reads_increments:
        repeats = (data.own["dts"] == 0) & (steps < lengths) & (steps > 0)
        _blame(entrant, table, numbers[repeats.any(axis=1)])
    # Even a batch with no padding says who looked, or it would need code of its own.
    looked = data.own.get("looked", looked)
    times = with_fields(data.times, looked=looked[0])
    return data._replace(times=times, own=data.own | {"looked": looked})


def _blame(entrant: Entrant, table: TrackTable, numbers: np.ndarray) -> None:
    """Raise what the first of these tracks would raise alone, under its id."""
    for number in np.sort(numbers):
        try:
            as_data(entrant, table.log(number))
        except ValueError as error:
            raise ValueError(f"Track {list(table.numbers)[number]!r}: {error}") from None


def _with_periods(batches: list[Batch], lengths: np.ndarray) -> list[Batch]:
    """Each track's mean step leaves out its padding. Even steps are discretised once."""
    steps = (data.own["dts"][:, 1:] for _, data in batches)
    usual = float(max(own.max(initial=0) for own in steps))
    is_regular = usual > 0 and all(
        np.count_nonzero(data.own["dts"] >= (1 - _JITTER) * usual)
        == np.sum(lengths[numbers] - 1)
        for numbers, data in batches
    )
    found = []
    for numbers, data in batches:
        dts = data.own["dts"]
        own = dict(data.own)
        if not is_regular:
            spans = dts.sum(axis=1, dtype=float)
            means = spans / np.maximum(lengths[numbers] - 1, 1)
            own["period"] = np.where(spans > 0, means, 1).astype(dts.dtype)
        period = np.asarray(usual or 1, dts.dtype)
        times = with_fields(data.times, period=period, regular=is_regular)
        found.append(Batch(numbers, data._replace(times=times, own=own)))
    return found


def _stacked(
    model: Model, table: TrackTable, priors: Sequence[AbstractPrior]
) -> AbstractPrior:
    """One prior, whose arrays have a first axis for the tracks."""
    fitted = []
    forms = []
    for id, prior in zip(table.numbers, priors, strict=True):
        name = f"The prior of track {id!r}"
        if not isinstance(prior, Gaussian):
            model.check_flat(name, "a Gaussian")
        if len(prior.mean) != model.size:
            raise ValueError(
                f"{name} has {len(prior.mean)} states, and the model {model.size}."
            )
        if prior.diffuse is not None and model.prior.diffuse is None:
            raise ValueError(
                f"{name} has an infinite variance. Give the model's own prior one too, so "
                "that the filter is built for it."
            )
        fitted.append(resized(prior, model.dimension))
        leaves, structure = jax.tree.flatten(fitted[-1])
        forms.append((structure, [x.shape for x in leaves]))
        if forms[-1] != forms[0]:
            raise ValueError(
                f"{name} is not like that of the first. All must be of one class and shape, "
                "with any infinite variances in the same places."
            )

    def stack(*leaves: jax.Array) -> np.ndarray | jax.Array:
        is_known = all(concrete(x) is not None for x in leaves)
        return (np if is_known else jax.numpy).stack(leaves)

    return jax.tree.map(stack, *fitted)
