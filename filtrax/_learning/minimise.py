"""L-BFGS, Newton's method and the Hessian, for `tune` and `fit` alike.

They work on the host, on a function of one flat vector, and start at zero. Each caller
chooses the units, so that a step of one is large but not absurd.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " size"]
ValueAndGradient = Callable[[Point], tuple[float, Point]]
_MEMORY = 30  # Steps that L-BFGS remembers.
_NUDGE = 1e-5  # For differences of a gradient in float64.


class Minimum(NamedTuple):
    point: Point
    value: float
    history: list[float]  # The value after each step.


def lbfgs(
    function: ValueAndGradient, reach: Point, steps: int, tolerance: float
) -> Minimum:
    """No coordinate goes beyond its `reach`. It stops at a relative gain of `tolerance`."""
    options = {
        "maxiter": steps,
        "maxfun": 2 * steps + 10,
        "maxcor": _MEMORY,
        "ftol": tolerance,
        "gtol": tolerance**0.5 / 30,
    }
    bounds = [(-x, x) for x in reach]
    return _by_scipy(
        function, len(reach), method="L-BFGS-B", bounds=bounds, options=options
    )


def newton(function: ValueAndGradient, size: int, steps: int) -> Minimum:
    """In a trust region, which also leads away from a saddle."""
    return _by_scipy(
        function,
        size,
        method="trust-exact",
        hess=lambda point: hessian(lambda x: function(point + x)[1], size),
        options={"maxiter": steps, "gtol": 1e-7},
    )


def hessian(
    gradient: Callable[[Point], Point], size: int, nudge: float = _NUDGE
) -> Float[np.ndarray, "size size"]:
    """At zero, by central differences."""
    rows = np.array([gradient(h) - gradient(-h) for h in nudge * np.eye(size)])
    return (rows + rows.T) / (4 * nudge)


def _by_scipy(function: ValueAndGradient, size: int, **how: object) -> Minimum:
    import scipy.optimize

    zero = np.zeros(size)
    first = function(zero)
    start = first[0]
    ceiling = start + 1 + abs(start)
    history = []

    def finite(point: Point) -> tuple[float, Point]:
        value, grad = function(point) if point.any() else first
        if value < ceiling and np.isfinite(grad).all():
            return value, grad
        return ceiling, zero  # A line search cannot back away from infinity.

    def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun)

    end = scipy.optimize.minimize(finite, zero, jac=True, callback=record, **how)
    if not end.fun <= start:
        return Minimum(zero, start, history)
    return Minimum(end.x, float(end.fun), history)
