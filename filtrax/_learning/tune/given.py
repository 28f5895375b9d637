"""Descent by an optimiser that the user chose."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._engine import compiled, select
from ..parameters import Coordinates
from .checkpoint import Progress
from .descent import AbstractDescent
from .objective import Objective, Sample
from .splits import AbstractSplits

if TYPE_CHECKING:
    import optax


class GivenDescent(AbstractDescent):
    def __init__(
        self,
        objective: Objective,
        splits: AbstractSplits,
        steps: int,
        optimizer: Any,
        window: int,
    ):
        import optax

        super().__init__(objective, splits, steps)
        if not (
            callable(getattr(optimizer, "init", None))
            and callable(getattr(optimizer, "update", None))
        ):
            raise TypeError(
                f"optimizer must be one from optax, such as optax.adam(0.03); got {optimizer!r}."
            )
        if not isinstance(optimizer, optax.GradientTransformation):
            optimizer = optax.GradientTransformationExtraArgs(
                optimizer.init, optimizer.update
            )
        self.optimizer = optimizer
        self.window = window
        both = optax.LookaheadParams.init_synced(objective.parameters.origin)
        self.looks_ahead = isinstance(
            jax.eval_shape(optimizer.init, both), optax.LookaheadState
        )

    def first_state(self, at: Coordinates) -> Any:
        import optax

        if self.looks_ahead:  # It keeps a second, slow copy of the parameters.
            return self.optimizer.init(optax.LookaheadParams.init_synced(at)), at
        return self.optimizer.init(at)

    def step(self, now: Progress, unit: float) -> tuple[Progress, float, bool]:
        samples = self.splits.draw("train", now.counts[0])
        value, grad = self.objective.value_and_grad(now.at, samples, self.window)
        scale = np.asarray(unit, self.objective.times.ts.dtype)
        at, state, taken = _update(
            self.optimizer,
            self.looks_ahead,
            self.objective,
            samples,
            now.at,
            now.optimizer_state,
            value,
            grad,
            scale,
        )
        return now._replace(at=at, optimizer_state=state), float(value), bool(taken)


@compiled
def _update(
    optimizer: "optax.GradientTransformation",
    looks_ahead: bool,
    objective: Objective,
    samples: list[Sample],
    at: Coordinates,
    state: Any,
    value: Array,
    grad: Coordinates,
    unit: Any,
) -> tuple[Coordinates, Any, Array]:
    import optax

    grad = tuple(g / unit for g in grad)
    own, params = (
        (state[0], optax.LookaheadParams(at, state[1])) if looks_ahead else (state, at)
    )

    def loss(at: Coordinates) -> Array:  # For line searches, and methods of second order.
        return objective.differentiable_value(at, samples) / unit

    update = functools.partial(
        optax.with_extra_args_support(optimizer).update, grad, own, params
    )
    extras = {"value": value / unit, "grad": grad, "value_fn": loss}
    try:
        updates, following = update(**extras)
    except TypeError as error:  # Some need it by this name, which line searches refuse.
        if "obj_fn" not in str(error):
            raise
        updates, following = update(**extras, obj_fn=loss)
    moved: Any = optax.apply_updates(params, updates)
    moved, following = (
        (moved.fast, (following, moved.slow)) if looks_ahead else (moved, following)
    )
    finite = jnp.stack([jnp.isfinite(x).all() for x in (value, *grad, *moved)]).all()
    return *select(finite, (moved, following), (at, state)), finite
