"""Primitives that act entry by entry, with XLA's answers at the edges.

LLVM leaves several cases undefined that XLA defines: a division by zero, a shift past the
width, a float too large for its integer. Each is decided here by selects, so that both
engines agree and no kernel can trap.
"""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jax.lax import RoundingMethod

from ...functions import elementary, special
from ...graph.folding import exactly
from ...graph.graph import Unsupported
from ...graph.nodes import BOOL, Node, where
from ...limits import SMALL
from ..arrays import Array, Index, Nodes, computed, dense, each, spread
from ..interpreter import RULES, ResultSpec, rule
from ..sparse_gradients import SparseSum, is_large_zero, merge


def entrywise(function: Callable[..., Node], out: ResultSpec, *operands: Array) -> Array:
    if 0 < math.prod(out.shape) <= SMALL or all(x.entries is not None for x in operands):
        entries = [x.nodes for x in operands]
        if out.shape:
            nodes = spread(each(function, *entries), out.shape)
        else:
            nodes = function(*[x.item() for x in entries])
        array = dense(out.graph, nodes, out.dtype)
        array.is_written = operands[0].is_written and all(x.is_written for x in operands)
        return array

    def read(index: Index) -> Nodes:
        def own(x: Array) -> Index:
            return [i if n > 1 else 0 for i, n in zip(index, x.shape, strict=False)]

        return each(function, *(x.read(own(x)) for x in operands))

    return computed(operands, out.shape, out.dtype, read)


def _extreme(beats: Callable[[Node, Node], Node], a: Node, b: Node) -> Node:
    """Of two floats, or NaN if either is. A constant goes first, where its test folds."""
    if b.op == "constant":
        a, b = b, a
    return where(beats(a, b) | a.differs(a), a, b)


