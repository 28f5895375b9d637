"""Elementary functions, built from arithmetic so that they vectorise on any processor.

Each reduces its argument to a short interval, where a polynomial is good to rounding.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..graph.nodes import Node, where

_POINTS = 1024  # Many, so that the rounding of the reference averages out.
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412")
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048")


def _cosine_transform(values: np.ndarray) -> np.ndarray:
    """(2/N) Σⱼ values[j] cos(π k (j + ½) / N), for k below N, by the FFT of a mirror image."""
    size = len(values)
    spectrum = np.fft.rfft(np.concatenate([values, values[::-1]]))[:size]
    return (spectrum * np.exp(-0.5j * np.pi * np.arange(size) / size)).real / size


def approximant(
    reference: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> Callable[[Node], Node]:
    """The shortest Chebyshev series that matches `reference` on [low, high]."""

    @functools.cache
    def coefficients(dtype: np.dtype) -> tuple[float, list[float]]:
        points = np.cos(np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
        terms = _cosine_transform(reference((high + low + points * (high - low)) / 2))
        series = Chebyshev([terms[0] / 2, *terms[1:]], [low, high])
        sizes = np.abs(series.coef) / np.abs(series.coef[0])
        # Two in a row, since an even or an odd function has every other term zero.
        negligible = sizes < np.finfo(dtype).eps / 2
        series = series.truncate(int(np.argmax(negligible[:-1] & negligible[1:])))
        # Powers of x itself save a subtraction, and are well behaved only near zero.
        centre = 0.0 if max(-low, high) < 1.1 else (low + high) / 2
        shifted = series.convert([centre - 1, centre + 1], Polynomial)
        return centre, shifted.coef.tolist()

    def evaluate(x: Node) -> Node:
        centre, terms = coefficients(x.dtype)
        return polynomial(x - centre, terms)

    return evaluate


def polynomial(x: Node, terms: Sequence[float]) -> Node:
    """Σ terms[k] xᵏ. A long one runs as two chains, which the processor overlaps."""
    if len(terms) > 6:
        return _horner(x * x, terms[1::2]) * x + _horner(x * x, terms[::2])
    return _horner(x, terms)


def _horner(x: Node, terms: Sequence[float]) -> Node:
    total = x.like(terms[-1])
    for term in reversed(terms[:-1]):
        total = total * x + term
    return total


def series(term: Callable[[int], float], low: float, high: float) -> Callable:
    return approximant(Polynomial([term(k) for k in range(30)]), low, high)


def bits(x: Node) -> Node:
    return x.then("bitcast", f"u{x.dtype.itemsize}")


def is_negative(x: Node) -> Node:
    """Whether the sign bit is set, as it is for -0."""
    return x.then("bitcast", f"i{x.dtype.itemsize}") < 0


def with_sign(size: Node, sign: Node) -> Node:
    """For a `size` that is not negative."""
    return (bits(size) | bits(sign) & bits(sign.like(-0.0))).then("bitcast", size.dtype)


def clip(x: Node, low: float, high: float) -> Node:
    """NaN passes through."""
    x = where(x > high, high, x)
    return where(x < low, low, x)


def _nearest(x: Node) -> tuple[Node, Node]:
    """The integer nearest to a modest x, as a float and in two's complement."""
    # A float this large has no bits for a fraction. So adding it rounds x, and leaves the
    # integer in the low bits of the sum.
    shift = x.like(1.5 * 2.0 ** np.finfo(x.dtype).nmant)
    # Other compilers may take the liberty of cancelling the shift.
    nearest = x.then("rint") if x.graph.has_libm else (x + shift) - shift
    return nearest, bits(x + shift) - bits(shift)


def _less_multiple(x: Node, k: Node, constant: Fraction, parts: int) -> Node:
    """x - k constant (Cody and Waite): all parts but the last multiply k exactly."""
    digits = (np.finfo(x.dtype).nmant + 1) // 2
    for _ in range(parts - 1):
        mantissa, exponent = math.frexp(constant)
        part = math.ldexp(round(mantissa * 2**digits), exponent - digits)
        x = x - k * part
        constant = constant - Fraction(part)
    return x - k * float(constant)


_EXP = series(lambda k: 1 / math.factorial(k + 2), -0.35, 0.35)


def _exponential(x: Node) -> tuple[Node, Node, Node]:
    """eˣ = (1 + rise) a b, where a and b are powers of two that cannot overflow."""
    info = np.finfo(x.dtype)
    # Just past where the result overflows or vanishes, as log 2 is 0.693.
    x = clip(x, -0.72 * info.maxexp, 0.72 * info.maxexp)
    k, whole = _nearest(x * (1 / math.log(2)))
    r = _less_multiple(x, k, _LN2, 2)
    # 2ᵏ is made by writing k into the exponent's bits, half of it into each factor.
    biased = whole + 2 * (info.maxexp - 1)
    a, b = (
        (e << info.nmant).then("bitcast", x.dtype)
        for e in (biased >> 1, biased - (biased >> 1))
    )
    return r + r * r * _EXP(r), a, b


def exp(x: Node) -> Node:
    rise, a, b = _exponential(x)
    return (rise * a + a) * b


def _modest_expm1(x: Node) -> Node:
    rise, a, b = _exponential(x)
    return rise * (a * b) + (a * b - 1)


def expm1(x: Node) -> Node:
    return where(x > 40, exp(x), where(x.equals(0), x, _modest_expm1(x)))


def tanh(x: Node) -> Node:
    fall = _modest_expm1(abs(x) * -2)
    return with_sign(abs(fall / (fall + 2)), x)


_LOG = series(lambda k: 2 / (2 * k + 3), 0, 0.03)


