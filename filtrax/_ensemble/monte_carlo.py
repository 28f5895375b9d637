"""`monte_carlo`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key
from .._checks.errors import warn
from .._checks.precision import cast
from .._checks.tracing import concrete
from .._engine import sum_over_paths
from .._filters.base import AbstractFilter
from .._model.additive import AbstractAdditive
from .._model.model import Model
from .._model.times import Times
from .._running.reporting import warn_of
from .._running.setup import check_filter, count_readings, model_and_times
from .study import Study
from .tally import Job, summarise, tally


def monte_carlo(
    model: Model,
    filters: Mapping[str, AbstractFilter] | Sequence[AbstractFilter] | AbstractFilter,
    ts: Any,
    *,
    paths: int,
    key: PRNGKeyArray,
    inputs: Any = None,
    save_every: int = 1,
    bounds: Mapping[str, Any] | None = None,
    reference: Any = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
) -> Study:
    """Compare filters on the same simulated paths, in memory that does not grow with them.

    Args:
        model: Makes the data. Each filter keeps the model it was designed for.
        filters: By name. A filter alone, or in a list, is named after its class.
        ts: The times, (T,).
        paths: How many.
        key: Fixes the study, whatever the block size, `save_every` or the devices.
        inputs: Known inputs, (T, ...).
        save_every: Keep the curves at `ts[::save_every]`. Time averages use every row.
        bounds: Curves to show beside the filters, by name: (T,), (T, n) or (T, n, n).
        reference: The name of a filter or a bound, or a bound itself. The table and the
            plot then show each filter's excess over it.
        block_size: How many paths XLA moves together. By default it suits the backend.
        mesh: The devices to spread the paths over. By default, all.

    Returns:
        A `Study`, in which `study[name].mse` has shape (saved times, n).
    """
    named = _by_name(filters)
    paths, every = as_count(paths, "paths"), as_count(save_every, "save_every")
    model, times = model_and_times(model, ts, inputs)
    bounds = dict(bounds or {})
    if reference is not None and not isinstance(reference, str):
        bounds["bound"], reference = reference, "bound"
    curves = _check_bounds(bounds, tuple(named), reference, len(times), model.dimension)
    entrants = cast(tuple(named.values()), times.ts.dtype)
    for name, filter in zip(named, entrants, strict=True):
        check_entrant(model, filter, times, name)

    size = None if block_size is None else as_count(block_size, "block_size")
    job = Job(model, entrants, times, as_key(key))
    sums = sum_over_paths(tally, job, paths, block=size, mesh=mesh, label="monte_carlo")
    performances, gaps, mean_gaps = summarise(
        sums, np.asarray(paths, times.ts.dtype), every
    )
    for name, performance, cautions in zip(
        named, performances, sums.cautions, strict=True
    ):
        warn_of(name, cautions, paths)
        if diverged := concrete(performance.diverged):
            warn(
                f"{name} diverged or failed on {int(diverged):,} of {paths:,} paths, so "
                "its MSE is infinite. To see why, run it on simulate's paths for this key."
            )
    return Study(
        ts=times.ts[::every],
        paths=paths,
        reference=reference,
        names=tuple(named),
        bound_names=tuple(curves),
        _performances=performances,
        _gap_stderr=gaps,
        _mean_gap_stderr=mean_gaps,
        _bounds=tuple((curve[::every], jnp.mean(curve)) for curve in curves.values()),
    )


def _by_name(filters: Any) -> dict[str, AbstractFilter]:
    if not isinstance(filters, Mapping):
        items = filters if isinstance(filters, Sequence) else [filters]
        filters = {type(filter).__name__: filter for filter in items}
        if len(filters) < len(items):
            raise ValueError("Two filters are of one class. Name them in a dictionary.")
    if not filters:
        raise ValueError('filters is empty. Pass {"name": filter, ...}.')
    for name, filter in filters.items():
        check_filter(filter, f"filters[{name!r}]")
    return {str(name): filter for name, filter in filters.items()}


def check_entrant(model: Model, filter: AbstractFilter, times: Times, name: str) -> None:
    """Refuse a filter that cannot read the model's data."""
    made, expected = (
        (
            m.size,
            count_readings(m, times),
            "Continuous" if m.sensor.reads_increments else "Sampled",
        )
        for m in (model, filter.model)
    )
    if made != expected:
        describe = "{} states and {} {} readings".format
        raise ValueError(
            f"The model has {describe(*made)}, but {name} was designed for "
            f"{describe(*expected)}. Give both the same sizes and kind of sensor."
        )
    filter.validate_run(times)
    if not filter.is_linear_in_readings or not isinstance(model.sensor, AbstractAdditive):
        return
    variance = concrete(model.sensor.noise.variance)
    if variance is not None and np.isinf(variance).any():
        warn(
            f"{name} is linear in readings whose noise has no finite variance. Its true "
            "MSE is infinite, whatever the paths show. Use AssumedDensity, or a limiter."
        )


def _check_bounds(
    bounds: Mapping[str, Any],
    filters: tuple[str, ...],
    reference: str | None,
    rows: int,
    n: int,
) -> dict[str, Float[Array, " T"]]:
    """Each bound, summed over the state."""
    if shared := set(bounds) & set(filters):
        raise ValueError(f"{shared.pop()!r} names a filter and a bound. Rename one.")
    if reference not in (None, *filters, *bounds):
        raise ValueError(
            f"reference must be one of {[*filters, *bounds]}; got {reference!r}."
        )
    curves = {}
    for name, bound in bounds.items():
        shape = np.shape(bound)
        if shape not in ((rows,), (rows, n), (rows, n, n)):
            raise ValueError(
                f"The bound {name!r} must have shape ({rows},), ({rows}, {n}) or ({rows}, "
                f"{n}, {n}); got {shape}. Compute it on the same ts, and pass a cone's "
                ".lower and .upper apart."
            )
        curve = jnp.asarray(bound)
        curve = jnp.trace(curve, axis1=1, axis2=2) if curve.ndim == 3 else curve
        curves[name] = curve.reshape(rows, -1).sum(axis=1)
    return curves