def maximum(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return _extreme(operator.gt, a, b)
    return a | b if a.dtype == BOOL else a.at_least(b)


def minimum(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return _extreme(operator.lt, a, b)
    return a & b if a.dtype == BOOL else a.at_most(b)


def _whole_division(op: str, a: Node, b: Node) -> Node:
    """Dividing by zero, or the least integer by -1, must not trap."""
    flips = b.equals(-1) & (a.dtype.kind == "i")
    value = a.graph.apply(op, a, where(b.equals(0) | flips, 1, b))
    if op == "rem":
        return where(b.equals(0), a, value)
    return where(b.equals(0), ~a.like(0), where(flips, -a, value))


def _shift(kind: str, shift: Callable, a: Node, count: Node) -> Node:
    """A count past the width shifts everything out."""
    width = 8 * a.dtype.itemsize
    x = a.then("bitcast", f"{kind}{a.dtype.itemsize}")
    count = count.then("bitcast", f"u{a.dtype.itemsize}")
    moved = shift(x, count.at_most(width - 1).then("bitcast", x.dtype))
    if kind == "u":  # A signed shift has by then filled every bit with the sign.
        moved = where(count < width, moved, 0)
    return moved.then("bitcast", a.dtype)


def _sign(x: Node) -> Node:
    negative = where(x < 0, x.like(-1), x) if x.dtype.kind != "u" else x
    return where(x > 0, 1, negative)


def _absolute(x: Node) -> Node:
    return abs(x) if x.dtype.kind == "f" else where(x < 0, -x, x)


def integer_power(x: Node, y: int) -> Node:
    if y < 0:
        return 1 / integer_power(x, -y)
    half = integer_power(x, y // 2) if y > 1 else x.like(1)
    return half * half * x if y % 2 else half * half


def convert(x: Node, dtype: np.dtype) -> Node:
    if dtype == BOOL:
        return x if x.dtype == BOOL else x.differs(0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.then("convert", dtype)
    info = np.iinfo(dtype)  # Out of range saturates, and NaN gives 0.
    above = x >= float(info.max)
    below = x <= float(info.min)
    value = where(above | below | x.differs(x), 0, x).then("convert", dtype)
    return where(above, info.max, where(below, info.min, value))


def _ordered(x: Node) -> Node:
    """An integer that sorts as the number does, with NaN last."""
    if x.dtype.kind != "f":
        return x
    word = x.then("bitcast", f"i{x.dtype.itemsize}")
    return where(word < 0, word ^ np.iinfo(word.dtype).max, word)


def _next_after(x: Node, towards: Node) -> Node:
    word = elementary.bits(x)
    # Floats of one sign are ordered as their bits are, so a neighbour is one away.
    shrinks = (x < towards) ^ (x > 0)
    moved = where(shrinks, word - 1, word + 1).then("bitcast", x.dtype)
    least = elementary.with_sign(word.like(1).then("bitcast", x.dtype), towards)
    moved = where(x.equals(towards), towards, where(x.equals(0), least, moved))
    return where(x.differs(x) | towards.differs(towards), math.nan, moved)


_EXACT: dict[str, Callable[..., Node]] = {
    "sub": operator.sub,
    "abs": _absolute,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "rem": lambda a, b: a % b if a.dtype.kind == "f" else _whole_division("rem", a, b),
    "square": lambda x: x * x,
    "sqrt": lambda x: x.then("sqrt"),
    "rsqrt": lambda x: 1 / x.then("sqrt"),
    "floor": lambda x: x.then("floor"),
    "ceil": lambda x: exactly("neg", exactly("neg", x).then("floor")),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fma": lambda a, b, c: exactly("mul", a, b) + c,
    "nextafter": _next_after,
    "is_finite": lambda x: abs(x) < math.inf,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": Node.__invert__,
    "shift_left": functools.partial(_shift, "u", operator.lshift),
    "shift_right_logical": functools.partial(_shift, "u", operator.rshift),
    "shift_right_arithmetic": functools.partial(_shift, "i", operator.rshift),
    "eq": Node.equals,
    "ne": Node.differs,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "polynomial": lambda x, *terms: functools.reduce(
        lambda y, c: exactly("mul", y, x) + c, terms[::-1]
    ),
    "lt_to": lambda a, b: _ordered(a) < _ordered(b),
    "le_to": lambda a, b: _ordered(a) <= _ordered(b),
    "eq_to": lambda a, b: _ordered(a).equals(_ordered(b)),
}
# These stand in C's math.h under the same names.
LIBM: dict[str, Callable[..., Node]] = {
    "exp": elementary.exp,
    "exp2": lambda x: elementary.power(x.like(2), x),
    "expm1": elementary.expm1,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "log2": elementary.log2,
    "pow": elementary.power,
    "cbrt": special.cbrt,
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tan": lambda x: elementary.sin(x) / elementary.cos(x),
    "asin": special.asin,
    "acos": special.acos,
    "atan": lambda x: elementary.atan2(x, x.like(1)),
    "atan2": elementary.atan2,
    "sinh": special.sinh,
    "cosh": special.cosh,
    "tanh": elementary.tanh,
    "asinh": special.asinh,
    "acosh": special.acosh,
    "atanh": special.atanh,
    "erf": special.erf,
    "erfc": special.erfc,
}


def _elementary(name: str, *args: Node) -> Node:
    graph = args[0].graph
    # On constants our own arithmetic folds to a number, which a call would not.
    called = graph.has_libm and any(x.op != "constant" for x in args)
    return graph.apply(name, *args) if called else LIBM[name](*args)


def _power(x: Node, y: Node) -> Node:
    if y.op == "constant" and y.value in range(-4, 9):
        return integer_power(x, int(y.value))
    return _elementary("pow", x, convert(y, x.dtype))


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **_EXACT,
    **{name: functools.partial(_elementary, name) for name in LIBM},
    "pow": _power,
    "logistic": lambda x: 1 / (1 + _elementary("exp", -x)),
    "erf_inv": special.erf_inv,
    "lgamma": special.lgamma,
    "digamma": special.digamma,
    "bessel_i0e": special.bessel_i0e,
    "bessel_i1e": special.bessel_i1e,
    "sinpi": elementary.sinpi,
    "cospi": elementary.cospi,
    "tanpi": lambda x: elementary.sinpi(x) / elementary.cospi(x),
    "asinpi": lambda x: _elementary("asin", x) / math.pi,
    "acospi": lambda x: _elementary("acos", x) / math.pi,
    "atanpi": lambda x: _elementary("atan", x) / math.pi,
    "atan2pi": lambda y, x: _elementary("atan2", y, x) / math.pi,
    "exp2m1": lambda x: where(
        abs(x) < 1, _elementary("expm1", x * math.log(2)), _elementary("exp2", x) - 1
    ),
    "log2p1": lambda x: _elementary("log1p", x) / math.log(2),
}
ENTRYWISE = frozenset(_FUNCTIONS)
for _name, _function in _FUNCTIONS.items():
    RULES[_name] = functools.partial(entrywise, _function)


@rule("add")
def _(out: ResultSpec, a: Array, b: Array) -> Array:
    # This is how JAX gathers the gradient of a large table. See `sparse_gradients`.
    if (
        isinstance(a, SparseSum)
        or isinstance(b, SparseSum)
        or all(map(is_large_zero, (a, b)))
    ):
        return merge(a, b)
    return entrywise(operator.or_ if out.dtype == BOOL else operator.add, out, a, b)


@rule("neg")
def _(out: ResultSpec, x: Array) -> Array:
    negate = functools.partial(exactly, "neg") if x.is_written else Node.__neg__
    return entrywise(negate, out, x)


@rule("mul")
def _(out: ResultSpec, a: Array, b: Array) -> Array:
    if out.dtype == BOOL:
        return entrywise(operator.and_, out, a, b)
    if a.dtype != out.dtype:
        raise Unsupported(f"it multiplies {a.dtype} to give {out.dtype}")
    # A zero in the text that is all an entry ever meets would hide its NaN.
    for zeros, other in ((a, b), (b, a)):
        if zeros.is_written and zeros.entries is not None:
            if other.size == math.prod(out.shape):
                return entrywise(functools.partial(exactly, "mul"), out, a, b)
    return entrywise(operator.mul, out, a, b)


@rule("div")
def _(out: ResultSpec, a: Array, b: Array) -> Array:
    if out.dtype.kind != "f":
        return entrywise(functools.partial(_whole_division, "div"), out, a, b)
    divide = functools.partial(exactly, "div") if a.is_written else operator.truediv
    return entrywise(divide, out, a, b)


@rule("integer_pow")
def _(out: ResultSpec, x: Array, *, y: int) -> Array:
    return entrywise(lambda x: integer_power(x, y), out, x)


@rule("round")
def _(out: ResultSpec, x: Array, *, rounding_method: int) -> Array:
    def away_from_zero(x: Node) -> Node:
        whole = abs(x).then("floor")
        return elementary.with_sign(where(abs(x) - whole >= 0.5, whole + 1, whole), x)

    if rounding_method == RoundingMethod.AWAY_FROM_ZERO:
        return entrywise(away_from_zero, out, x)
    return entrywise(lambda x: x.then("rint"), out, x)


@rule("convert_element_type")
def _(out: ResultSpec, x: Array) -> Array:
    if x.dtype == out.dtype:
        return x
    converted = entrywise(lambda x: convert(x, out.dtype), out, x)
    converted.is_written = x.is_written
    converted.filler = x.filler and convert(x.filler, out.dtype)
    return converted


@rule("bitcast_convert_type")
def _(out: ResultSpec, x: Array) -> Array:
    if x.dtype.itemsize != out.dtype.itemsize:
        raise Unsupported("it splits or joins the bits of numbers")
    return entrywise(lambda x: x.then("bitcast", out.dtype), out, x)


@rule("select_n")
def _(out: ResultSpec, which: Array, *cases: Array) -> Array:
    def pick(which: Node, chosen: Node, *others: Node) -> Node:
        for k, other in enumerate(others, start=1):
            chosen = where(which if which.dtype == BOOL else which >= k, other, chosen)
        return chosen

    return entrywise(pick, out, which, *cases)
