"""Which programs can be translated before their number of rows is known.

A loop, a clamp and a stride read that number when the kernel runs. Any other use of it
would see `LONG`. So the rows must be an array's first axis, and only the primitives
listed here may touch such an array.
"""

from ..jaxprs.reading import Atom, Equation, Program, shape_of
from ..lengths import LONG, is_long
from .rules.elementwise import ENTRYWISE

_TAKE_ANY_LENGTH = ENTRYWISE | {
    "add", "broadcast_in_dim", "call", "cond", "convert_element_type", "copy", "div",
    "dynamic_slice", "dynamic_update_slice", "integer_pow", "iota", "mul", "neg",
    "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "reshape",
    "scan", "select_n", "slice", "squeeze", "transpose", "while",
}  # fmt: skip


def takes_any_length(program: Program) -> bool:
    return all(_suits(equation) for equation, _ in program.walk())


def has_rows(program: Program) -> bool:
    """Whether its work depends on the number of rows at all."""
    return any(
        equation.name == "dim_as_value"
        or any(map(_has_rows, (*equation.operands, *equation.results)))
        for equation, _ in program.walk()
    )


def _suits(equation: Equation) -> bool:
    if equation.name == "dim_as_value":
        # The number of rows, plus or minus a constant, but no multiple of it.
        return equation.params["dim"] < 2 * LONG
    long = [x for x in (*equation.operands, *equation.results) if _has_rows(x)]
    if not long:
        return True
    if equation.name not in _TAKE_ANY_LENGTH or not all(map(_has_rows_first, long)):
        return False
    return equation.name != "slice" or equation.params["start_indices"][0] == 0


def _has_rows(atom: Atom) -> bool:
    return any(map(is_long, shape_of(atom)))


def _has_rows_first(atom: Atom) -> bool:
    first, *others = shape_of(atom)
    return first == LONG and all(size > 0 and not is_long(size) for size in others)
