"""The metrics behind the arguments `weights=`, `loss=`, `cost=` and `lost=`, and the NEES."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks.arguments import as_positive, check_type, takes
from ._base import AbstractMetric, Snapshot


def _as_weights(weights: ArrayLike | None) -> Array | None:
    return None if weights is None else as_positive(weights, "weights", zero=True)


class SquaredError(AbstractMetric):
    """Σ wᵢ eᵢ², over the components of the error e, (k,).

    Attributes:
        weights: w, (k,). By default, all are 1.
    """

    weights: Float[Array, " k"] | None = eqx.field(default=None, converter=_as_weights)
    _passes_nan: ClassVar[bool] = True

    def __call__(self, snapshot: Snapshot) -> Float[Array, " k"]:
        squares = snapshot.error**2
        if self.weights is None:
            return squares
        if self.weights.shape != squares.shape:
            raise ValueError(
                f"weights must have shape {squares.shape}, one per component of the error; "
                f"got {self.weights.shape}."
            )
        return self.weights * squares


class Loss(AbstractMetric):
    """Any function of the truth and the estimate.

    An entry of the truth that no recorded run ever knows is taken to equal the estimate.

    Attributes:
        function: Of (t (), truth (n,), estimate (n,)). It returns a number.
    """

    function: Callable[[Array, Array, Array], ArrayLike]

    def __check_init__(self) -> None:
        check_function(self.function, "loss", "t, truth, estimate")

    def __call__(self, snapshot: Snapshot) -> Float[Array, ""]:
        truth = snapshot.truth
        recorded = snapshot._difference.recorded  # noqa: SLF001
        if recorded is not None and truth.shape == snapshot.mean.shape:
            truth = jnp.where(recorded, truth, snapshot.mean)
        value = self.function(snapshot.t, truth, snapshot.mean)
        return _as_number(value, "loss(t, truth, estimate)")


class Cost(AbstractMetric):
    """What the true state and the input cost, as under a `Feedback`. It may be negative.

    Attributes:
        function: Of (t (), x (n,), u). It returns a number.
    """

    function: Callable[[Array, Array, Any], ArrayLike]

    def __check_init__(self) -> None:
        check_function(self.function, "cost", "t, x, u")

    def __call__(self, snapshot: Snapshot) -> Float[Array, ""]:
        value = self.function(snapshot.t, snapshot.truth, snapshot.u)
        return _as_number(value, "cost(t, x, u)")


class Nees(AbstractMetric):
    """It is `None` for a filter that has no covariance."""

    _passes_nan: ClassVar[bool] = True

    def __call__(self, snapshot: Snapshot) -> Float[Array, ""] | None:  # type: ignore[override]
        return snapshot.nees


class LostTrack(AbstractMetric):
    """1 if the path ends with an error longer than `distance`, or fails, and else 0."""

    distance: Float[Array, ""]
    _score_of_failure: ClassVar[float] = 1.0
    _passes_nan: ClassVar[bool] = True

    def __call__(self, snapshot: Snapshot) -> Float[Array, ""]:
        squares = snapshot.error**2
        difference = snapshot._difference  # noqa: SLF001
        if (
            difference.recorded is not None
        ):  # Components that are never known add nothing.
            model = snapshot._filter.model  # noqa: SLF001
            truth = difference.stand_in(snapshot.truth, model)
            truth = jnp.where(difference.recorded, truth, jnp.nan)
            squares = jnp.where(
                jnp.isnan(difference(truth, model.prior.mean)), 0, squares
            )
        total = jnp.sum(squares)
        return jnp.where(jnp.isnan(total), total, total > self.distance**2)

    def weight(self, t: Float[Array, ""], is_last: Bool[Array, ""]) -> Bool[Array, ""]:
        return is_last


def from_arguments(
    weights: ArrayLike | None, loss: Callable | None, verb: str
) -> AbstractMetric | None:
    """The metric that `weights=` or `loss=` stands for."""
    if weights is not None and loss is not None:
        raise ValueError(
            f"{verb} takes either weights or a loss. Weight inside the loss."
        )
    if loss is not None:
        return Loss(loss)
    return None if weights is None else SquaredError(weights)


def check_metric(metric: object, name: str) -> None:
    wanted = "a metric, such as fx.metrics.Loss(lambda t, truth, estimate: ...)"
    check_type(metric, AbstractMetric, name, wanted)


def check_function(function: object, name: str, arguments: str) -> None:
    check_type(function, Callable, name, f"a function of ({arguments})")
    if not takes(function, arguments.count(",") + 1):  # type: ignore[arg-type]
        raise TypeError(f"{name} must be a function of ({arguments}).")


def _as_number(value: ArrayLike, form: str) -> Float[Array, ""]:
    if jnp.size(value) != 1:
        raise ValueError(
            f"{form} must return a number; got shape {jnp.shape(value)}. Sum it over the state."
        )
    return jnp.reshape(value, ())
