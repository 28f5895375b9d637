"""`monte_carlo`."""

import dataclasses
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks.arguments import as_count, as_key, as_positive
from .._checks.errors import warn
from .._checks.host import numpy_if_known
from .._checks.memory import check_fits
from .._checks.precision import cast
from .._checks.tracing import concrete
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.feedback import (
    Entrant,
    Feedback,
    check_entrant,
    filter_of,
    require_control,
)
from .._driver.reporting import warn_of
from .._driver.setup import model_and_times
from .._driver.sources import Recorded, Simulated
from .._engine import one_call, sum_over_paths
from .._model.model import Model
from .._model.names import of_errors, or_numbered
from .._model.times import Times
from .._numerics.random import seed_from
from . import evidence
from .bracket import Bracket
from .recordings import as_recorded, is_recorded, longest_times
from .references import as_curves, check_bracket, focus_of, take_bracket
from .scores import Performance
from .scoring import Cost, Error, Yardstick, check_function
from .statistics import Powers
from .study import Study
from .tally import Job, each_paths_error, mean_losses, summarise, tables, tally
from .worlds import Runs, admit

_ABSURD = 50  # Times an honest NEES.


@one_call
def monte_carlo(
    model: Model | Runs,
    filters: Mapping[str, Entrant] | Sequence[Entrant] | Entrant,
    ts: TimesLike,
    *,
    paths: int | None = None,
    key: PRNGKeyArray | None = None,
    inputs: NumbersLike = None,
    error: Error | Mapping[str, Error] | None = None,
    cost: Cost | None = None,
    lost: float | None = None,
    per_path: bool = False,
    save_every: int = 1,
    bounds: Mapping[str, ArrayLike | Bracket] | None = None,
    reference: str | ArrayLike | Bracket | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
) -> Study:
    """Compare filters on the same paths, in memory that does not grow with their number.

    Args:
        model: Makes the data. Each filter keeps the model it was designed for. Or
            recorded runs: a `Trajectory` or a list of them, with NaN for unknown truth.
        filters: By name. A filter alone, or in a list, is named after its class. Each
            `Feedback` among them drives a truth of its own, with the same noise.
        ts: The times, (T,). For runs with times or lengths of their own, a list of those.
        paths: How many to draw. Of recorded runs, all are used by default.
        key: Fixes the study, whatever the block size, `save_every` or the devices.
            Recorded runs need one only if a filter draws random numbers.
        inputs: Known inputs, (T, ...), for the filters that have no policy. Recorded runs
            may each have their own.
        error: A function of (truth, mean) that returns the error (k,), for a filter whose
            state is not the truth's. Or such functions by the filters' names.
        cost: A function of (t, x, u) that returns a number, for `mean_cost`.
        lost: A track counts as lost if its error at the last row is longer than this.
        per_path: Whether to keep one number for each path: its mean-square error.
        save_every: Keep the curves at `ts[::save_every]`. Time averages use every row.
        bounds: Curves to show beside the filters, by name: (T,), (T, d) or (T, d, d).
            One may be the result of `bounds.optimal`.
        reference: The name of a filter or a bound, or a bound itself. The table and the
            plot then show each filter's excess over it. Over the result of `bounds.optimal`,
            that is a range, at its rows and with its weights.
        block_size: How many paths XLA moves together. By default it suits the backend.
        mesh: The devices to spread the paths over. By default, all.

    Returns:
        A `Study`, in which `study[name].mse` has shape (saved times, k).
    """
    named = _by_name(filters)
    every = as_count(save_every, "save_every")
    errors = _errors_by_name(error, named)
    key = None if key is None else as_key(key)
    check_function(cost, "cost", "t, x, u")
    world, times, paths = _world(
        model, list(named.values()), ts, inputs, paths, key, cost
    )
    entrants = cast(tuple(named.values()), times.ts.dtype)
    yardsticks = tuple(
        admit(world, entrant, errors[name], times, name)
        for name, entrant in zip(named, entrants, strict=True)
    )

    bounds = dict(bounds or {})
    if reference is not None and not isinstance(reference, str):
        name = "optimum" if isinstance(reference, Bracket) else "bound"
        bounds[name] = reference
        reference = name
    optimum = take_bracket(bounds)
    if optimum is not None:
        check_bracket(optimum, _bracketed_model(world, named, error), times)
    curves = as_curves(
        bounds,
        tuple(named),
        None if optimum is not None and reference == "optimum" else reference,
        len(times),
        (world if isinstance(world, Model) else entrants[0].model).dimension,
    )

    if per_path:
        size = paths * len(named) * times.ts.dtype.itemsize
        check_fits(
            size, f"per_path=True on {paths:,} paths", "Use lost=, which stores none."
        )
    job = Job(
        world if isinstance(world, Recorded) else Simulated(world, seed_from(key)),  # type: ignore[arg-type]
        entrants,
        yardsticks,
        times,
        key,
        cost,
        None if lost is None else as_positive(lost, "lost", 0).astype(times.ts.dtype),
        bool(per_path),
        focus_of(optimum, times),
    )
    sums = sum_over_paths(
        tally,
        job,
        paths,
        by_row=None if isinstance(world, Recorded) else tables,
        stacked=each_paths_error,
        losses=mean_losses,
        block=None if block_size is None else as_count(block_size, "block_size"),
        mesh=mesh,
        label="monte_carlo",
    )
    count = np.asarray(paths, times.ts.dtype)
    summary = summarise(sums, count, every)
    for k, (name, counts) in enumerate(zip(named, sums.counts, strict=True)):
        summary = require_control(summary, name, counts.cautions)
        warn_of(name, counts.cautions, paths)
        _warn_of_score(name, summary.performances[k], paths)
    study = Study(
        ts=_thinned(
            longest_times(world, times) if isinstance(world, Recorded) else times.ts,
            every,
        ),
        paths=paths,
        reference=reference,
        names=tuple(named),
        bound_names=tuple(curves),
        _performances=tuple(map(_without_unknown_nees, summary.performances)),
        _gap_stderr=summary.gaps,
        _mean_gap_stderr=summary.mean_gaps,
        _bounds=tuple(
            (_thinned(curve, every), _mean(curve)) for curve in curves.values()
        ),
        _cost_gap_stderr=summary.cost_gaps,
        _labels=tuple(
            _labels(world if isinstance(world, Model) else entrant.model, stick, own)
            for entrant, stick, own in zip(
                entrants, yardsticks, summary.performances, strict=True
            )
        ),
    )
    if optimum is None or sums.focused is None:
        return study
    focused = _in_focus(sums.focused, count, optimum.rows)
    return dataclasses.replace(
        study,
        optimum=dataclasses.replace(optimum.tightened(*focused[:2]), _evidence=None),
        _focused=focused,
        _sharp=_on_the_brackets_paths(optimum, job),
    )


