"""What the bounds for scalar models share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arguments import check_type
from .._checks.errors import require
from .._checks.precision import cast
from .._model.cone import Cone
from .._model.model import Model
from .._model.scalar import check_cone, check_scalar, densities
from .._model.times import Times
from .._running.setup import model_and_times
from ..riccati._differential import integrate


def scalar_problem(model: Model, ts: Any, inputs: Any, user: str) -> tuple[Model, Times]:
    model, times = model_and_times(model, ts, inputs)
    check_scalar(model, user, times.input(0))
    return model, times


def cone_problem(
    model: Model, cone: Cone, ts: Any, inputs: Any, user: str
) -> tuple[Model, Cone, Times]:
    check_type(cone, Cone, "cone", "an fx.Cone")
    model, times = scalar_problem(model, ts, inputs, user)
    cone = cast(cone, times.ts.dtype)
    return model, cone, check_cone(model, cone, times)


def solve(
    rate: Callable[[Array, Array, Array, Array], Array],
    model: Model,
    times: Times,
    shape: tuple[int, ...] = (),
) -> Float[Array, "T *shape"]:
    """Integrate p' = rate(t, p, σ², ρ²) from the prior's variance."""

    def field(t: Array, p: Array) -> Array:
        row = jnp.maximum(jnp.searchsorted(times.ts, t) - 1, 0)
        return rate(t, p, *densities(model, t, times.input(row)))

    return integrate(field, jnp.full(shape, model.prior.cov[0, 0]), times.ts)


def checked(bound: Array) -> Array:
    message = (
        "The bound's equation could not be integrated. Check that the model and the "
        "cone are finite at every time and that the sensor has noise, or use float64."
    )
    return require(bound, jnp.isfinite(bound), message)
