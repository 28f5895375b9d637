"""How the verbs take `Tracks`: batch by batch, with one report for all."""

import collections
from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks.errors import Cautions
from .._checks.tracing import concrete
from .._data.arrays import NumbersLike
from .._data.table import TrackTable
from .._data.times import TimesLike
from .._data.tracks import Tracks, opened
from .._data.whole import as_log
from .._driver.batches import batches_of
from .._driver.estimates import Estimates, Placement
from .._driver.feedback import Entrant, filter_of
from .._driver.outcome import outcome_of
from .._driver.reporting import raise_on_failed_track, raise_on_failure, warn_of
from .._driver.setup import Data, as_data
from .._model.maps import with_fields
from .._model.priors import AbstractPrior


def pooled(
    entrant: Entrant, ts: TimesLike, ys: NumbersLike, inputs: NumbersLike
) -> list[Data]:
    """Any data, as batches whose log-likelihoods add up."""
    if isinstance(ts, Tracks):
        return [batch.data for batch in batches_of(entrant, *opened(ts, ys, inputs))]
    return [as_data(entrant, as_log(ts, ys, inputs))]


def counted(cautions: Sequence[Cautions]) -> Cautions:
    """How many paths raise each, over several batches. Under `jit` that is not known."""
    counts = collections.Counter()
    for own in cautions:
        for caution, flags in own.items():
            if (known := concrete(flags)) is not None:
                counts[caution] += known.sum()
    return dict(counts)  # type: ignore[arg-type]


def drive_tracks(
    entrant: Entrant,
    table: TrackTable,
    priors: Sequence[AbstractPrior] | None,
    key: PRNGKeyArray | None,
    throw: bool,
    **options: int,
) -> Estimates:
    """As `drive`, but a failure or a warning speaks of all the tracks."""
    batches = batches_of(entrant, table, priors, needs_xla="draws" in options)
    name = type(filter_of(entrant)).__name__
    found, cautions = zip(
        *(outcome_of(x.data, key, **options) for x in batches), strict=True
    )
    numbers = tuple(batch.numbers for batch in batches)
    if throw and concrete(found[0].result) is None:
        found = tuple(raise_on_failure(x, name, x.result, x.failed_at) for x in found)
    elif throw:
        order = np.argsort(np.concatenate(numbers))
        codes = np.concatenate([x.result for x in found])[order]
        rows = np.concatenate([x.failed_at for x in found])[order]
        raise_on_failed_track(name, codes, rows, table.origin)
    warn_of(name, counted(cautions), len(table.numbers), "tracks")
    found = tuple(with_fields(x, ts=None) for x in found)
    return Estimates(found, Placement(table, numbers, np.zeros_like(table.lengths)))
