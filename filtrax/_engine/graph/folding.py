"""Operations that need no code: the zeros and ones of Jacobians and factors vanish.

A product with a constant zero is taken to be zero, although 0 × NaN is NaN. That is what
makes a sparse Jacobian cheap. Where it would hide a NaN that XLA shows, as with a zero
that the user wrote, a rule asks for `exactly` instead.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..lengths import MOST_ROWS
from .nodes import BOOL, Node

COMPARISONS = frozenset({"eq", "ne", "lt", "le"})


def _quotient(a: Any, b: Any) -> Any:
    # Integers divide towards zero, where NumPy's `//` would round down.
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _quotient,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "rint": np.rint,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shift_left": np.left_shift,
    "shift_right": np.right_shift,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "convert": lambda a: a,
    "any": lambda a: a,
}


def is_constant(node: Node, value: float) -> bool:
    return node.op == "constant" and node.value == value


def _add(a: Node, b: Node) -> Node | None:
    if a.op == "constant" and not a.value:
        return b
    return a if b.op == "constant" and not b.value else None


def _mul(a: Node, b: Node) -> Node | None:
    if a.op == "constant" and a.value in (0, 1):
        return b if a.value else a
    if b.op == "constant" and b.value in (0, 1):
        return a if b.value else b
    return None


def _and(a: Node, b: Node) -> Node | None:
    if a is b:
        return a
    return _mul(a, b) if a.dtype == BOOL else None


def _or(a: Node, b: Node) -> Node | None:
    certain = (x for x in (a, b) if x.dtype == BOOL and is_constant(x, 1))
    return a if a is b else next(certain, None) or _add(a, b)


def _select(condition: Node, yes: Node, no: Node) -> Node | None:
    if yes is no:
        return yes
    if condition.op == "constant":
        return yes if condition.value else no
    # Inside one side of a select, another on the same condition is already decided.
    if yes.op == "select" and yes.args[0] is condition:
        return condition.graph.apply("select", condition, yes.args[1], no)
    if no.op == "select" and no.args[0] is condition:
        return condition.graph.apply("select", condition, yes, no.args[2])
    return None


def _less(a: Node, b: Node) -> Node | None:
    if a.dtype.kind not in "iu":
        return None
    a_low, a_high = limits(a)
    b_low, b_high = limits(b)
    if a_high < b_low or a_low >= b_high:
        return a.graph.constant(a_high < b_low, np.dtype(bool))
    return None


def _at_most(a: Node, b: Node) -> Node | None:
    more = _less(b, a)
    return None if more is None else ~more


_IDENTITIES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": lambda a, b: a if is_constant(b, 0) else None,
    "mul": _mul,
    "div": lambda a, b: a if is_constant(a, 0) or is_constant(b, 1) else None,
    "neg": lambda a: a.args[0] if a.op == "neg" else None,
    "and": _and,
    "or": _or,
    "xor": _add,
    "select": _select,
    "lt": _less,
    "le": _at_most,
    "min": lambda a, b: a if limits(a)[1] <= limits(b)[0] else None,
    "max": lambda a, b: a if limits(a)[0] >= limits(b)[1] else None,
}
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})


def exactly(op: str, *args: Node) -> Node:
    """An operation on floats in which a constant zero is a number like any other.

    It keeps its sign, and does not hide that the other number is NaN or infinite.
    """
    first = args[0]
    last = args[-1]
    graph = first.graph
    dtype = first.dtype
    if dtype.kind != "f" or not (is_constant(first, 0) or is_constant(last, 0)):
        return graph.apply(op, *args)
    if first.op == last.op == "constant":
        return graph.constant(_ON_CONSTANTS[op](*(x.value for x in args)), dtype)
    return graph.intern(op, args, dtype)


def simplify(op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node | None:
    """A node that equals the operation, if there is a simpler one."""
    first = args[0]
    last = args[-1]
    if first.op == last.op == "constant":
        if op == "bitcast":
            return first.graph.constant(first.value.view(dtype), dtype)
        if op in _ON_CONSTANTS:
            value = _ON_CONSTANTS[op](*[arg.value for arg in args])
            # Zeros that are only structure must stay one node, whatever their sign.
            plain = op in ("mul", "div", "neg") and value == 0
            return first.graph.constant(0 if plain else value, dtype)
    if op in ("convert", "bitcast") and first.dtype == dtype:
        return first
    if op in _IDENTITIES and (simpler := _IDENTITIES[op](*args)) is not None:
        return simpler
    # In one order, a + b and b + a are found to be the same node.
    if op in _COMMUTATIVE and first.number > last.number:
        return first.graph.intern(op, (last, first), dtype)
    return None


_MONOTONE: dict[str, Callable[[int, int], int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "min": min,
    "max": max,
    "convert": lambda a, _: a,
}


def limits(node: Node, depth: int = 8) -> tuple[int, int]:
    """The least and the greatest value of an integer, as far as is plain to see.

    This removes the clamp from an index that a loop's counter keeps in range.
    """
    if node.op == "constant":
        return int(node.value), int(node.value)
    if node.op == "load" and node.value.buffer is node.graph.rows:
        return 1, MOST_ROWS
    if node.op == "carry" and node.value is not None:
        return node.value
    bits = 8 * node.dtype.itemsize - (node.dtype.kind == "i")
    whole = (-(2**bits) if node.dtype.kind == "i" else 0, 2**bits - 1)
    if not depth or node.op not in _MONOTONE or node.args[0].dtype.kind not in "iu":
        return whole
    first = limits(node.args[0], depth - 1)
    last = limits(node.args[-1], depth - 1)
    # These operations take their extremes where both arguments are at theirs.
    corners = [_MONOTONE[node.op](a, b) for a in first for b in last]
    wraps = min(corners) < whole[0] or max(corners) > whole[1]
    return whole if wraps else (min(corners), max(corners))
