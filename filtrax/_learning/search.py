"""Look further than a gradient can: at other sizes of each parameter, and along valleys.

A gradient is blind on a plateau, such as that of a threshold which nothing reaches, and
is not finite where the filter is unstable. `tune` and `fit` both search with this.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks.constraints import Constraint
from .minimise import Point, ValueAndGradient, hessian, lbfgs
from .parameters import Coordinates, Parameters, is_logarithmic

# Two parameters that are each out by 1,000 may have a ratio that is out by a million.
_FACTORS = 10 ** np.array([0.3, 0.6, 1, 1.5, 2, 2.5, 3, 4, 5, 6])
_LOST_SCALES = 10.0 ** np.array(
    [9, 13, 20]
)  # Upwards, for one that has sunk out of sight.
_FAR = 10.0  # A factor that small steps are slow to cover.
_FEW = 32  # Entries that can each be tried alone. Beyond that, whole arrays are.
_ROUNDS = 3  # Over all lines, since one leap may open the way for another.
_VALLEYS = 4  # The most that are followed, which bounds the cost.
_TRADES = 10  # Likewise: all pairs of five arrays.
_NUDGE = 1.05  # A factor for differences, wide enough to smooth over kinks.
_FELT = 0.2  # The change in the loss, as a share, that a step of one unit should make.
_DECADES = 4.0  # How far from an entry's size its unit is sought,
_BISECTIONS = 4  # and how finely: to half a decade.
_STEPS = 30  # Of L-BFGS,
_REACH = 10.0  # and the most units that they may cover.


def flat(at: Coordinates) -> Point:
    return np.concatenate([np.ravel(x) for x in at]).astype(float)


class Margin(NamedTuple):
    """A change in the loss: a share of its size, and a fixed amount."""

    share: float = 0.0
    amount: float = 0.0

    def of(self, loss: float) -> float:
        return self.share * abs(loss) + self.amount


class Search:
    """A loss of all the coordinates in one vector. It must not change from call to call.

    Args:
        uphill: A rise in the loss that ends the trials in one direction.
        value: The loss alone, if that is quicker to get.
    """

    def __init__(
        self,
        parameters: Parameters,
        loss: ValueAndGradient,
        uphill: Margin,
        value: Callable[[Point], float] | None = None,
    ):
        self._loss = loss
        self._uphill = uphill
        self._loss_alone = value or (lambda point: loss(point)[0])
        diagonals = parameters.diagonals()
        # These mix the rows of a covariance's root, and must grow and shrink with their row.
        self._mixing = np.flatnonzero(diagonals >= 0)
        self._rows = diagonals[self._mixing]
        kinds = [kind for _, kind in parameters.chosen]
        starts = [np.asarray(x) for x in parameters.picked(parameters.start)]
        self._owner = np.repeat(np.arange(len(starts)), [x.size for x in starts])
        self._scale = np.concatenate([*map(is_logarithmic, starts, kinds)])
        self._live = np.concatenate([np.ravel(x) for x in parameters.moving()])
        self._free = np.array([x is Constraint.FREE for x in kinds])[self._owner]
        self._sized = self._live & (self._scale | self._free)
        self._zero = flat(parameters.zeros())
        self._few = self._live.sum() <= _FEW

    def _value(self, point: Point) -> float:
        value = self._loss_alone(point)
        return value if np.isfinite(value) else np.inf

    def lines(self) -> list[Point]:
        """The power of the factor that each entry takes: all, each array's, and each alone."""
        sized = self._sized
        groups = [sized, *(sized & (self._owner == k) for k in np.unique(self._owner))]
        alone = sized if self._few else sized & self._scale
        if alone.sum() <= _FEW:
            groups += [np.arange(len(sized)) == k for k in np.flatnonzero(alone)]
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
        if not (self._few and self._sized.sum() > 1):
            return []
        axes = np.eye(len(point))[self._sized]

        def slope(logs: Point) -> Point:
            at = self._times(point, logs @ axes, np.e)
            grad = self._loss(at)[1]
            slopes = grad * np.where(self._scale, 1, at - self._zero)
            np.add.at(slopes, self._rows, (grad * at)[self._mixing] / 2)
            return slopes[self._sized]

        with np.errstate(all="ignore"):
            matrix = hessian(slope, len(axes), np.log(_NUDGE))
        if not np.isfinite(matrix).all():
            return []
        curvatures, lines = np.linalg.eigh(matrix)
        flattest = lines.T[np.argsort(np.abs(curvatures))[:-1][:_VALLEYS]]
        return [x @ axes / np.abs(x).max() for x in flattest]

    def _times(self, point: Point, line: Point, factor: float) -> Point:
        free = self._zero + np.sign(factor) * abs(factor) ** line * (point - self._zero)
        scale = point + line * np.log(abs(factor))
        moved = np.where(line == 0, point, np.where(self._scale, scale, free))
        moved[self._mixing] *= abs(factor) ** (line[self._rows] / 2)
        return moved

    def rescaled(
        self, point: Point, lines: list[Point], worth: Margin, far_only: bool = False
    ) -> tuple[Point, float]:
        """Along each line in turn, if the gain is `worth` it. Also gives the loss there."""
        value = self._value(point)
        for line in lines:
            tried = self._along(point, line, value)
            least = min(tried.values())
            if not (np.isfinite(least) and value - least > worth.of(least)):
                continue
            # The nearest that is about as good, so as not to end far out on a plateau.
            good = [x for x in tried if tried[x] <= least + worth.of(least) / 2]
            factor = good[int(np.argmin(np.abs(np.log(np.abs(good)))))]
            if not far_only or not 1 / _FAR < factor < _FAR or value == np.inf:
                point = self._times(point, line, factor)
                value = tried[factor]
        return point, value

    def leap(self, point: Point, worth: Margin, thorough: bool) -> Point:
        """Resize whatever is `worth` it. Unless `thorough`, only by far."""
        for _ in range(_ROUNDS):
            before = point
            slanted = self._trades() + self._valleys(point) if thorough else []
            point, _ = self.rescaled(point, self.lines() + slanted, worth, not thorough)
            if point is before:
                break
        return point

    def _along(self, point: Point, line: Point, value: float) -> dict[float, float]:
        """The loss at each factor: larger, smaller and of the other sign, until it rises."""
        tried = {1.0: value}
        if np.array_equal(self._times(point, line, 2), point):
            return tried
        rays = [_FACTORS, 1 / _FACTORS]
        if self._scale[line != 0].all() and line.min() >= 0:
            rays[0] = np.append(_FACTORS, _LOST_SCALES)
        if not self._scale[line != 0].any():
            rays.append(-np.append(1, _FACTORS))
        for ray in rays:
            least = value
            for factor in ray:
                found = tried[factor] = self._value(self._times(point, line, factor))
                if found > least + self._uphill.of(least):
                    break
                least = min(least, found)
        return tried

    def units(self, point: Point) -> Point:
        """How far each coordinate should step, here. Those of a scale stay at one."""
        units = np.ones_like(point)
        sizes = np.abs(point - self._zero) * self._live
        for k in np.unique(self._owner[self._free]):
            units[self._owner == k] = sizes[self._owner == k].max() or 1
        squares = np.exp(np.where(self._scale, point, 0))  # Of the length of each row.
        np.add.at(squares, self._rows, point[self._mixing] ** 2)
        units[self._mixing] = np.sqrt(squares[self._rows])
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
        start = self._value(point)
        if not (self._few and 0 < abs(start) < np.inf):
            return point

        def relative(z: Point) -> tuple[float, Point]:
            value, grad = self._loss(point + units * z)
            return (value - start) / abs(start), units * grad / abs(start)

        end = lbfgs(relative, np.full(len(point), _REACH), _STEPS, 1e-6)
        return point + units * end.point
