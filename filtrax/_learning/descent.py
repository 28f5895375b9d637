"""The training loop behind `tune`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._checks.precision import compiled
from .._display.progress import progress
from .._engine import select
from .checkpoint import Checkpoint, Progress
from .objective import Objective, Sample
from .parameters import Coordinates
from .splits import AbstractSplits


def descend(
    objective: Objective,
    splits: AbstractSplits,
    optimizer: optax.GradientTransformation,
    checks: np.ndarray,
    file: Checkpoint | None,
) -> Progress:
    def validate(at: Coordinates) -> float:
        value = float(objective.value(at, splits.draw("validate")))
        return np.inf if np.isnan(value) else value

    origin, steps = objective.parameters.origin, int(checks[-1])
    history, validation = np.full(steps, np.nan), np.full(len(checks), np.inf)
    validation[0] = first = validate(origin)
    unit = jnp.asarray(
        abs(first) if 0 < abs(first) < np.inf else 1, objective.weights.dtype
    )
    now = Progress(
        origin, optimizer.init(origin), origin, history, validation, np.zeros(2, int)
    )
    now = now if file is None else file.resume(now)

    for step in progress(range(now.counts[0], steps), steps - now.counts[0], "tune"):
        samples = splits.draw("train", step)
        value, grad = objective.value_and_grad(now.at, samples)
        at, state, taken = _update(
            optimizer,
            objective,
            samples,
            now.at,
            now.optimizer_state,
            value,
            grad,
            unit,
        )
        now = now._replace(
            at=at, optimizer_state=state, counts=now.counts + [1, not taken]
        )
        now.history[step] = value
        if step + 1 in checks:
            score = validate(at)
            if score < now.validation.min():
                now = now._replace(best=at)
            now.validation[np.searchsorted(checks, step + 1)] = score
            if file is not None:
                file.write(now)
    return now


@compiled
def _update(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    samples: list[Sample],
    at: Coordinates,
    state: Any,
    value: Array,
    grad: Coordinates,
    unit: Array,
) -> tuple[Coordinates, Any, Array]:
    grad = tuple(g / unit for g in grad)
    updates, following = optax.with_extra_args_support(optimizer).update(
        grad,
        state,
        at,
        value=value / unit,
        grad=grad,
        value_fn=lambda at: objective.value(at, samples) / unit,  # For line searches.
    )
    moved: Any = optax.apply_updates(at, updates)
    finite = jnp.stack([jnp.isfinite(x).all() for x in (value, *grad, *moved)]).all()
    return *select(finite, (moved, following), (at, state)), finite
