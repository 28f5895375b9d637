"""What the bounds for scalar models share."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arguments import check_type
from .._checks.errors import require
from .._checks.host import numpy_if_known
from .._checks.precision import cast
from .._cones.cone import Cone
from .._cones.scalar import check_cone, check_scalar, densities
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.setup import model_and_times
from .._model.model import Model
from .._model.times import Times
from ..riccati._differential import integrate

_T = TypeVar("_T")


def scalar_problem(
    model: Model, ts: TimesLike, inputs: NumbersLike, user: str
) -> tuple[Model, Times]:
    model, times = model_and_times(model, ts, inputs)
    check_scalar(model, user, times.input(0))
    if model.angles:
        raise ValueError(
            f"{user} does not hold for an angle, whose error wraps. Use "
            f"bounds.information or bounds.optimal."
        )
    return model, times


def cone_problem(
    model: Model, cone: Cone, ts: TimesLike, inputs: NumbersLike, user: str
) -> tuple[Model, Cone, Times]:
    check_type(cone, Cone, "cone", "an fx.Cone")
    model, times = scalar_problem(model, ts, inputs, user)
    cone = cast(cone, times.ts.dtype)
    return model, cone, check_cone(model, cone, times)


def solve(
    rate: Callable[..., Array],
    model: Model,
    times: Times,
    shape: tuple[int, ...] = (),
    table: Float[Array, "T k"] | None = None,
) -> Float[Array, "T *shape"]:
    """Integrate p' = rate(t, p, σ², ρ²) from the prior's variance.

    With a table, `rate` is also given its row at t, linear between the times.
    """
    elapsed = jnp.cumsum(
        times.dts
    )  # The times themselves may have been rounded together.

    def field(s: Array, p: Array) -> Array:
        row = jnp.maximum(jnp.searchsorted(elapsed, s) - 1, 0)
        t = times.ts[0] + s
        rows = (
            ()
            if table is None
            else (jax.vmap(lambda x: jnp.interp(s, elapsed, x))(table.T),)
        )
        return rate(t, p, *densities(model, t, times.input(row)), *rows)

    return integrate(field, jnp.full(shape, model.prior.cov[0, 0]), elapsed)


def checked(bound: _T) -> _T:
    message = (
        "The bound's equation could not be integrated. Check that the model and the "
        "cone are finite at every time and that the sensor has noise, or use float64."
    )
    return require(bound, _are_finite(jax.tree.leaves(bound)), message)


@numpy_if_known
def _are_finite(xp: ModuleType, curves: list[Array]) -> Array:
    return xp.isfinite(xp.stack(curves))
