"""A function of one path, traced once. Every route and every transformation starts here.

Some of a path's work depends only on what all paths share, such as a quadrature over a
noise's density. If it is light it stays in the body, where the graph hoists it out of the
loop over time. If it is heavy, or the kernel has no rule for it, it becomes a setup that
runs once, and its results are further inputs of the body.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, ArrayLike

from .._checks.precision import full_precision
from .content.probes import declare
from .content.traces import Found
from .jaxprs.reading import ClosedJaxpr, Equation, read, size_of, variables
from .jaxprs.rewriting import assemble, without_dead_code
from .limits import LIGHT_SHARED_WORK, SMALL
from .translation.lowering import RULES

_T = TypeVar("_T")
PATH = jax.ShapeDtypeStruct((), np.uint32)
_LOOK_UPS = ("slice", "dynamic_slice", "gather", "call")


class Refusals(NamedTuple):
    """Why the work, or its derivative, is XLA's own."""

    value: str | None = None
    derivative: str | None = None


def leave_to_xla(reason: str, *, only_derivative: bool = False) -> None:
    """Say, while a path is traced, that XLA suits it better. No warning follows."""
    declare("derivative" if only_derivative else "value", reason)


@dataclasses.dataclass(eq=False, repr=False)
class Body:
    """The jaxpr takes the inputs and then the path's number.

    Attributes:
        mapped: For each input, whether every path has its own.
        summed: For each output, whether it is added up over paths, and not stacked.
        losses: The outputs, each one number, whose gradient comes with their value.
        engine: What the user had chosen when it was traced.
        block: How many paths XLA is to move together, if the user said.
    """

    jaxpr: ClosedJaxpr
    mapped: tuple[bool, ...]
    summed: tuple[bool, ...]
    losses: tuple[int, ...]
    engine: str
    refusals: Refusals
    block: int | None

    def __post_init__(self) -> None:
        self._remembered: dict[Hashable, Any] = {}

    @classmethod
    def of_one_path(cls, jaxpr: ClosedJaxpr) -> "Body":
        """From a jaxpr that knows nothing of paths."""
        function = jaxpr_as_fun(jaxpr)
        shapes = map(_struct, jaxpr.in_avals)
        return cls(
            jax.make_jaxpr(lambda *arrays: function(*arrays[:-1]))(*shapes, PATH),
            mapped=(False,) * len(jaxpr.in_avals),
            summed=(False,) * len(jaxpr.out_avals),
            losses=(),
            engine="auto",
            refusals=Refusals(),
            block=None,
        )

    def __repr__(self) -> str:
        return f"<one path, in {len(self.jaxpr.eqns)} equations>"

    def __call__(self, *arrays: ArrayLike) -> list[Array]:
        return jaxpr_as_fun(self.jaxpr)(*arrays)

    @property
    def inputs(self) -> list[ShapedArray]:
        return self.jaxpr.in_avals[:-1]

    @property
    def outputs(self) -> list[ShapedArray]:
        return self.jaxpr.out_avals

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Of the outputs."""
        return [_struct(x) for x in self.outputs]

    def remembered(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Whatever is made from a body lives as long as the body does."""
        if key not in self._remembered:
            self._remembered[key] = build()
        return self._remembered[key]

    def rewritten(
        self, function: Callable, inputs: Sequence[Any], **changes: Any
    ) -> "Body":
        """Another function of one path, which takes inputs of these types."""
        jaxpr = jax.make_jaxpr(full_precision(function))(*map(_struct, inputs), PATH)
        return dataclasses.replace(self, jaxpr=jaxpr, **changes)

    def keeping(self, outputs: tuple[int, ...]) -> "Body":
        """With only these outputs, and the work that they need."""
        if len(outputs) == len(self.summed):
            return self

        def build() -> Body:
            kept = [k in outputs for k in range(len(self.summed))]
            return dataclasses.replace(
                self,
                jaxpr=without_dead_code(self.jaxpr, kept),
                summed=tuple(self.summed[k] for k in outputs),
                losses=tuple(outputs.index(k) for k in self.losses if k in outputs),
            )

        return self.remembered(("keeping", outputs), build)


def _struct(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)


