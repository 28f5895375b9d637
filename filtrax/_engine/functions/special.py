"""Functions that follow from the elementary ones, and those that densities need."""

import math
import statistics
from collections.abc import Callable

import numpy as np

from ..graph.nodes import Node, where
from .elementary import (
    approximant,
    atan2,
    cos,
    exp,
    expm1,
    log,
    log1p,
    polynomial,
    power,
    series,
    sin,
    with_sign,
)


def _root_of_one_less_square(x: Node) -> Node:
    return ((1 - x) * (1 + x)).then("sqrt")


def asin(x: Node) -> Node:
    return atan2(x, _root_of_one_less_square(x))


def acos(x: Node) -> Node:
    return atan2(_root_of_one_less_square(x), x)


def cosh(x: Node) -> Node:
    root = exp(abs(x) * 0.5)  # e^|x| itself would overflow too soon.
    return root * 0.5 * root + 0.5 / (root * root)


def sinh(x: Node) -> Node:
    rise = abs(expm1(abs(x)))
    return with_sign(where(abs(x) > 40, cosh(x), (rise + rise / (rise + 1)) * 0.5), x)


def _area(size: Node, excess: Node) -> Node:
    """log(1 + excess), which tends to log 2 size, without overflow."""
    far = size > 1e9
    return log1p(where(far, size, excess)) + where(far, math.log(2) - 1 / size, 0)


def asinh(x: Node) -> Node:
    excess = abs(x) + x * x / (1 + (1 + x * x).then("sqrt"))
    return with_sign(abs(_area(abs(x), excess)), x)


def acosh(x: Node) -> Node:
    excess = x - 1 + ((x - 1) * (x + 1)).then("sqrt")
    return where(x < 1, math.nan, _area(x, excess))


def atanh(x: Node) -> Node:
    return with_sign(abs(log1p(2 * abs(x) / (1 - abs(x))) * 0.5), x)


def cbrt(x: Node) -> Node:
    guess = power(abs(x), x.like(1 / 3))
    # One step of Newton's method, since 1/3 itself was rounded.
    better = guess + (abs(x) / (guess * guess) - guess) / 3
    return with_sign(where((guess > 0) & (guess < math.inf), better, guess), x)


def _scaled_erfc(t: np.ndarray) -> np.ndarray:
    from scipy.special import erfcx

    # t in [-1, 1) covers all x from 0 up, and the scaled function is nearly flat in t.
    x = 3 * (1 + t) / (1 - t)
    return (1 + 2 * x) * erfcx(x)


_ERF = series(lambda k: (-1) ** k / (math.factorial(k) * (2 * k + 1)), 0, 1)
_ERFC = approximant(_scaled_erfc, -1, 0.83)


def erfc(x: Node) -> Node:
    size = where(abs(x) > 30, 30, abs(x))
    tail = exp(-size * size) * (_ERFC((size - 3) / (size + 3)) / (1 + 2 * size))
    return where(x < 0, 2 - tail, tail)


def erf(x: Node) -> Node:
    near = x * _ERF(x * x) * (2 / math.sqrt(math.pi))
    return where(abs(x) < 1, near, with_sign(1 - erfc(abs(x)), x))


@np.vectorize
def _inverse_ratio(w: float) -> float:
    """erf⁻¹(x) / x, as a function of w = -log(1 - x²), after Giles (2010).

    Every normal draw needs this, so it does without SciPy, which is slow to import.
    """
    x = math.sqrt(-math.expm1(-w))
    tail = math.exp(-w) / (1 + x)  # 1 - x, with all its digits.
    y = -statistics.NormalDist().inv_cdf(tail / 2) / math.sqrt(2)
    # One step of Newton's method restores the digits that a small x lost in 1 - x.
    miss = math.erf(y) - x if w < 1 else tail - math.erfc(y)
    return (y - miss * math.exp(y * y) * math.sqrt(math.pi) / 2) / x


_CENTRE = approximant(_inverse_ratio, 0, 6.25)
_TAIL = approximant(lambda root: _inverse_ratio(root**2), 2.5, 6.1)


def erf_inv(x: Node) -> Node:
    w = -log((1 - x) * (1 + x))

    def tail() -> Node:
        return where(w.equals(math.inf), w, _TAIL(w.then("sqrt")))

    # About one normal draw in a thousand lies so far out.
    return x * x.graph.rarely(w > 6.25, tail, _CENTRE(w))


_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFT = 8  # Stirling's series is good to rounding from here on.


def _reflected(x: Node) -> tuple[Node, Node, Node]:
    """x or 1 - x, whichever is positive; that moved past the shift; π x less whole turns."""
    z = where(x > 0, x, 1 - x)
    return z, where(z < _SHIFT, z + _SHIFT, z), (x - x.then("rint")) * math.pi


def lgamma(x: Node) -> Node:
    z, far, angle = _reflected(x)
    terms = [b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI)]
    value = (far - 0.5) * (log(far) - 1) + polynomial(1 / (far * far), terms) / far
    # Γ(z + 8) is Γ(z) times this, which undoes the shift.
    rising = math.prod((z + k for k in range(1, _SHIFT)), start=z)
    value = value + (math.log(math.tau) - 1) / 2 - log(where(z < _SHIFT, rising, 1))

    def mirrored() -> Node:
        return where(x > -math.inf, log(math.pi / abs(sin(angle))) - value, math.inf)

    return x.graph.rarely(x <= 0, mirrored, where(x.equals(1) | x.equals(2), 0, value))


def digamma(x: Node) -> Node:
    z, far, angle = _reflected(x)
    terms = [0, *(b / (2 * k + 2) for k, b in enumerate(_BERNOULLI))]
    value = log(far) - 0.5 / far - polynomial(1 / (far * far), terms)
    value = value - where(z < _SHIFT, sum(1 / (z + k) for k in range(_SHIFT)), 0)

    def mirrored() -> Node:
        return where(angle.equals(0), math.nan, value - math.pi * cos(angle) / sin(angle))

    return x.graph.rarely(x <= 0, mirrored, value)


_BESSEL_SPLIT = 8  # Below it the series is in x, and above it in 1/x.


def _bessel(order: int) -> Callable[[Node], Node]:
    """Iₖ(|x|) exp(-|x|). Each piece is scaled to be nearly flat, and so is short."""

    def function(x: np.ndarray) -> np.ndarray:
        from scipy.special import i0e, i1e

        return i1e(x) if order else i0e(x)

    def flat(t: np.ndarray) -> np.ndarray:
        x = (t + 1) / (3 - t) * _BESSEL_SPLIT
        return function(x) / x**order * (1 + x) ** (order + 1)

    def tail(t: np.ndarray) -> np.ndarray:
        x = 2 * _BESSEL_SPLIT / (t + 1)
        return function(x) * np.sqrt(x)

    near = approximant(flat, -1, 1)
    far = approximant(tail, -1, 1)

    def evaluate(x: Node) -> Node:
        x = abs(x)
        small = near((3 * x - _BESSEL_SPLIT) / (x + _BESSEL_SPLIT)) / (1 + x)
        large = far(2 * _BESSEL_SPLIT / x - 1) / x.then("sqrt")
        return where(x > _BESSEL_SPLIT, large, small * x / (1 + x) if order else small)

    return evaluate


bessel_i0e = _bessel(0)
_size_of_i1e = _bessel(1)


def bessel_i1e(x: Node) -> Node:
    return with_sign(_size_of_i1e(x), x)
