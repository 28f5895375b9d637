"""Run a program on arrays of nodes, by one rule for each primitive.

A program may be run many times: a function for each call of it, a short scan for each
round, and a loop until its carries have settled. Most equations act on a few entries, so
looking up and checking a rule would cost more than applying it. That is done once.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..graph.graph import Graph, Unsupported
from ..jaxprs.reading import Equation, Program, is_literal, read, shape_of_type
from ..jaxprs.rewriting import in_plain_primitives
from .arrays import Array, constants, stored
from .sparse_gradients import readable

KEY = np.dtype(np.uint64)  # A random key's two words, as one entry.
# These rules take the gradient of a large table as it is. Others need its entries.
_TAKE_SPARSE_SUMS = ("add", "scatter_add", "copy", "call", "scan", "while")


class ResultSpec(NamedTuple):
    """What a rule is told about its first output, and JAX's types of all its arrays."""

    graph: Graph
    shape: tuple[int, ...]
    dtype: np.dtype
    avals: Sequence[Any] = ()
    operand_avals: Sequence[Any] = ()


Rule = Callable[..., Array | Sequence[Array]]
RULES: dict[str, Rule] = {}
_R = TypeVar("_R", bound=Callable)


def rule(*names: str) -> Callable[[_R], _R]:
    """Register `function(out, *operands, **params)` for the named primitives.

    Its keyword-only arguments must be exactly the parameters that `reading.read` leaves.
    """

    def register(function: _R) -> _R:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def expand(
    graph: Graph, function: Callable, operands: Sequence[Array], avals: Sequence[Any] = ()
) -> list[Array]:
    """Apply a function that is written in JAX. It needs `avals` to be given keys."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals or operands]
    # The caller may have 64-bit types turned off, and JAX would then narrow these.
    wide = any(x.dtype in (np.float64, np.int64, np.uint64) for x in shapes)
    with jax.enable_x64(jax.enable_x64.value or wide):
        jaxpr = jax.make_jaxpr(function)(*shapes)
    return evaluate(graph, read(in_plain_primitives(jaxpr)), operands)


def dtype_of(aval: Any) -> np.dtype:
    """The type in which the kernel holds the entries of an array of this JAX type."""
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype):
        if str(dtype) == "key<fry>":
            return KEY
    elif dtype.char in "fd" or dtype.kind in "biu":
        return dtype
    elif dtype == jax.dtypes.float0:  # The tangent of an integer, which is never read.
        return np.dtype(bool)
    raise Unsupported(f"it computes with the type {dtype or aval}")


def on_host(value: Any, dtype: np.dtype) -> np.ndarray:
    """A concrete JAX value as the kernel holds it."""
    if dtype == KEY and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            words = np.array(jax.random.key_data(value), order="C")
        return words.view(KEY)[..., 0]
    value = np.asarray(value)
    if value.dtype.kind == "V":  # JAX's float0, which holds no bytes.
        return np.zeros(value.shape, bool)
    return np.asarray(value, dtype)


class _Instruction(NamedTuple):
    """An equation with its rule. Values are known by their places in a list."""

    equation: Equation
    rule: Rule
    out: ResultSpec
    operands: list[int]
    is_shared: list[bool]  # Whether each result is read more than once.
    takes_sparse_sums: bool


class _Routine(NamedTuple):
    """Its values are the inputs, then the known arrays, then each result in turn."""

    is_shared: list[bool]  # Whether each input is read more than once.
    known: list[Array]
    instructions: list[_Instruction]
    outputs: list[int]


def evaluate(graph: Graph, program: Program, operands: Sequence[Array]) -> list[Array]:
    if program not in graph.routines:
        graph.routines[program] = _prepare(graph, program)
    routine: _Routine = graph.routines[program]
    values = [
        readable(array) if is_shared else array
        for array, is_shared in zip(operands, routine.is_shared, strict=True)
    ]
    values += routine.known
    for equation, rule, out, places, shared, takes_sparse_sums in routine.instructions:
        try:
            given = [
                values[k] if takes_sparse_sums else readable(values[k]) for k in places
            ]
            results = rule(out, *given, **equation.params)
        except Unsupported as refusal:
            refusal.places.extend(equation.places)
            raise
        if isinstance(results, Array):
            results = [results]
        for array, is_shared in zip(results, shared, strict=True):
            # A large array is computed as it is read, so two readers would do it twice.
            if is_shared and array.entries is None:
                array = stored(array) if array.is_computed else readable(array)
            values.append(array)
    return [values[k] for k in routine.outputs]


def _prepare(graph: Graph, program: Program) -> _Routine:
    # Atoms are known by identity, as a literal has no hash.
    known = {
        id(var): (value, var.aval)
        for var, value in program.constants.items()
        if var in program.uses
    }
    for atoms in (program.outputs, *(e.operands for e in program.equations)):
        known.update((id(x), (x.val, x.aval)) for x in atoms if is_literal(x))
    results = (id(var) for e in program.equations for var in e.results)
    order = [*map(id, program.inputs), *known, *results]
    places = {atom: k for k, atom in enumerate(order)}
    instructions = []
    for equation in program.equations:
        try:
            instruction = _Instruction(
                equation,
                _rule_for(equation),
                _result_of(graph, equation),
                [places[id(x)] for x in equation.operands],
                [program.uses[var] > 1 for var in equation.results],
                equation.name in _TAKE_SPARSE_SUMS,
            )
        except Unsupported as refusal:
            refusal.places.extend(equation.places)
            raise
        instructions.append(instruction)
    return _Routine(
        [program.uses[var] > 1 for var in program.inputs],
        [constants(graph, on_host(x, dtype_of(aval))) for x, aval in known.values()],
        instructions,
        [places[id(x)] for x in program.outputs],
    )


def _rule_for(equation: Equation) -> Rule:
    name = equation.name
    if name not in RULES:
        raise Unsupported(f"it has no rule for the primitive {name!r}")
    if odd := _parameters(RULES[name]) ^ equation.params.keys():
        raise Unsupported(
            f"its rule for {name!r} and JAX {jax.__version__} disagree on the "
            f"parameter {min(odd)!r}",
            remedy="Install a version of JAX that this filtrax lists",
        )
    return RULES[name]


def _result_of(graph: Graph, equation: Equation) -> ResultSpec:
    avals: list[Any] = [var.aval for var in equation.results]
    if not avals:
        return ResultSpec(graph, (), KEY)
    operand_avals = [x.aval for x in equation.operands]
    shape = shape_of_type(avals[0])
    return ResultSpec(graph, shape, dtype_of(avals[0]), avals, operand_avals)


@functools.cache
def _parameters(function: Rule) -> frozenset[str]:
    given = inspect.signature(function).parameters.values()
    return frozenset(x.name for x in given if x.kind is x.KEYWORD_ONLY)
