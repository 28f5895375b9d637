"""`tune`."""

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ..._checks.arguments import as_count, as_key
from ..._checks.errors import NumericalError, warn
from ..._checks.host import to_device
from ..._checks.tracing import is_tracing
from ..._data.arrays import NumbersLike
from ..._data.times import TimesLike
from ..._driver.feedback import POLICY_FAILED, Entrant, Feedback, check_entrant
from ..._driver.sources import Simulated
from ..._engine import compiled, one_call
from ..._storage import migrations
from ..._study.scores import Comparison, compare_filters
from ..._study.worlds import WorldLike, as_setting, is_worst
from ..._verbs.simulate import simulate
from ...metrics import AbstractMetric, Cost, SquaredError
from ...metrics._difference import ErrorFunction
from ...metrics._standard import check_function, check_metric, from_arguments
from ..listing import Listing
from ..parameters import Parameters
from .adaptive import AdaptiveDescent
from .annealed import annealed_descent, trains_an_ensemble
from .checkpoint import Checkpoint, Progress
from .descent import AbstractDescent
from .given import GivenDescent
from .objective import WHOLE, Objective, Sample
from .splits import make_splits

if TYPE_CHECKING:
    import optax
    import pandas

_F = TypeVar("_F", bound=Entrant)
_at = compiled(Parameters.at)
_MOST_STEPS = 1000
_STEPS_OF_AN_OPTIMIZER = 200


