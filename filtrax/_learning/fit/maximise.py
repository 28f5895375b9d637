"""Find the likelihood's peak from far away, and say whether it is one."""

from typing import NamedTuple

import numpy as np

from .likelihood import Surface

_NATS = 1e-3  # A gain below this is none.
_FEW = 12  # The most coordinates for which Newton's method pays.
_MANY = 200  # The most for which a Hessian does.
# Near zero a variance has no slope to follow, so other sizes are simply tried.
_DECADES = np.log(10) * np.array([0.5, 1, 2, 3, 4, 6, 9, 13, 20])


class Summit(NamedTuple):
    history: list[float]
    value: float
    hessian: np.ndarray | None
    promised: float  # What a step could still gain.

    @property
    def converged(self) -> bool:
        return self.promised < _NATS


def climb(surface: Surface, steps: int) -> Summit:
    """Rounds of SciPy's optimisers, each in units of where the last one ended."""
    import scipy.optimize

    zero = np.zeros(surface.size)
    history = [surface(zero)[0]]

    def descend(method: str, **extra: object) -> None:
        if len(history) > steps:
            return

        def finite(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = surface(theta)  # A line search cannot back away from infinity.
            return min(value, start + 10 * (1 + abs(start))), grad

        def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            history.append(intermediate_result.fun)

        start = history[-1]
        options = {"maxiter": steps + 1 - len(history), "gtol": 1e-7}
        options |= (
            {"ftol": 1e-13, "maxcor": 30}
            if method == "L-BFGS-B"
            else {"maxiter": min(options["maxiter"], 25)}
        )
        end = scipy.optimize.minimize(
            finite,
            zero,
            method=method,
            jac=True,
            callback=record,
            options=options,
            **extra,
        )
        surface.move(end.x if end.fun <= start else zero)
        history[-1] = min(end.fun, start)

    leap = np.inf
    while len(history) <= steps:
        before = history[-1]
        descend(
            "L-BFGS-B",
            bounds=[(-12, 12) if x else (None, None) for x in surface.is_scale],
        )
        if surface.size <= _FEW:
            descend("trust-exact", hess=surface.hessian)
        if len(history) > steps:
            break
        leap = history[-1] - _leap(surface, history[-1])
        history.append(history[-1] - leap)
        if before - history[-1] < _NATS / 10:
            break
    value, grad = surface(zero)
    if surface.size > _MANY:
        return Summit(history, value, None, max(leap, float(grad @ grad)))
    hessian = surface.hessian(zero)
    return Summit(
        history, value, hessian, max(leap, _promise(surface, value, grad, hessian))
    )


def _leap(surface: Surface, value: float) -> float:
    """Try each coordinate, and all scales together, at very different sizes."""
    axes = np.eye(surface.size)
    lines = [
        axes[i]
        for i in range(surface.size)
        if surface.is_scale[i] or surface.size <= _FEW
    ]
    for line in [*lines, surface.is_scale.astype(float)]:
        lengths = _DECADES if surface.is_scale @ line else np.expm1(_DECADES[:5])
        trials = [sign * length * line for length in lengths for sign in (1, -1)]
        values = [surface.value(theta) for theta in trials]
        if min(values) < value - _NATS / 100:
            surface.move(trials[int(np.argmin(values))])
            value = min(values)
    return value


def _promise(
    surface: Surface, value: float, grad: np.ndarray, hessian: np.ndarray
) -> float:
    """Newton's estimate of what is left to gain, or what trying each axis finds.

    The trials expose a saddle, and a surface that is too rough for its own gradient.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures = np.maximum(np.abs(curvatures), 1e-2)
    newton = np.sum((grad @ axes) ** 2 / curvatures) / 2
    strides = (axes / np.sqrt(np.maximum(curvatures, 1))).T
    trials = [
        surface.value(size * stride)
        for stride in strides
        for size in (-0.3, -0.05, 0.05, 0.3)
    ]
    return max(float(newton), value - min(trials))
