"""Have the engine run `one_path` on each path of some data."""

from typing import Any

from jaxtyping import Array, PRNGKeyArray

from .._checks.arguments import as_key
from .._engine import each_path
from .._model.maps import with_fields
from .._model.sensors.binding import is_normal
from .assumptions import assumptions_of
from .forward import RunJob, one_path, tables
from .setup import Data, check_inputs_are_used
from .sharing import sharing_covariances, usual_patterns
from .shortcut import Outcome
from .step import FilterCarry


def outcome_of(
    data: Data, key: PRNGKeyArray | None, **options: int | FilterCarry
) -> Outcome:
    """The estimate and the cautions, with nothing yet raised. `options` are a `RunJob`'s."""
    filter = data.filter
    shared, own = data.apart()
    job = RunJob(shared, None if key is None else as_key(key))._replace(
        **options, patterns=usual_patterns(data)
    )
    check_inputs_are_used(filter, data.times)
    filter.validate_run(data.times)

    def filtered(gaps: Any) -> Outcome:
        return each_path(
            one_path,
            job._replace(gaps=gaps),
            data.paths,
            own,
            by_row=tables,
            losses=_likelihood,
            what="Storing the estimates",
        )

    estimate, cautions = sharing_covariances(filtered, data)
    model = filter.model
    # The checks of `dataclasses.replace` would be a fifth of a short run.
    estimate = with_fields(
        estimate,
        ts=data.own.get("ts", data.times.ts),
        space=None if model.space.angles == () else model.space,
        names=model.names,
        _assumptions=assumptions_of(filter, data.ys.shape[-1]),
        assumes_normal=is_normal(model.sensor),
    )
    return estimate, cautions


def _likelihood(outcome: Outcome) -> Array | None:
    return outcome[0].log_likelihood
