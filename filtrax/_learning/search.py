"""Look further than a gradient can: at other sizes of each parameter, and along valleys.

A gradient is blind on a plateau, such as that of a threshold which nothing reaches, and
is not finite where the filter is unstable. All trials here share one draw of paths.
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._checks.constraints import Constraint
from .parameters import Coordinates, Parameters, is_logarithmic

Point = Float[np.ndarray, " size"]

# Two parameters that are each out by 1,000 may have a ratio that is out by a million.
_FACTORS = 10 ** np.array([0.3, 0.6, 1, 1.5, 2, 2.5, 3, 4, 5, 6])
_FAR = 10.0  # A factor that small steps are slow to cover.
_FEW = 32  # Entries that can each be tried alone. Beyond that, whole arrays are.
_UPHILL = 0.05  # A rise in the loss, as a share, that ends a line.
_ROUNDS = 3  # Over all lines, since one leap may open the way for another.
_VALLEYS = 4  # The most that are followed, which bounds the cost.
_TRADES = 10  # Likewise: all pairs of five arrays.
_NUDGE = 1.05  # A factor for differences, wide enough to smooth over kinks.
_FELT = 0.2  # The change in the loss, as a share, that a step of one unit should make.
_DECADES = 4.0  # How far from an entry's size its unit is sought,
_BISECTIONS = 4  # and how finely: to half a decade.
_EVALUATIONS = 40  # For a slide.
_SLIDE = 10.0  # The most units that it may cover.


def flat(at: Coordinates) -> Point:
    return np.concatenate([np.ravel(x) for x in at]).astype(float)


class Survey:
    """`loss` gives the value and the gradient, always on the same paths."""

    def __init__(
        self,
        parameters: Parameters,
        loss: Callable[[Coordinates], tuple[float, Coordinates]],
    ):
        self._loss = loss
        self._like = parameters.origin
        kinds = [kind for _, kind in parameters.chosen]
        starts = [np.asarray(x) for x in parameters.picked(parameters.start)]
        self._owner = np.repeat(np.arange(len(starts)), [x.size for x in starts])
        self._scale = np.concatenate([*map(is_logarithmic, starts, kinds)])
        self._live = np.concatenate([np.ravel(x) for x in parameters.moving()])
        self._free = np.array([x is Constraint.FREE for x in kinds])[self._owner]
        self._sized = self._live & (self._scale | self._free)
        self._zero = flat(parameters.zeros())
        self._few = self._live.sum() <= _FEW

    def coordinates(self, point: Point) -> Coordinates:
        return tuple(
            point[self._owner == k].reshape(x.shape).astype(x.dtype)
            for k, x in enumerate(self._like)
        )  # type: ignore

    def _value(self, point: Point) -> float:
        value = self._loss(self.coordinates(point))[0]
        return value if np.isfinite(value) else np.inf

    def _lines(self) -> list[Point]:
        """The power of the factor that each entry takes: all, each array's, and each alone."""
        sized = self._sized
        groups = [sized, *(sized & (self._owner == k) for k in range(len(self._like)))]
        if self._few:
            groups += list(np.eye(len(sized), dtype=bool)[sized])
        return list({x.tobytes(): x.astype(float) for x in groups if x.any()}.values())

    def _trades(self) -> list[Point]:
        """One array up and another down, for when only their product counts."""
        arrays = [
            self._sized & (self._owner == k) for k in np.unique(self._owner[self._sized])
        ]
        pairs = itertools.combinations(arrays, 2) if self._few else ()
        return [a.astype(float) - b for a, b in itertools.islice(pairs, _TRADES)]

    def _valleys(self, point: Point) -> list[Point]:
        """The flattest axes of the Hessian in the logarithms of the entries' sizes."""
        axes = np.eye(len(point))[self._sized]
        if not (self._few and len(axes) > 1):
            return []

        def slope(at: Point) -> Point:
            grad = flat(self._loss(self.coordinates(at))[1])
            return (grad * np.where(self._scale, 1, at - self._zero))[self._sized]

        with np.errstate(all="ignore"):
            ends = [
                [slope(self._times(point, axis, x)) for axis in axes]
                for x in (_NUDGE, 1 / _NUDGE)
            ]
            hessian = np.subtract(ends[0], ends[1])
        if not np.isfinite(hessian).all():
            return []
        curvatures, lines = np.linalg.eigh(hessian + hessian.T)
        flattest = lines.T[np.argsort(np.abs(curvatures))[:-1][:_VALLEYS]]
        return [x @ axes / np.abs(x).max() for x in flattest]

    def _times(self, point: Point, line: Point, factor: float) -> Point:
        free = self._zero + np.sign(factor) * abs(factor) ** line * (point - self._zero)
        scale = point + line * np.log(abs(factor))
        return np.where(line == 0, point, np.where(self._scale, scale, free))

    def leap(self, point: Point, worth: float, thorough: bool) -> Point:
        """Resize whatever gains the share `worth`. Unless `thorough`, only by far."""
        value = self._value(point)
        for _ in range(_ROUNDS):
            before = point
            slanted = self._trades() + self._valleys(point) if thorough else []
            for line in self._lines() + slanted:
                tried = self._along(point, line, value)
                least = min(tried.values())
                if not (np.isfinite(least) and value - least > worth * abs(least)):
                    continue
                # The nearest that is about as good, so as not to end far out on a plateau.
                slack = worth * abs(least) / 2
                good = [x for x in tried if tried[x] <= least + slack]
                factor = min(good, key=lambda x: abs(np.log(abs(x))))
                if thorough or not 1 / _FAR < factor < _FAR or value == np.inf:
                    point = self._times(point, line, factor)
                    value = tried[factor]
            if point is before:
                break
        return point

    def _along(self, point: Point, line: Point, value: float) -> dict[float, float]:
        """The loss at each factor: larger, smaller and of the other sign, until it rises."""
        tried = {1.0: value}
        if np.array_equal(self._times(point, line, 2), point):
            return tried
        rays = [_FACTORS, 1 / _FACTORS]
        if not self._scale[line != 0].any():
            rays.append(-np.append(1, _FACTORS))
        for ray in rays:
            least = value
            for factor in ray:
                found = tried[factor] = self._value(self._times(point, line, factor))
                if found > least + _UPHILL * abs(least):
                    break
                least = min(least, found)
        return tried

    def units(self, point: Point) -> Point:
        """How far each coordinate should step, here. Those of a scale stay at one."""
        units = np.ones_like(point)
        sizes = np.abs(point - self._zero) * self._live
        for k in np.unique(self._owner[self._free]):
            units[self._owner == k] = sizes[self._owner == k].max() or 1
        if not self._few:
            return units
        # An entry's size says little if it is near zero, or far from a chosen origin.
        value = self._value(point)
        axes = np.eye(len(point))
        for i in np.flatnonzero(self._free & self._live):
            low = -_DECADES
            high = _DECADES
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                step = units[i] * 10**middle * axes[i]
                changes = (abs(self._value(point + x) - value) for x in (step, -step))
                felt = any(x > _FELT * abs(value) for x in changes)
                low, high = (low, middle) if felt else (middle, high)
            if high < _DECADES:  # Else the loss hardly depends on it.
                units[i] *= 10**high
        return units

    def slide(self, point: Point, units: Point) -> Point:
        """Down by L-BFGS, which follows a narrow valley where Adam only crosses it."""
        import scipy.optimize

        start = self._value(point)
        if not (self._few and 0 < abs(start) < np.inf):
            return point

        def relative(z: Point) -> tuple[float, Point]:
            value, grad = self._loss(self.coordinates(point + units * z))
            rise = (value - start) / abs(start)
            slope = units * flat(grad) / abs(start)
            if not (rise < 1 and np.isfinite(slope).all()):
                return 1.0, 0 * z  # A line search cannot back away from infinity.
            return rise, slope

        end = scipy.optimize.minimize(
            relative,
            0 * point,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_SLIDE, _SLIDE)] * len(point),
            options={"maxfun": _EVALUATIONS, "ftol": 1e-6},
        )
        return point + units * end.x if end.fun < 0 else point