def _logarithm(x: Node, join: Callable[[Node, Node], Node]) -> Node:
    """`join(e, log(1 + f))`. With x = 2ᵉ (1 + f) and s = f / (2 + f), log(1 + f) = 2 atanh s."""
    info = np.finfo(x.dtype)
    # Adding to the bits carries into the exponent just where the mantissa passes √2. So 1
    # + f lies between √½ and √2, and f is small on both sides of 1.
    root = bits(x.like(math.sqrt(0.5)))
    shifted = bits(x) + (bits(x.like(1)) - root)
    # The exponent's bits become a float by the trick of `_nearest`, in reverse.
    unit = x.like(2.0**info.nmant)
    e = (shifted >> info.nmant | bits(unit)).then("bitcast", x.dtype)
    e = e - (unit + (info.maxexp - 1))
    f = ((shifted & 2**info.nmant - 1) + root).then("bitcast", x.dtype) - 1
    s = f / (f + 2)
    value = join(e, f - s * (f - s * s * _LOG(s * s)))
    edge = where(abs(x) < info.tiny, x.like(-math.inf), math.nan)
    return where(x >= info.tiny, where(x < math.inf, value, x), edge)


def log(x: Node) -> Node:
    return _logarithm(x, lambda e, rest: e * float(_LN2) + rest)


def log2(x: Node) -> Node:
    return _logarithm(x, lambda e, rest: e + rest * float(1 / _LN2))


def log1p(x: Node) -> Node:
    rounded = x + 1
    # What rounding took from 1 + x, times the logarithm's slope there.
    lost = where((rounded > 0) & (x < math.inf), (x - (rounded - 1)) / rounded, 0)
    return where(rounded.equals(1), x, log(rounded) + lost)


_SIN = series(lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 3), 0, 0.62)
_COS = series(lambda k: (-1) ** k / math.factorial(2 * k + 4), 0, 0.62)


def _quadrant(x: Node) -> tuple[Node, Node, Node]:
    """The sine and cosine of r, and k, where x = r + k π/2."""
    wide = x.dtype.itemsize == 8
    if not (x.op == "constant" and abs(x.value) < far_angle(x.dtype)):
        x = x.then("wrap_far")
    k, whole = _nearest(x * (2 / math.pi))
    return *_near_zero(_less_multiple(x, k, _HALF_PI, 3 if wide else 4)), whole


def _near_zero(r: Node) -> tuple[Node, Node]:
    z = r * r
    return r + r * z * _SIN(z), 1 + z * (z * _COS(z) - 0.5)


def far_angle(dtype: np.dtype) -> float:
    """Beyond this, the operation "wrap_far" has the C library take off whole turns."""
    return 2.0 ** (np.finfo(dtype).nmant // 2 + 1) * 0.75


def _turned(sine: Node, cosine: Node, k: Node) -> Node:
    """sin(r + k π/2), from the sine and cosine of r."""
    value = where((k & 1).equals(0), sine, cosine)
    return where((k & 2).equals(0), value, -value)


def sin(x: Node) -> Node:
    # The first case keeps the sign of -0.
    return where(x.equals(0), x, _turned(*_quadrant(x)))


def cos(x: Node) -> Node:
    sine, cosine, k = _quadrant(x)
    return _turned(sine, cosine, k + 1)


def _half_turns(x: Node) -> tuple[Node, Node, Node]:
    """As `_quadrant`, for the angle π x, from which whole turns come off exactly."""
    x = x - (x * 0.5).then("rint") * 2
    k, whole = _nearest(x * 2)
    return *_near_zero((x - k * 0.5) * math.pi), whole


def sinpi(x: Node) -> Node:
    value = _turned(*_half_turns(x))
    return where(value.equals(0), with_sign(abs(value), x), value)


def cospi(x: Node) -> Node:
    sine, cosine, k = _half_turns(x)
    value = _turned(sine, cosine, k + 1)
    return where(value.equals(0), 0, value)


_ATAN = series(lambda k: (-1) ** (k + 1) / (2 * k + 3), 0, 0.172)


def atan2(y: Node, x: Node) -> Node:
    steep = abs(y) > abs(x)
    small = where(steep, abs(x), abs(y))
    big = where(steep, abs(y), abs(x))
    # Past π/8, measure from the diagonal instead.
    diagonal = (small > big * math.tan(math.pi / 8)) | small.equals(math.inf)
    # Large sides are halved, so that their sum cannot overflow.
    half = where(big > 1, big.like(0.5), 1)
    rise = where(diagonal, (small - big) * half, small)
    t = rise / where(diagonal, small * half + big * half, big)
    t = where(small.equals(big), 0, t)
    angle = t + t * (t * t) * _ATAN(t * t) + where(diagonal, t.like(math.pi / 4), 0)
    angle = where(steep, math.pi / 2 - angle, angle)
    return with_sign(abs(where(is_negative(x), math.pi - angle, angle)), y)


def power(x: Node, y: Node) -> Node:
    # The exponential magnifies the rounding of its argument, so that is taken in doubles.
    logarithm = log(abs(x).then("convert", np.float64))
    size = exp(logarithm * y.then("convert", np.float64)).then("convert", x.dtype)
    # The rest are the special cases of C's `pow`.
    whole = y.then("floor").equals(y)
    odd = whole & (y * 0.5).then("floor").differs(y * 0.5)
    size = where(abs(x).equals(1) & y.equals(y), 1, size)
    value = where(is_negative(x) & odd, -size, size)
    value = where((x < 0) & (x > -math.inf) & ~whole, math.nan, value)
    return where(y.equals(0) | x.equals(1), 1, value)
