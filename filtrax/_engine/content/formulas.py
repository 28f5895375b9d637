"""What the user's functions in a tree compute, with their numbers kept apart.

A digest changes with the last bit of any constant. A formula is for telling whether two
functions are the same up to rounding: its text holds only the operations, and its numbers
can be compared within a tolerance.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..jaxprs.reading import Program, is_literal, read, shape_of
from .outline import ArrayType, take_apart
from .probes import Recorder
from .traces import Request, find, trace_afresh


class Formula(NamedTuple):
    text: str
    numbers: list[Any]  # Arrays, or tracers.


def users_formulas(function: Callable[[PyTree], PyTree], tree: PyTree) -> Formula:
    """Of all the user's code that `function(tree)` runs, as one."""
    pieces = take_apart(tree)
    if not pieces.parts:
        return Formula("", [])
    types = tuple(map(ArrayType.of, pieces.arrays))
    request = Request(function, _applied, pieces, types)

    def written() -> Formula:
        recorder = Recorder(pieces.parts)
        trace_afresh(request, recorder)
        # How often, and in what order, a function is called is no part of it.
        distinct: dict[tuple[str, bytes], Formula] = {}
        for question, probe in recorder.probes.items():
            own = _formula(read(probe.jaxpr), [*probe.answer.lifted])
            text = f"{[x for x in question.parts if isinstance(x, int)]} {own.text}"
            known = (x for x in own.numbers if not isinstance(x, jax.core.Tracer))
            data = b"".join(np.asarray(x).tobytes() for x in known)
            distinct[text, data] = own._replace(text=text)
        formulas = sorted(distinct.values(), key=lambda x: x.text)
        return Formula(
            "\n".join(x.text for x in formulas), [x for f in formulas for x in f.numbers]
        )

    found = find(request)
    # Large constants and tracers are a trace's inputs, so it does not stand for their values.
    return written() if found.lifted else found.trace.remembered(Formula, written)


def _applied(function: Callable, tree: PyTree) -> PyTree:
    return function(tree)


def _formula(program: Program, lifted: Sequence[Any]) -> Formula:
    """The first of the program's inputs have the values that were `lifted`."""
    lines: list[str] = []
    numbers: list[Any] = []

    def write(program: Program, inputs: Sequence[Any]) -> list[Any]:
        """Each value is the name of a result, or else a constant."""
        values = dict(zip(program.inputs, inputs, strict=True)) | program.constants

        def value(atom: Any) -> Any:
            return atom.val if is_literal(atom) else values[atom]

        for equation in program.equations:
            operands = [value(x) for x in equation.operands]
            if equation.name == "call":
                results = write(equation.params["program"], operands)
            elif equation.name == "copy" or _only_rounds(equation):
                results = operands
            else:
                settings = sorted(x for x in equation.params.items() if _is_plain(x[1]))
                shapes = [shape_of(x) for x in equation.results]
                lines.append(f"{equation.name}{settings}{[*map(name, operands)]}{shapes}")
                results = [f"{len(lines)}.{k}" for k in range(len(shapes))]
                for inner in equation.programs:
                    write_whole(inner, ())
            values.update(zip(equation.results, results, strict=True))
        return [value(x) for x in program.outputs]

    def name(value: Any) -> str:
        if isinstance(value, str):
            return value
        if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        numbers.append(value if isinstance(value, jax.core.Tracer) else np.array(value))
        return f"number{np.shape(value)}"

    def write_whole(program: Program, known: Sequence[Any]) -> None:
        free = range(len(program.inputs) - len(known))
        outputs = write(program, [*known, *(f"{len(lines)}.input{k}" for k in free)])
        lines.append(f"return{[*map(name, outputs)]}")

    write_whole(program, lifted)
    return Formula(";".join(lines), numbers)


def _only_rounds(equation: Any) -> bool:
    return equation.name == "convert_element_type" and jnp.issubdtype(
        equation.results[0].aval.dtype, jnp.floating
    )


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)
