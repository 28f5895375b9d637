"""What the bounds that solve a differential equation share."""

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
from .._cones.checks import check_cone, check_suits
from .._cones.cone import Cone
from .._cones.scalar import check_scalar, densities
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
    check_no_angles(model, user)
    return model, times


def check_no_angles(model: Model, user: str) -> None:
    if model.angles:
        raise ValueError(
            f"{user} does not hold for an angle, whose error wraps. Use "
            f"bounds.information or bounds.optimal."
        )


def cone_problem(
    model: Model, cone: Cone, ts: TimesLike, inputs: NumbersLike, user: str
) -> tuple[Model, Cone, Times]:
    check_type(cone, Cone, "cone", "an fx.Cone")
    model, times = model_and_times(model, ts, inputs)
    cone = cast(cone, times.ts.dtype)
    check_suits(model, cone, user, times.input(0))
    check_no_angles(model, user)
    return model, cone, check_cone(model, cone, times)


def over_rows(
    rate: Callable[[Array, Array | None, Array], Array], start: Array, times: Times
) -> Float[Array, "T *shape"]:
    """Integrate p' = rate(t, u, p) from the start, of shape (..., n, n)."""
    return _integrated(lambda _, t, u, p: rate(t, u, p), start, times)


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
    elapsed = jnp.cumsum(times.dts)

    def field(s: Array, t: Array, u: Array | None, p: Array) -> Array:
        if table is None:
            return rate(t, p, *densities(model, t, u))
        row = jax.vmap(lambda x: jnp.interp(s, elapsed, x))(table.T)
        return rate(t, p, *densities(model, t, u), row)

    return _integrated(field, jnp.full(shape, model.prior.cov[0, 0]), times)


def _integrated(rate: Callable[..., Array], start: Array, times: Times) -> Array:
    """Over the time s since the first row, as the times may have been rounded together."""
    elapsed = jnp.cumsum(times.dts)

    def field(s: Array, p: Array) -> Array:
        row = jnp.maximum(jnp.searchsorted(elapsed, s) - 1, 0)
        return rate(s, times.ts[0] + s, times.input(row), p)

    return integrate(field, start, elapsed)


def checked(bound: _T) -> _T:
    message = (
        "The bound's equation could not be integrated. Check that the model and the "
        "cone are finite at every time and that the sensor has noise, or use float64."
    )
    return require(bound, _are_finite(jax.tree.leaves(bound)), message)


@numpy_if_known
def _are_finite(xp: ModuleType, curves: list[Array]) -> Array:
    return xp.isfinite(xp.stack(curves))
