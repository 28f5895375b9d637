"""A function as C, with all its parameters written into the text."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..door import Work
from ..graph.graph import Graph, Unsupported
from ..jaxprs.reading import read
from ..jaxprs.rewriting import assemble
from ..limits import MOST_NODES
from ..translation.lowering import translate
from .outcomes import outcomes
from .printer import CPrinter


class CBody(NamedTuple):
    lines: list[str]
    array_bytes: int  # Of the stack.
    scalar_bytes: int  # At most: an optimiser keeps most of them in registers.
    outcomes: dict[str, set[int] | None]  # Of each output that is one whole number.


def as_c(
    function: Callable,
    shared: PyTree,
    inputs: Sequence[tuple[str, np.ndarray]],
    outputs: Sequence[str],
) -> CBody:
    """The statements that do `function(shared, path, *inputs)`. It may raise `Unsupported`.

    Each input has a C pointer and an example, and each output a pointer.
    """
    work = Work(function, shared, tuple(x[None] for _, x in inputs))
    prepared = work.prepared()
    body = prepared.body
    program = read(body.jaxpr)
    if body.refusals.value is not None:
        raise Unsupported(body.refusals.value)
    # What all paths share becomes constant, and so folds into the arithmetic.
    triples = zip(program.inputs, prepared.inputs(), body.mapped, strict=False)
    known = {var: value for var, value, is_mapped in triples if not is_mapped}
    free = [var for var in program.inputs if var not in known]
    frozen = assemble(
        body.jaxpr, program.constants | known, free, program.equations, program.outputs
    )
    graph, read_from, written = translate(
        Graph(MOST_NODES, has_libm=True), frozen, [False] * len(inputs), body.summed
    )
    names = [*(name for name, _ in inputs), *outputs]
    printer = CPrinter(graph, dict(zip([*read_from, *written], names, strict=True)))
    whole = {
        name: outcomes(buffer)
        for name, buffer in zip(outputs, written, strict=True)
        if buffer.size == 1 and buffer.dtype.kind == "i"
    }
    return CBody(printer.lines, printer.array_bytes, printer.scalar_bytes, whole)