class Options(NamedTuple):
    """How a trace is to be run. All but the first and `moving` are as in a `Body`.

    Attributes:
        own: How many inputs, just before the path's number, are each path's own.
        moving: The inputs that a plain call gives the first output's gradient in.
    """

    own: int
    summed: tuple[bool, ...]
    losses: tuple[int, ...]
    moving: tuple[int, ...]
    engine: str
    block: int | None


class Hoisted(NamedTuple):
    """`body(*inputs, *setup(*shared inputs), path)` is the function that was traced."""

    setup: ClosedJaxpr
    body: Body

    def reached_from(self, moving: Sequence[int]) -> list[int]:
        """The body's inputs that are floats which the setup works out from these."""
        program = read(self.setup)
        reached = {program.inputs[k] for k in moving}
        for equation in program.equations:
            if not reached.isdisjoint(variables(equation.original.invars)):
                reached.update(equation.results)
        first = len(self.body.inputs) - len(program.outputs)
        return [
            k
            for k, x in enumerate(program.outputs, first)
            if x in reached and jnp.issubdtype(x.aval.dtype, np.floating)
        ]


def split(found: Found, options: Options) -> Hoisted:
    """Set apart the heavy work that all paths share, such as a quadrature, to be done once."""
    # A value and its gradient share one split.
    options = options._replace(moving=())
    return found.trace.remembered((Hoisted, options), lambda: _split(found, options))


def _split(found: Found, options: Options) -> Hoisted:
    jaxpr = found.jaxpr
    program = read(jaxpr)
    *inputs, path = program.inputs
    common = inputs[: len(inputs) - options.own]
    shared = {*common, *program.constants}
    hoisted = []
    setup = []
    kept = []
    for equation in program.equations:
        operands = variables(equation.original.invars)
        # Light shared work goes into both lists, as the setup and the body may each need
        # it. Reading each as a program then drops what it does not.
        if shared.issuperset(operands):
            shared.update(equation.results)
            setup.append(equation)
            if equation.has_effects or (operands and _is_heavy(equation)):
                hoisted += equation.results
                continue
        kept.append(equation)
    rest = read(assemble(jaxpr, program.constants, program.inputs, kept, program.outputs))
    passed = [var for var in hoisted if var in rest.uses]
    fixed = {var: x for var, x in program.constants.items() if var in rest.uses}
    body = Body(
        assemble(jaxpr, fixed, [*inputs, *passed, path], rest.equations, program.outputs),
        mapped=(False,) * len(common) + (True,) * options.own + (False,) * len(passed),
        summed=options.summed,
        losses=options.losses,
        engine=options.engine,
        refusals=Refusals(**found.trace.summary.declared),
        block=options.block,
    )
    needed = read(assemble(jaxpr, program.constants, common, setup, passed)).equations
    return Hoisted(assemble(jaxpr, program.constants, common, needed, passed), body)


def shared_work(
    found: Found, options: Options
) -> Callable[[Sequence[ArrayLike]], list[Array]]:
    """The setup, for XLA to do."""
    return found.trace.remembered(
        (shared_work, options.own), lambda: on_xla(split(found, options).setup)
    )


def on_xla(jaxpr: ClosedJaxpr) -> Callable[[Sequence[ArrayLike]], list[Array]]:
    """It is not told of the inputs that it never reads, so their shapes compile nothing."""
    program = read(jaxpr)
    if not program.outputs and not program.equations:
        return lambda inputs: []
    is_used = [var in program.uses for var in program.inputs]
    used = list(itertools.compress(program.inputs, is_used))
    # Reading has dropped the equations that nothing needs, which may take the other inputs.
    live = assemble(jaxpr, program.constants, used, program.equations, program.outputs)
    function = jax.jit(lambda inputs: jaxpr_as_fun(live)(*inputs))
    return lambda inputs: function(list(itertools.compress(inputs, is_used)))


def _is_heavy(equation: Equation) -> bool:
    name = equation.name
    inner = equation.programs
    if name not in RULES or name in ("while", "host_call"):
        return True
    # A look-up reads few entries, however large its table.
    arrays = [*equation.results, *([] if name in _LOOK_UPS else equation.operands)]
    if any(size_of(x) > SMALL for x in arrays):
        return True
    if (
        sum(x.weight for x in inner) * equation.params.get("length", 1)
        > LIGHT_SHARED_WORK
    ):
        return True
    return any(_is_heavy(e) for program in inner for e in program.equations)
