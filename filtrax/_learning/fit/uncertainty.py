"""Standard errors of a fit: from the curvature, or from the profile where that misleads.

The profile of a coordinate is the likelihood with all the others fitted again. Its 95%
interval is where it stays within 1.92 of the peak (Wilks' theorem).
"""

import numpy as np
from jaxtyping import Float

from ..._checks.constraints import Constraint
from ..minimise import Point, lbfgs
from .likelihood import Surface

_Z = 1.96  # Standard errors in half a 95% interval.
_SKEW = 2.0  # How many times further the profile may reach before it overrules.
_FEW = 12  # Coordinates for which fitting the others again is affordable.
_ZERO = 30.0  # A scale whose logarithm falls by this much is as good as zero.
_STRIDES = 40  # Outwards, each at least doubling, before a coordinate counts as unknown.
_BISECTIONS = 6


def standard_errors(
    surface: Surface, hessian: Float[np.ndarray, "size size"] | None, at_peak: bool
) -> Float[np.ndarray, " entries"] | None:
    """Of each chosen entry. Infinite where the data say nothing.

    They are those of the observed information, unless the profile reaches twice as far,
    or a scale may be zero. Then 1.96 of them span the profile's longer side.
    """
    if hessian is None:
        return None
    units = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-12))
    curvatures, axes = np.linalg.eigh(hessian / np.outer(units, units))
    slopes = surface.slopes / units
    flat = curvatures < 1e-7
    roots = axes[:, ~flat] / np.sqrt(curvatures[~flat])
    unknown = np.linalg.norm(slopes @ axes[:, flat], axis=1) > 1e-3 * np.linalg.norm(
        slopes, axis=1
    )
    errors = np.where(unknown, np.inf, np.linalg.norm(slopes @ roots, axis=1))
    if not at_peak:
        return errors
    cov = roots @ roots.T / np.outer(units, units)
    known = np.linalg.norm(axes[:, flat], axis=1) < 1e-3
    return _with_covariances(
        surface, np.maximum(errors, _by_profile(surface, cov, known))
    )


def _with_covariances(surface: Surface, errors: np.ndarray) -> np.ndarray:
    """Beside a variance that may be zero, no one coordinate moves a covariance far.

    If the likelihood falls linearly with two variances, both can go halfway at once, and
    their covariance can be the geometric mean of those halves.
    """
    parameters = surface.parameters
    widened = []
    arrays = zip(
        surface.as_arrays(errors), parameters.picked(parameters.start), strict=True
    )
    for (error, value), (_, kind) in zip(arrays, parameters.chosen, strict=True):
        least = 0.0
        if kind is Constraint.COVARIANCE and value.ndim >= 2:
            own, variances = (np.diagonal(x, 0, -2, -1) for x in (error, value))
            edge = variances < _Z * own
            roots = np.sqrt(np.where(own < np.inf, own, 0))
            either = (edge[..., None] | edge[..., None, :]) & (error > 0)
            least = either * roots[..., None] * roots[..., None, :] / 2
        widened.append(np.ravel(np.maximum(error, least)))
    return np.concatenate(widened)


def _by_profile(surface: Surface, cov: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each entry, its furthest move within the intervals that overrule, over 1.96."""
    peak = surface(np.zeros(surface.size))[0]
    profiles = [_Profile(surface, cov, int(j), peak) for j in np.flatnonzero(known)]
    at_edge = any(p.is_scale and p.inside(-_ZERO) is not None for p in profiles)
    centre = surface.entries(np.zeros(surface.size))
    reach = np.zeros_like(centre)
    for profile in profiles:
        for sign in (1, -1):
            end, bounded = profile.end(sign * _Z * (1 if at_edge else _SKEW))
            with np.errstate(invalid="ignore"):  # An infinite variance stays so.
                moved = np.nan_to_num(np.abs(surface.entries(end) - centre))
            if not bounded:
                moved[surface.slopes[:, profile.index] != 0] = np.inf
            reach = np.maximum(reach, moved)
    return reach / _Z


class _Profile:
    def __init__(self, surface: Surface, cov: np.ndarray, index: int, peak: float):
        self.surface = surface
        self.index = index
        self.limit = peak + _Z**2 / 2
        self.is_scale = bool(surface.is_scale[index])
        self.errors = np.sqrt(np.diag(cov))
        self.ridge = cov[index] / cov[index, index]

    def inside(self, at: float, near: Point | None = None) -> Point | None:
        """A point within the interval that has this coordinate `at`, if one is found."""
        own = np.arange(self.surface.size) == self.index
        starts = [at * self.ridge, np.where(own, at, 0 if near is None else near)]
        value, start = min(
            ((self.surface.value(x), x) for x in starts), key=lambda x: x[0]
        )
        if value > self.limit and np.isfinite(value) and 1 < len(own) <= _FEW:
            units = np.where(
                own, 0, np.where(self.errors > 0, self.errors, 1).clip(max=1)
            )

            def others(z: Point) -> tuple[float, Point]:
                # The logarithm tames the cliff that a scale near zero may stand on.
                found, grad = self.surface(start + units * z)
                excess = max(min(found, 2 * value - self.limit) - self.limit, -1) + 3
                return np.log(excess), units * grad / excess

            z = lbfgs(others, np.full(len(own), np.inf), 15, 1e-3).point
            value = self.surface.value(start + units * z)
            start = start + units * z
        return start if value <= self.limit else None

    def end(self, errors: float) -> tuple[Point, bool]:
        """Where the interval ends, if beyond so many standard errors, and whether it does."""
        at = errors * self.errors[self.index]
        if self.is_scale:  # The errors are those of the scale, not of its logarithm.
            at = np.log1p(at) if at > -1 else -_ZERO
        if (point := self.inside(at)) is None:
            return np.zeros(self.surface.size), True
        for _ in range(_STRIDES):
            if self.is_scale and at <= -_ZERO:
                return point, True
            beyond = at + np.sign(at) * min(abs(at), 2) if self.is_scale else 2 * at
            if (further := self.inside(beyond, point)) is None:
                break
            at = beyond
            point = further
        else:
            return point, self.is_scale and at < 0
        for _ in range(_BISECTIONS):
            middle = (at + beyond) / 2
            if (further := self.inside(middle, point)) is None:
                beyond = middle
            else:
                at = middle
                point = further
        return point, True
