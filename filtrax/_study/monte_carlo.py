"""`monte_carlo`.

It checks the world (`worlds`), turns its arguments into metrics, has the engine add up
`tally` over the paths, and makes a `Study` of the sums. `scoring` is what runs on a path.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, Literal

import jax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._checks.arguments import as_count, as_key, as_positive, check_type
from .._checks.host import numpy_if_known, to_device
from .._checks.memory import check_fits
from .._checks.precision import cast
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.feedback import Entrant, check_entrant, filter_of, require_control
from .._driver.reporting import warn_of
from .._driver.sources import Recorded, Simulated
from .._engine import one_call, sum_over_paths
from .._filters.gaussian.overshoot import without_rare_overshoots
from .._model.model import Model
from .._model.names import of_errors, or_numbered
from .._numerics.random import fold_in, seed_from
from ..metrics import AbstractMetric, Cost, SquaredError
from ..metrics._difference import Difference, ErrorFunction, check_sizes
from ..metrics._standard import (
    LostTrack,
    Nees,
    check_function,
    check_metric,
    from_arguments,
)
from . import evidence
from .bracket import Bracket
from .edges import warning_at_edges
from .performances import BUILT_IN, performance_of, warn_of_scores
from .recordings import longest_times
from .references import as_references, scoring_of
from .scores import Performance
from .scoring import Experiment, Scoring
from .statistics import shares_of
from .study import Study
from .tally import (
    MetricSummary,
    combine_models,
    kept_apart,
    leading,
    likely_losses,
    summarise,
    tables,
    tally,
)
from .worlds import (
    Setting,
    World,
    WorldLike,
    admit,
    as_setting,
    is_worst,
    may_miss_outliers,
    model_of,
    truth_size,
    warn_of_wild_noise,
)


@one_call
def monte_carlo(
    model: WorldLike,
    filters: Mapping[str, Entrant] | Sequence[Entrant] | Entrant,
    ts: TimesLike,
    *,
    paths: int | None = None,
    key: PRNGKeyArray | None = None,
    inputs: NumbersLike = None,
    error: ErrorFunction | Mapping[str, ErrorFunction] | None = None,
    cost: Callable[[Array, Array, Any], ArrayLike] | None = None,
    metrics: Mapping[str, AbstractMetric] | None = None,
    weights: ArrayLike | None = None,
    loss: Callable[[Array, Array, Array], ArrayLike] | None = None,
    burn_in: float = 0.0,
    combine: Literal["mean", "worst"] = "mean",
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
            Or `Worlds`, for a model that each path draws anew. Or several models, as in
            `combine`. Or `None`, for each filter's own model.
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
        metrics: More scores by name, each from `fx.metrics` or of your own.
        weights: Short for the metric "loss", as `metrics.SquaredError(weights)`.
        loss: Short for the metric "loss", as `metrics.Loss(loss)`.
        burn_in: How much time at the start does not count in the averages over time.
        combine: For several models, with `paths` each: report the "mean" over them, or each
            filter on the model that is "worst" for its loss, or else its cost or its MSE.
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
    named = by_name(filters)
    every = as_count(save_every, "save_every")
    block = None if block_size is None else as_count(block_size, "block_size")
    errors = _errors_by_name(error, named)
    key = None if key is None else as_key(key)
    worst = is_worst(combine)
    setting = as_setting(
        model, list(named.values()), ts, inputs, burn_in, cost is not None, must_know=True
    )
    worlds, times, counted = setting
    named = {name: cast(entrant, times.ts.dtype) for name, entrant in named.items()}
    paths = _count_paths(setting, paths, key, len(named) * bool(per_path))
    differences = [_differences(world, named, errors, setting) for world in worlds]
    references = as_references(bounds, reference, setting, named, error is not None)
    optimum = references.optimum

    scorings = _scorings(setting, metrics, weights, loss, cost, lost, bool(per_path))
    if optimum is not None:
        scorings["optimum"] = scoring_of(optimum, setting)
    draws = paths * len(times.ts if optimum is None else optimum.rows)

    each_world = []
    cautions = []
    for number, world in enumerate(worlds):
        for name, entrant in named.items():
            warn_of_wild_noise(world, entrant, name, draws)
        # Each model has paths of its own, so that their standard errors add.
        own_key = fold_in(key, number) if number and key is not None else key
        entrants = tuple(named.values())
        if world is None:
            entrants = warning_at_edges(entrants, paths * len(times))
        source = world
        if not isinstance(source, Recorded):
            assert own_key is not None
            source = Simulated(
                warning_at_edges(source, paths * len(times)), seed_from(own_key)
            )
        sums = sum_over_paths(
            tally,
            Experiment(source, entrants, differences[number], scorings, times, own_key),
            paths,
            by_row=None if isinstance(world, Recorded) else tables,
            stacked=kept_apart,
            losses=likely_losses,
            block=block,
            mesh=mesh,
            label="monte_carlo",
        )
        count = to_device(paths, times.ts.dtype)
        each_world.append({k: summarise(x, count) for k, x in sums.metrics.items()})
        cautions.append(sums.cautions)
    summaries = each_world[0] if len(worlds) == 1 else _combined(each_world, worst)

    for own in cautions:
        for name, counts in zip(named, own, strict=True):
            summaries = require_control(summaries, name, counts)
            warn_of(name, without_rare_overshoots(counts, paths), paths)
    performances = []
    for k, name in enumerate(named):
        performances.append(performance_of(summaries, k, counted, every, bool(per_path)))
        warn_of_scores(name, k, performances[k], summaries, paths * len(worlds))

    first = worlds[0]
    ts = longest_times(first, times) if isinstance(first, Recorded) else times.ts
    curves = {k: x.curve for k, x in summaries.items() if x.curve is not None}
    study = Study(
        ts=_at(ts, None, every),
        paths=paths,
        reference=references.name,
        names=tuple(named),
        bound_names=tuple(references.curves),
        _performances=tuple(performances),
        _averages={k: x.overall for k, x in summaries.items() if x.overall is not None},
        _curves={
            k: _at(x, optimum.rows if optimum and k == "optimum" else None, every)
            for k, x in curves.items()
        },
        _bounds=tuple(
            (_at(curve, None, every), _mean(curve, counted))
            for curve in references.curves.values()
        ),
        _labels=tuple(
            _labels(model_of(first, entrant), errors[name], own)
            for (name, entrant), own in zip(named.items(), performances, strict=True)
        ),
    )
    if optimum is None or key is None:
        return study
    measured = study._curves["optimum"]  # noqa: SLF001
    tightened = optimum.tightened(measured.mean, measured.stderr)
    kept = optimum._evidence  # noqa: SLF001
    # On paths without the outliers, a filter that suffers from them would look optimal.
    if kept and may_miss_outliers(
        model_of(first, named[study.names[0]]), kept.lower.size
    ):
        kept = None
    return dataclasses.replace(
        study,
        optimum=dataclasses.replace(tightened, _evidence=None),
        _sharp=kept
        and evidence.measure(
            kept,
            optimum.rows,
            optimum.weights,
            differences[0][0].space,
            tuple(map(filter_of, named.values())),
            times,
            key,
        ),
    )


def _scorings(
    setting: Setting,
    metrics: Mapping[str, AbstractMetric] | None,
    weights: ArrayLike | None,
    loss: Callable | None,
    cost: Callable | None,
    lost: float | None,
    per_path: bool,
) -> dict[str, Scoring]:
    """All that the arguments ask to be measured, by name."""
    counted = setting.counted
    scorings = {
        "mse": Scoring(
            SquaredError(), counted, by_part=True, over_time=True, per_path=per_path
        ),
        "nees": Scoring(Nees(), by_part=True, overall=False),
    }
    if cost is not None:
        scorings["cost"] = Scoring(Cost(cost), counted)
    if lost is not None:
        scorings["lost"] = Scoring(LostTrack(as_positive(lost, "lost", 0)))
    if (metric := from_arguments(weights, loss, "monte_carlo")) is not None:
        scorings["loss"] = Scoring(metric, counted, over_time=True)
    metrics = {} if metrics is None else metrics
    check_type(metrics, Mapping, "metrics", 'a dictionary, such as {"name": metric}')
    for name, metric in metrics.items():
        check_metric(metric, f"metrics[{name!r}]")
        if name in (*BUILT_IN, *scorings):
            raise ValueError(f"A study has its own score named {name!r}. Rename yours.")
        scorings[str(name)] = Scoring(metric, counted, over_time=True)
    return scorings


def _count_paths(
    setting: Setting, paths: int | None, key: PRNGKeyArray | None, kept: int
) -> int:
    """`kept` is how many numbers are stored for each path."""
    world, *others = setting.worlds
    if isinstance(world, Recorded):
        paths = len(world.xs) if paths is None else as_count(paths, "paths")
        if paths > len(world.xs):
            raise ValueError(
                f"paths is {paths:,}, but there are {len(world.xs):,} runs. Leave it out."
            )
        return paths
    if paths is None or key is None:
        raise TypeError(
            "A study of a model needs paths= and key=, such as paths=1000, "
            "key=jax.random.key(0)."
        )
    paths = as_count(paths, "paths")
    if kept and others:
        raise ValueError("per_path=True needs one model. Study each model by itself.")
    size = paths * kept * setting.times.ts.dtype.itemsize
    check_fits(size, f"per_path=True on {paths:,} paths", "Use lost=, which stores none.")
    return paths


def _differences(
    world: World,
    named: dict[str, Entrant],
    errors: dict[str, ErrorFunction | None],
    setting: Setting,
) -> tuple[Difference, ...]:
    found = []
    for name, entrant in named.items():
        if errors[name] is None:
            check_sizes(truth_size(world, entrant), entrant.model.size, name)
        found.append(admit(world, entrant, errors[name], setting.times, name))
    return tuple(found)


def _combined(
    each_world: list[dict[str, MetricSummary]], worst: bool
) -> dict[str, MetricSummary]:
    names = list(each_world[0])
    shares = _shares([x[leading(names)].overall.mean for x in each_world], worst)  # type: ignore[union-attr]
    return {k: combine_models([x[k] for x in each_world], shares) for k in names}


@numpy_if_known
def _shares(xp: ModuleType, means: list[Array], worst: bool) -> Array:
    return shares_of(xp.stack(means), worst, xp)


@numpy_if_known
def _at(xp: ModuleType, curves: PyTree, rows: Array | None, every: int) -> PyTree:
    """At these rows, or else at every so many."""
    return jax.tree.map(lambda x: x[::every] if rows is None else x[rows], curves)


@numpy_if_known
def _mean(xp: ModuleType, curve: Array, counted: Array | None) -> Array:
    return xp.mean(curve) if counted is None else xp.mean(curve, where=counted > 0)


def _labels(
    model: Model, error: ErrorFunction | None, performance: Performance
) -> tuple[str, ...]:
    if error is None:
        return of_errors(model.space, or_numbered(model.names, model.size))
    return tuple(f"error {i}" for i in range(performance.mse.shape[-1]))


def by_name(filters: Any) -> dict[str, Entrant]:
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


def _errors_by_name(
    error: Any, named: dict[str, Entrant]
) -> dict[str, ErrorFunction | None]:
    errors = error if isinstance(error, Mapping) else dict.fromkeys(named, error)
    errors = {str(name): function for name, function in errors.items()}
    if unknown := sorted(set(errors) - set(named)):
        raise ValueError(
            f"error names {unknown[0]!r}, but the filters are {list(named)}."
        )
    for function in errors.values():
        if function is not None:
            check_function(function, "error", "truth, mean")
    return dict.fromkeys(named) | errors