@dataclasses.dataclass(frozen=True, repr=False)
class Tuned(Generic[_F]):
    """What `tune` returns.

    Attributes:
        filter: The filter that did best on the validation paths.
        history: The training loss at each step, (steps,).
        validation: The validation loss, (checks,), at `validation_steps`.
        validation_steps: (checks,), starting with 0.
        before: The starting filter's loss on paths used for nothing else, ().
        after: The tuned filter's loss on those same paths, ().
        change: `after` against `before`, with its confidence interval.
        skipped: How many steps were skipped for a gradient that was not finite.
    """

    filter: _F
    history: Float[np.ndarray, " steps"]
    validation: Float[np.ndarray, " checks"]
    validation_steps: np.ndarray
    before: Float[Array, ""]
    after: Float[Array, ""]
    change: Comparison
    skipped: int
    _listing: Listing = Listing([], {})

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each number that was free: its start and its end, (k, 2)."""
        return self._listing.frame()

    def _repr_html_(self) -> str:
        return self._listing.table(repr(self)).html()

    def __repr__(self) -> str:
        return (
            f"Tuned({type(self.filter).__name__}, loss {self.before:.5g} -> "
            f"{self.after:.5g}, {self.change}, steps={len(self.history)}, "
            f"skipped={self.skipped})"
        )


@one_call
def tune(
    filter: _F,
    model: WorldLike,
    ts: TimesLike,
    *,
    where: Callable[[_F], PyTree],
    key: PRNGKeyArray,
    steps: int | None = None,
    paths: int = 512,
    optimizer: "optax.GradientTransformation | None" = None,
    inputs: NumbersLike = None,
    weights: ArrayLike | None = None,
    burn_in: float = 0.0,
    loss: Callable[[Array, Array, Array], Array] | None = None,
    error: ErrorFunction | None = None,
    cost: Callable[[Array, Array, Any], ArrayLike] | None = None,
    metric: AbstractMetric | None = None,
    combine: Literal["mean", "worst"] = "mean",
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    window: int | None = None,
    hold_out: float | None = None,
) -> Tuned[_F]:
    """Lower a filter's mean-square error by gradient descent through an ensemble.

    Args:
        filter: The start: a filter, or a `Feedback`.
        model: Makes fresh paths for each step. Or `Worlds` or several models, for a filter
            that suits them all. Or recorded runs, as a `Trajectory` or a list of them,
            with NaN where the truth is unknown. Or `None` for the filter's own model, so that
            what moves in it changes the world too: a beacon's position, say.
        ts: The times, (T,). For runs with times or lengths of their own, a list of those.
        where: Picks the part to train, as in `equinox.tree_at`, or entries of it. Nothing
            else moves. Scales stay positive and covariances valid.
        key: Fixes the run.
        steps: How many updates. By default it stops when nothing more is gained, or after
            1,000. With an `optimizer`, it takes 200.
        paths: How many paths each uses. Validation uses 4 times as many, and the final
            score 16 times.
        optimizer: Any from optax. It sees the loss relative to its starting value, in
            dimensionless coordinates that start at zero. By default Adam, at a rate that
            it finds itself, going back whenever a step has done harm. The networks of
            a `LearnedEnsemble` take all 1,000 steps, on a fixed schedule and a window of 10.
        inputs: Known inputs, (T, ...), or a list of those beside a list of times.
        weights: On each component's squared error, (d,).
        burn_in: How much time at the start does not count.
        loss: A function of (t, truth (n,), estimate (n,)) that returns a number, in
            place of the squared error. It is averaged over rows and paths.
        error: A function of (truth, mean) that returns the error (k,), for a filter whose
            state is not the truth's. `weights` are then (k,).
        cost: A function of (t, x, u) that returns a number, in place of the error. It is
            averaged over rows and paths, and suits a `Feedback`.
        metric: From `fx.metrics` or of your own, in place of the squared error.
        combine: For several models: lower the "mean" loss or the "worst" one.
        checkpoint: A file that is written every ten steps. The same call resumes from
            it, and ends where an unbroken run would.
        mesh: The devices to spread the paths over. By default, all.
        window: How many rows a gradient may look back. The filter itself always runs
            through. By default there is no limit unless gradients are too wild without.
        hold_out: The share of recorded runs that is kept back, half to choose by and half
            to report on. By default 0.3, or with fewer than five runs 0.4 of their rows.
            With 0, for when you keep runs back yourself, `after` is a training score.
    """
    check_entrant(filter)
    metric = _as_metric(weights, error, loss, cost, metric)
    worst = is_worst(combine)
    if is_tracing():
        raise TypeError(
            "tune compiles its own steps. Call it outside jit, vmap and grad."
        )
    if hold_out is not None and not 0 <= hold_out < 1:
        raise ValueError(f"hold_out must be a share in [0, 1); got {hold_out}.")
    steps = None if steps is None else as_count(steps, "steps")
    window = None if window is None else as_count(window, "window")
    setting = as_setting(model, [filter], ts, inputs, burn_in, cost is not None)
    paths = as_count(paths, "paths")
    splits = make_splits(filter, setting, error, as_key(key), paths, hold_out)
    if isinstance(filter, Feedback):
        _check_policy(filter, splits.draw("train")[0], ts)

    def plan(
        filter: Entrant, optimizer: Any
    ) -> tuple[AbstractDescent, Checkpoint | None]:
        parameters = Parameters(filter, where, splits.times.ts.dtype)
        objective = Objective(parameters, splits.times, metric, worst, mesh)
        if optimizer is None and trains_an_ensemble(parameters):
            descent = annealed_descent(objective, splits, steps or _MOST_STEPS, window)
        elif optimizer is None:
            descent = AdaptiveDescent(
                objective, splits, steps or _MOST_STEPS, steps is None, window
            )
        else:
            descent = GivenDescent(
                objective,
                splits,
                steps or _STEPS_OF_AN_OPTIMIZER,
                optimizer,
                window or WHOLE,
            )
        return descent, None if checkpoint is None else Checkpoint.of(
            checkpoint, _identity(descent, combine, window)
        )

    descent, file = plan(filter, optimizer)
    if file is not None and file.path.exists() and not descent.can_resume(file):
        descent, file = plan(*migrations.first_defaults(filter, optimizer, steps))
    return _report(descent, descent.run(file))


def _as_metric(
    weights: ArrayLike | None,
    error: ErrorFunction | None,
    loss: Callable | None,
    cost: Callable | None,
    metric: AbstractMetric | None,
) -> AbstractMetric:
    if error is not None:
        check_function(error, "error", "truth, mean")
    arguments = {"weights": weights, "error": error, "loss": loss, "cost": cost}
    given = [k for k, x in (arguments | {"metric": metric}).items() if x is not None]
    if len(given) > 1 and given not in (["weights", "error"], ["error", "metric"]):
        raise ValueError(
            f"tune takes either {given[0]} or a {given[-1]}. Weight inside the {given[-1]}."
        )
    if metric is not None:
        check_metric(metric, "metric")
        return metric
    if cost is not None:
        return Cost(cost)
    return from_arguments(weights, loss, "tune") or SquaredError()


def _check_policy(feedback: Feedback, sample: Sample, ts: TimesLike) -> None:
    """A policy that returns NaN is named at once. A loop that is unstable may be mended."""
    assert isinstance(sample.source, Simulated)
    world = sample.source.model or feedback.model
    try:
        simulate(world, ts, key=sample.key, paths=sample.paths, feedback=feedback)
    except NumericalError as error:
        if POLICY_FAILED in str(error):
            raise


def _identity(descent: AbstractDescent, combine: str, window: int | None) -> tuple:
    """All that a checkpoint must have in common with the run that resumes it."""
    parameters = descent.objective.parameters
    splits = descent.splits
    splits = dataclasses.replace(
        splits, times=dataclasses.replace(splits.times, long=None)
    )
    picked = [index for index, _ in parameters.chosen]
    adaptive = (
        ("adaptive", descent.stops) if isinstance(descent, AdaptiveDescent) else None
    )
    problem = (
        parameters.start,
        picked,
        splits,
        descent.objective.metric,
        combine,
        int(descent.checks[-1]),
    )
    return *problem, adaptive, window, parameters.masks


def _report(descent: AbstractDescent, end: Progress) -> Tuned:
    objective = descent.objective
    splits = descent.splits
    (steps, skipped) = end.counts.tolist()
    parameters = objective.parameters
    done = descent.checks <= steps
    candidates = (end.best, parameters.origin)
    samples = splits.draw("test")
    averages = jax.tree.map(
        lambda x: x.astype(splits.times.ts.dtype), objective.paired(candidates, samples)
    )
    after, before = map(to_device, averages.mean)
    change = compare_filters(jax.tree.map(to_device, averages), 0, 1, samples[0].paths)
    if skipped:
        warn(
            f"tune skipped {skipped} of {steps} steps, whose loss or gradient "
            "was not finite. Check the filter for divergence, or lower the learning rate."
        )
    worst = (change.excess_interval if float(before) > 0 else change.interval)[1]
    if not float(worst if np.isfinite(change.stderr) else change.difference) < 0:
        warn(
            f"The tuned filter is no better than the start on held-out paths: {change}. "
            "The start may be optimal already. If not, try more steps or more paths."
        )
    improved = end.validation.argmin() > 0
    filter = _at(parameters, end.best) if improved else parameters.start
    return Tuned(
        filter,
        end.history[:steps],
        end.validation[done],
        descent.checks[done],
        before,
        after,
        change,
        skipped,
        Listing.of(
            parameters,
            start=parameters.picked(parameters.start),
            tuned=parameters.picked(filter),
        ),
    )
