"""Find the likelihood's peak from far away, and say whether it is one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..minimise import Minimum, Point, hessian, lbfgs, newton
from ..search import Margin
from .likelihood import Surface
from .noisy import noisy_peak

_NATS = 1e-3  # A gain below this is none.
_HOPELESS = 1e3  # A loss of so many nats ends the search in that direction.
_FEW = 12  # Coordinates for which Newton's method pays,
_MANY = 200  # and a Hessian does.
_NEWTON_STEPS = 25
_REACH = 12.0  # Of a scale's logarithm, in one round.
_ROUGH_STEPS = 8  # Of L-BFGS on a noisy likelihood, which only bring it near.


class Peak(NamedTuple):
    history: list[float]  # Of minus the log-likelihood, with the start.
    hessian: Float[np.ndarray, "size size"] | None
    converged: bool
    is_noisy: bool = False  # Whether the likelihood changes with the key.


def maximise(surface: Surface, steps: int) -> Peak:
    """The surface is left centred on the peak."""
    zero = np.zeros(surface.size)
    history = [surface(zero)[0]]
    if surface.has_key and not abs(surface.under_a_fresh_key(zero) - history[0]) < _NATS:
        return _maximise_noisy(surface, history, steps)
    leap = np.inf
    while len(history) <= steps:
        before = history[-1]
        _by_lbfgs(surface, history, steps)
        if surface.size <= _FEW and len(history) <= steps:
            left = min(steps + 1 - len(history), _NEWTON_STEPS)
            _go_to(newton(surface, surface.size, left), surface, history)
        if len(history) > steps:
            break
        leap = _rescale(surface, history, _NATS / 100)
        if before - history[-1] < _NATS / 10:
            break
    value, grad = surface(zero)
    if surface.size > _MANY:
        return Peak(history, None, max(leap, float(grad @ grad)) < _NATS)
    curvature = hessian(lambda x: surface(x)[1], surface.size)
    promised = max(leap, _promise(surface, value, grad, curvature))
    return Peak(history, curvature, promised < _NATS)


def _go_to(minimum: Minimum, surface: Surface, history: list[float]) -> None:
    """So that each round works in the units of where the last one ended."""
    surface.move(minimum.point)
    history += minimum.history
    history[-1] = minimum.value


def _by_lbfgs(surface: Surface, history: list[float], steps: int) -> None:
    reach = np.where(surface.is_scale, _REACH, np.inf)
    _go_to(lbfgs(surface, reach, steps + 1 - len(history), 1e-13), surface, history)


def _rescale(surface: Surface, history: list[float], worth: float) -> float:
    """Near zero a variance has no slope to follow, so other sizes are simply tried."""
    before = history[-1]
    point, value = surface.rescaled(Margin(amount=worth), Margin(amount=_HOPELESS))
    _go_to(Minimum(point, value, [value]), surface, history)
    return before - value


def _promise(surface: Surface, value: float, grad: Point, hessian: np.ndarray) -> float:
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


def _maximise_noisy(surface: Surface, history: list[float], steps: int) -> Peak:
    if surface.size > _FEW:  # Too many for a regression, so nothing can confirm the peak.
        _by_lbfgs(surface, history, steps)
        return Peak(history, None, False, is_noisy=True)
    zero = np.zeros(surface.size)
    _by_lbfgs(surface, history, min(steps, _ROUGH_STEPS))
    # A leap that luck could account for would land on a plateau as readily as leave one.
    noise = np.std([surface.under_a_fresh_key(zero) for _ in range(8)])
    if len(history) <= steps and np.isfinite(noise):
        _rescale(surface, history, 1 + 4 * noise)
    peak = noisy_peak(
        surface.under_a_fresh_key, surface.is_scale, steps + 1 - len(history)
    )
    # Moving changes the coordinates, so the spread is carried over by way of the entries.
    centre = surface.entries(peak.point)
    with np.errstate(invalid="ignore"):  # An infinite variance stays so.
        moves = [surface.entries(peak.point + 1e-6 * x) - centre for x in peak.root.T]
    surface.move(peak.point)
    root = np.linalg.lstsq(surface.slopes, np.nan_to_num(np.transpose(moves)) / 1e-6)[0]
    history += peak.history
    history[-1] = surface.value(zero)
    curvature = np.linalg.pinv(root @ root.T) if peak.history else None
    return Peak(history, curvature, peak.converged, is_noisy=True)
