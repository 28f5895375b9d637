"""`tune`."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key, as_positive, check_type
from .._checks.errors import warn
from .._checks.tracing import is_tracing
from .._ensemble.scores import Comparison
from .._filters.base import AbstractFilter
from .._model.model import Model
from .._running.setup import check_filter
from .._running.simulate import Trajectory
from .checkpoint import Checkpoint, Progress
from .descent import descend
from .objective import Objective
from .parameters import Parameters
from .splits import AbstractSplits, make_splits

_CHECK_EVERY = 10


@dataclasses.dataclass(frozen=True, repr=False)
class Tuned:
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

    filter: Any
    history: Float[np.ndarray, " steps"]
    validation: Float[np.ndarray, " checks"]
    validation_steps: np.ndarray
    before: Float[Array, ""]
    after: Float[Array, ""]
    change: Comparison
    skipped: int

    def __repr__(self) -> str:
        return (
            f"Tuned({type(self.filter).__name__}, loss {self.before:.5g} -> "
            f"{self.after:.5g}, {self.change}, steps={len(self.history)}, "
            f"skipped={self.skipped})"
        )


def tune(
    filter: AbstractFilter,
    model: Model | Sequence[Model] | Trajectory,
    ts: Any,
    *,
    where: Callable[[Any], Any],
    key: PRNGKeyArray,
    steps: int = 200,
    paths: int = 512,
    optimizer: optax.GradientTransformation | None = None,
    inputs: Any = None,
    weights: ArrayLike | None = None,
    burn_in: float = 0.0,
    loss: Callable[[Array, Array, Array], Array] | None = None,
    combine: Literal["mean", "worst"] = "mean",
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
) -> Tuned:
    """Lower a filter's mean-square error by gradient descent through an ensemble.

    Args:
        filter: The start.
        model: Makes fresh paths for each step. Or several models, for a filter that
            suits them all. Or a `Trajectory` of recorded runs, with NaN where the truth
            is unknown.
        ts: The times, (T,).
        where: Picks the part to train, as in `equinox.tree_at`. Nothing else moves.
            Scales stay positive and covariances valid.
        key: Fixes the run.
        steps: How many updates.
        paths: How many paths each uses. Validation uses 4 times as many, and the final
            score 16 times.
        optimizer: Any from optax. It sees the loss relative to its starting value, in
            dimensionless coordinates that start at zero. By default Adam, with clipped
            gradients and a rate that falls from 0.05.
        inputs: Known inputs, (T, ...).
        weights: On each component's squared error, (n,).
        burn_in: How much time at the start does not count.
        loss: A function of (t, truth (n,), estimate (n,)) that returns a number, in
            place of the squared error. It is averaged over rows and paths.
        combine: For several models: lower the "mean" loss or the "worst" one.
        checkpoint: A file that is written every ten steps. The same call resumes from
            it, and ends where an unbroken run would.
        mesh: The devices to spread the paths over. By default, all.
    """
    check_filter(filter)
    if is_tracing():
        raise TypeError(
            "tune compiles its own steps. Call it outside jit, vmap and grad."
        )
    if combine not in ("mean", "worst"):
        raise ValueError(f'combine must be "mean" or "worst"; got {combine!r}.')
    steps, paths = as_count(steps, "steps"), as_count(paths, "paths")
    splits = make_splits(filter, model, ts, inputs, burn_in, as_key(key), paths)
    times = splits.times
    parameters = Parameters(filter, where, times.ts.dtype)
    objective = Objective(
        parameters,
        times,
        _as_weights(weights, loss, filter.model._size).astype(times.ts.dtype),
        loss,
        combine == "worst",
        mesh,
    )
    if optimizer is None:
        rate = optax.cosine_decay_schedule(0.05, steps, alpha=0.02)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
    check_type(
        optimizer, optax.GradientTransformation, "optimizer", "such as optax.adam(0.03)"
    )
    file = None
    if checkpoint is not None:
        picked = [index for index, _ in parameters.chosen]
        problem = (parameters.start, picked, splits, objective.weights, combine, steps)
        file = Checkpoint.of(checkpoint, problem)
    checks = np.append(np.arange(0, steps, _CHECK_EVERY), steps)
    end = descend(objective, splits, optimizer, checks, file)
    return _report(objective, splits, end, checks)


def _as_weights(weights: Any, loss: Any, n: int) -> Float[Array, " n"]:
    if weights is None:
        return jnp.ones(n)
    if loss is not None:
        raise ValueError("tune takes either weights or a loss. Weight inside the loss.")
    array = as_positive(weights, "weights", zero=True)
    if array.shape != (n,):
        raise ValueError(
            f"weights must have shape ({n},), one per state; got {array.shape}."
        )
    return array


def _report(
    objective: Objective, splits: AbstractSplits, end: Progress, checks: np.ndarray
) -> Tuned:
    parameters, skipped = objective.parameters, int(end.counts[1])
    candidates = (end.best, parameters.origin)
    (after, before), errors, gap = objective.paired(candidates, splits.draw("test"))
    change = Comparison._of(after, before, (errors[0], errors[1], gap))
    if skipped:
        warn(
            f"tune skipped {skipped} of {len(end.history)} steps, whose loss or gradient "
            "was not finite. Check the filter for divergence, or lower the learning rate."
        )
    if not (change.interval[1] if jnp.isfinite(gap) else change.difference) < 0:
        warn(
            f"The tuned filter is no better than the start on held-out paths: {change}. "
            "The start may be optimal already. If not, try more steps or more paths."
        )
    improved = end.validation.argmin() > 0
    filter = parameters.at(end.best) if improved else parameters.start
    return Tuned(
        filter, end.history, end.validation, checks, before, after, change, skipped
    )