@numpy_if_known
def _thinned(xp: ModuleType, curve: Array, every: int) -> Array:
    return curve[::every]


@numpy_if_known
def _mean(xp: ModuleType, curve: Array) -> Array:
    return xp.mean(curve)


@numpy_if_known
def _in_focus(
    xp: ModuleType, sums: tuple[Powers, Powers], paths: ArrayLike, rows: Array
) -> tuple[Array, ...]:
    """The means and their standard errors: at each of a bracket's rows, and over all."""
    over_time, overall = (powers.summary(paths, xp)[:2] for powers in sums)
    return *(x[rows] for x in over_time), *overall


def _world(
    model: Model | Runs,
    entrants: list[Entrant],
    ts: TimesLike,
    inputs: NumbersLike,
    paths: int | None,
    key: PRNGKeyArray | None,
    cost: Cost | None,
) -> tuple[Model | Recorded, Times, int]:
    if is_recorded(model):
        times, runs = as_recorded(entrants, model, ts, inputs, cost, must_know=True)
        paths = len(runs.xs) if paths is None else as_count(paths, "paths")
        if paths > len(runs.xs):
            raise ValueError(
                f"paths is {paths:,}, but there are {len(runs.xs):,} runs. Leave it out."
            )
        return runs, times, paths
    if inputs is not None and all(isinstance(x, Feedback) for x in entrants):
        raise ValueError("The policy of a Feedback makes the inputs. Drop inputs=.")
    model, times = model_and_times(model, ts, inputs, entrant=entrants[0])  # type: ignore[arg-type]
    if paths is None or key is None:
        raise TypeError(
            "A study of a model needs paths= and key=, such as paths=1000, "
            "key=jax.random.key(0)."
        )
    return model, times, as_count(paths, "paths")


