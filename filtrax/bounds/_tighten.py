"""Lower a cone's guarantee by tuning its weights, with gradients through its equation."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_count, as_weights
from .._checks.host import to_device
from .._cones.cone import Cone, is_scalar
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._engine import compiled
from .._model.model import Model
from .._model.times import Times
from ..gains import Table
from . import _matrix
from ._equations import cone_problem

_MOST_LOG = 4.0  # Of a factor. Far from the usual weights, the equation is stiff.


def tighten_cone(
    model: Model,
    cone: Cone,
    ts: TimesLike,
    *,
    weights: ArrayLike | None = None,
    knots: int = 4,
    steps: int = 30,
    inputs: NumbersLike = None,
) -> Cone:
    """The same limits, with the `factors` that make the mean of the upper bound least.

    The usual weights make det P grow least at each instant, which is not the least error
    over a run. Give the result to `BoundOptimal`, whose gain then has the lower guarantee.
    A cone of numbers cannot be improved, and is returned as it is.

    Args:
        model: An SDE with a `Continuous` sensor and Normal noise.
        cone: Limits on its slopes.
        ts: The times, (T,).
        weights: On each state's squared error, (n,).
        knots: The factors are free at this many times, and linear between them.
        steps: The most steps of L-BFGS.
        inputs: Known inputs, (T, ...).
    """
    from scipy.optimize import minimize

    model, cast_cone, times = cone_problem(model, cone, ts, inputs, "bounds.tighten_cone")
    if is_scalar(cone) or len(times) == 1:
        return cone
    dtype = times.ts.dtype
    first, last = np.asarray(times.ts)[[0, -1]]
    at = to_device(np.linspace(first, last, as_count(knots, "knots", 2), dtype=dtype))
    n = model.size
    shape = (knots, n + model.count_readings(times.input(0)))
    weights = as_weights(weights, n)

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        point = logs.reshape(shape).astype(dtype)
        value, slope = _loss_and_slope(model, cast_cone, times, at, point, weights)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            # A finite height lets the line search step back.
            return given + 10, np.zeros_like(logs)
        return float(value), np.ravel(slope).astype(float)

    curve = _matrix.upper(model, cast_cone, times)
    given = float(
        _loss(np, np.asarray(_matrix.require_finite(curve)), np.asarray(weights))
    )
    start = np.zeros(np.prod(shape))
    bounds = [(-_MOST_LOG, _MOST_LOG)] * len(start)
    options = {"maxiter": as_count(steps, "steps"), "ftol": 1e-5}
    found = minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    if not found.fun < given:
        return cone
    return _with_factors(cone, at, np.exp(found.x).reshape(shape).astype(dtype), n)


def _with_factors(cone: Cone, knots: Array, factors: Array | np.ndarray, n: int) -> Cone:
    tables = (Table(knots, factors[:, :n]), Table(knots, factors[:, n:]))
    return Cone(cone.drift, cone.sensor, region=cone.region, factors=tables)  # type: ignore[arg-type]


def _loss(xp: ModuleType, bound: ArrayLike, weights: ArrayLike) -> Array:
    return xp.log(xp.mean(xp.diagonal(bound, axis1=1, axis2=2) @ weights))


@compiled
def _loss_and_slope(
    model: Model,
    cone: Cone,
    times: Times,
    knots: Array,
    logs: Float[Array | np.ndarray, "K n+m"],
    weights: Array,
) -> tuple[Array, Array]:
    def loss(logs: Array) -> Array:
        tuned = _with_factors(cone, knots, jnp.exp(logs), model.size)
        return _loss(jnp, _matrix.upper(model, tuned, times), weights.astype(logs.dtype))

    return jax.value_and_grad(loss)(logs)
