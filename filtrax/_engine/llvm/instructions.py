"""LLVM's instruction for each operation on numbers."""

from collections.abc import Sequence

import numpy as np

from ..graph.nodes import BOOL
from .values import FunctionBuilder, Value, type_of, zero

# For floats, signed integers, and unsigned ones or flags. Fusing a multiply and an add is the
# only liberty that is taken with floats.
_BINARY = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shift_left": ("", "shl", "shl"),
    "shift_right": ("", "ashr", "lshr"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
}
_INTRINSIC = {
    "abs": ("fabs",),
    "sqrt": ("sqrt",),
    "floor": ("floor",),
    "rint": ("rint",),
    "min": ("", "smin", "umin"),
    "max": ("", "smax", "umax"),
}


def _conversion(source: np.dtype, target: np.dtype) -> str:
    # The integer's type says whether there is a sign. Between two, the source's does.
    integer = target if source.kind == "f" else source
    sign = "s" if integer.kind == "i" else "u"
    wider = target.itemsize > source.itemsize or source == BOOL
    if source.kind == target.kind == "f":
        return "fpext" if wider else "fptrunc"
    if source.kind == "f":
        return f"fpto{sign}i"
    if target.kind == "f":
        return f"{sign}itofp"
    if wider:
        return "sext" if sign == "s" else "zext"
    return "bitcast" if source.itemsize == target.itemsize else "trunc"


def convert(
    code: FunctionBuilder, value: Value, source: np.dtype, target: np.dtype
) -> Value:
    if source == target:
        return value
    return code.cast(_conversion(source, target), value, type_of(target))


def instruction(
    code: FunctionBuilder,
    op: str,
    args: Sequence[Value],
    source: np.dtype,
    target: np.dtype,
) -> Value:
    """`source` is the type of the last argument, and `target` that of the result."""
    # A flag is not found, and -1 picks the last column, that of unsigned integers.
    kind = "fiu".find(source.kind)
    if op in _BINARY:
        return code.binary(_BINARY[op][kind], *args)
    if op in _INTRINSIC:
        return code.intrinsic(_INTRINSIC[op][kind], *args)
    if op == "neg" and source.kind == "f":
        return code.emit(args[0].type, f"fneg {args[0]}")
    if op == "neg":
        return code.binary("sub", zero(args[0].type), args[0])
    if op == "select":
        return code.select(*args)
    if op == "bitcast":
        return code.cast("bitcast", args[0], type_of(target))
    return convert(code, args[0], source, target)