def _bracketed_model(
    world: Model | Recorded, named: dict[str, Entrant], error: Any
) -> Model:
    """The model whose optimum a bracket would have to be."""
    if closed := [name for name, x in named.items() if isinstance(x, Feedback)]:
        raise ValueError(
            f"A bracket holds only for inputs that are fixed beforehand, and {closed[0]} "
            "chooses them by feedback, which changes the optimum. Drop the bracket."
        )
    if isinstance(world, Recorded):
        raise ValueError(
            "A bracket holds for its own model, which recorded runs cannot be checked "
            "against. Study that model, or drop the bracket."
        )
    if error is not None:
        raise ValueError(
            "A bracket bounds the error of the model's own state, and not that of error=. "
            "Pick components with weights= in bounds.optimal, or drop the bracket."
        )
    return world


def _on_the_brackets_paths(optimum: Bracket, job: Job) -> evidence.Sharp | None:
    kept = optimum._evidence  # noqa: SLF001
    if kept is None or job.key is None:
        return None
    filters = tuple(map(filter_of, job.entrants))
    space = job.yardsticks[0].space
    return evidence.measure(
        kept, optimum.rows, optimum.weights, space, filters, job.times, job.key
    )


def _labels(
    model: Model, yardstick: Yardstick, performance: Performance
) -> tuple[str, ...]:
    if yardstick.function is None:
        return of_errors(model.space, or_numbered(model.names, model.size))
    return tuple(f"error {i}" for i in range(performance.mse.shape[-1]))


def _without_unknown_nees(performance: Performance) -> Performance:
    """A NEES needs the whole error, which some recordings never know."""
    nees = None if performance.mean_nees is None else concrete(performance.mean_nees)
    if nees is None or not np.isnan(nees):
        return performance
    return dataclasses.replace(performance, nees=None, mean_nees=None)


def _warn_of_score(name: str, performance: Performance, paths: int) -> None:
    d = performance.mse.shape[-1]
    known = concrete(
        (performance.diverged, performance.mean_mse, performance.mean_stderr)
    )
    if known is None:
        return
    diverged, mean, stderr = known
    if diverged:
        warn(
            f"{name} diverged or failed on {int(diverged):,} of {paths:,} paths, so "
            "its MSE is infinite. To see why, find them with per_path=True and use fx.replay."
        )
        return
    nees = performance.mean_nees
    if nees is not None and float(nees) > _ABSURD * d:
        warn(
            f"{name} has a NEES of {nees:.3g}, where an honest covariance gives "
            f"{d}. It loses tracks or its model is wrong, so do not trust its covariance."
        )
    # (Σ x)² / Σ x² counts the paths that make up the mean.
    if mean > 0 and (carrying := 1 / (1 / paths + (stderr / mean) ** 2)) < min(
        20, paths / 20
    ):
        warn(
            f"About {carrying:.0f} of {paths:,} paths carry the MSE of {name}, so its standard "
            "error and intervals are too small. Draw more paths, or look at the lost tracks."
        )


def _by_name(filters: Any) -> dict[str, Entrant]:
    if not isinstance(filters, Mapping):
        items = filters if isinstance(filters, Sequence) else [filters]
        filters = {type(filter).__name__: filter for filter in items}
        if len(filters) < len(items):
            raise ValueError("Two filters are of one class. Name them in a dictionary.")
    if not filters:
        raise ValueError('filters is empty. Pass {"name": filter, ...}.')
    for name, filter in filters.items():
        check_entrant(filter, f"filters[{name!r}]")
    return {str(name): filter for name, filter in filters.items()}


def _errors_by_name(error: Any, named: dict[str, Entrant]) -> dict[str, Error | None]:
    errors = error if isinstance(error, Mapping) else dict.fromkeys(named, error)
    errors = {str(name): function for name, function in errors.items()}
    if unknown := sorted(set(errors) - set(named)):
        raise ValueError(
            f"error names {unknown[0]!r}, but the filters are {list(named)}."
        )
    for function in errors.values():
        check_function(function, "error", "truth, mean")
    return dict.fromkeys(named) | errors
