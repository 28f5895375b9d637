"""New jaxprs from the equations of old ones.

JAX offers no stable way to edit a jaxpr. Tracing it again would do, but takes about as long
as the first trace did. So these functions reuse its equations as they are.
"""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.extend.core
import numpy as np
from jax.extend.core import (
    Jaxpr,
    Literal,
    Var,
    jaxpr_as_fun,
)
from jax.interpreters import partial_eval

from .primitives import on_no_device
from .reading import Atom, ClosedJaxpr, Equation, is_jaxpr, is_literal, read

_close: Any = ClosedJaxpr


def in_plain_primitives(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    """From JAX 0.11, some functions stay whole until they are lowered. This opens them."""
    if getattr(jaxpr, "is_high", False):
        return vars(partial_eval)["lower_jaxpr2"](jaxpr)
    return jaxpr


def assemble(
    like: ClosedJaxpr,
    constants: dict[Var, Any],
    inputs: Sequence[Var],
    equations: Sequence[Equation],
    outputs: Sequence[Atom],
) -> ClosedJaxpr:
    """A jaxpr from some of the equations of another."""
    originals = [equation.original for equation in equations]
    # JAX 0.10.0 cannot differentiate a `while` whose condition has lost its inputs' names.
    names = like.jaxpr.debug_info.arg_names
    if constants or names is None or len(names) != len(inputs):
        names = None
    jaxpr = Jaxpr(
        list(constants),
        list(inputs),
        list(outputs),
        originals,
        frozenset().union(*(equation.effects for equation in originals)),  # type: ignore[arg-type]
        like.jaxpr.debug_info._replace(arg_names=names, result_paths=None),
        like.jaxpr.is_high,
    )
    return _close(jaxpr, list(constants.values()))


def without_dead_code(closed: ClosedJaxpr, kept: Sequence[bool]) -> ClosedJaxpr:
    """With only the outputs that are kept. Inputs stay, even if nothing reads them."""
    program = read(closed)
    inputs = [*program.constants, *program.inputs]
    # JAX prunes only a jaxpr without constants, so for a moment they are inputs.
    opened = assemble(closed, {}, inputs, program.equations, program.outputs)
    pruned: Any = partial_eval.dce_jaxpr(opened.jaxpr, list(kept), instantiate=True)[0]
    count = len(program.constants)
    rest = read(pruned)
    constants = dict(zip(pruned.invars[:count], program.constants.values(), strict=True))
    return assemble(
        closed, constants, pruned.invars[count:], rest.equations, rest.outputs
    )


def trace_closure(
    function: Callable, arrays: Sequence[Any]
) -> tuple[ClosedJaxpr, list[Any]]:
    """A function's jaxpr, and the tracers that it closes over, which are its first inputs."""
    closed = jax.make_jaxpr(lambda *xs: function(*xs))(*arrays)
    # An unused tracer would make the result seem to depend on it.
    closed = without_dead_code(closed, [True] * len(closed.out_avals))
    return with_constants_as_inputs(closed, lambda x: isinstance(x, jax.core.Tracer))


def closure_converted(function: Callable, *example: Any) -> jax.tree_util.Partial:
    """The function as a tree, whose leaves are the tracers that it closes over.

    That of equinox keeps those tracers in its jaxpr too, where they outlive their trace.
    """
    leaves, given = jax.tree.flatten(example)
    returned = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*given.unflatten(leaves)))
        returned.append(structure)
        return results

    jaxpr, tracers = trace_closure(flat, leaves)

    def converted(tracers: list[Any], *arguments: Any) -> Any:
        results = jaxpr_as_fun(jaxpr)(*tracers, *jax.tree.leaves(arguments))
        return returned[0].unflatten(results)

    return jax.tree_util.Partial(converted, tracers)


def with_constants_as_inputs(
    closed: ClosedJaxpr, is_chosen: Callable[[object], bool]
) -> tuple[ClosedJaxpr, list[Any]]:
    """A jaxpr whose first inputs are the chosen constants, and their values."""
    program = read(closed)
    if not any(map(is_chosen, program.constants.values())):
        return closed, []
    atoms = itertools.chain(
        program.outputs, *(e.original.invars for e in program.equations)
    )
    used = {x for x in atoms if isinstance(x, Var)}
    constants = {v: x for v, x in program.constants.items() if v in used}
    chosen = {v: x for v, x in constants.items() if is_chosen(x)}
    kept = {v: x for v, x in constants.items() if v not in chosen}
    inputs = [*chosen, *program.inputs]
    opened = assemble(closed, kept, inputs, program.equations, program.outputs)
    return opened, list(chosen.values())


def with_literals_as_constants(
    closed: ClosedJaxpr, is_chosen: Callable[[object], bool]
) -> ClosedJaxpr:
    """So that they can become inputs. An exponent stays, as 2 makes a far cheaper power."""
    program = read(closed)
    constants = dict(program.constants)

    def atom(old: Atom) -> Atom:
        if not is_literal(old) or not is_chosen(old.val):
            return old
        new = Var(old.aval)
        constants[new] = np.array(old.val, old.aval.dtype)  # type: ignore[attr-defined]
        return new

    equations = []
    for equation in program.equations:
        old = equation.original
        count = 1 if equation.name == "pow" else len(old.invars)
        operands = [*map(atom, old.invars[:count]), *old.invars[count:]]
        equations.append(equation._replace(original=old.replace(invars=operands)))
    outputs = list(map(atom, program.outputs))
    return assemble(closed, constants, program.inputs, equations, outputs)


def detached(jaxpr: Any) -> Any:
    """A copy that shares no memory with the user's arrays, and knows of no devices.

    JAX remembers each NumPy array that it has rounded to float32 for as long as the rounded
    one lives. If a trace kept that, a later change to the array would never be seen.
    """
    if jaxpr in _DETACHED:
        return _DETACHED[jaxpr]
    program = read(jaxpr)
    atoms: dict[Var, Atom] = {}

    def copied(value: Any) -> Any:
        return np.array(value) if isinstance(value, np.ndarray) else value

    def atom(old: Atom) -> Atom:
        if is_literal(old):
            return Literal(copied(old.val), on_no_device(old.aval))
        if old not in atoms:
            aval = on_no_device(old.aval)
            atoms[old] = old if aval is old.aval else Var(aval)
        return atoms[old]

    equations = []
    for equation in program.equations:
        old = equation.original
        operands = [atom(x) for x in old.invars]
        if old.primitive.name == "pvary":
            atoms.update(zip(old.outvars, operands, strict=True))
            continue
        params = {k: _map_jaxprs(detached, x) for k, x in old.params.items()}
        results = [atom(x) for x in old.outvars]
        new = old.replace(invars=operands, outvars=results, params=params)
        equations.append(equation._replace(original=new))
    whole = jaxpr if isinstance(jaxpr, ClosedJaxpr) else _close(jaxpr, ())
    copy = assemble(
        whole,
        {atom(v): copied(x) for v, x in program.constants.items()},
        [atom(x) for x in program.inputs],
        equations,
        [atom(x) for x in program.outputs],
    )
    _DETACHED[jaxpr] = copy if whole is jaxpr else copy.jaxpr
    return _DETACHED[jaxpr]


_DETACHED: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _map_jaxprs(function: Callable[[Any], Any], parameter: Any) -> Any:
    if type(parameter) is tuple and parameter and is_jaxpr(parameter[0]):
        return tuple(map(function, parameter))
    return function(parameter) if is_jaxpr(parameter) else parameter


def without_conditionals(closed: Any) -> Any:
    """Every `cond` works out all its branches and selects, unless one of them calls Python."""

    def flattened(equation: Equation) -> Equation:
        original = equation.original
        params = {
            k: _map_jaxprs(without_conditionals, x) for k, x in original.params.items()
        }
        inner = (e for program in equation.programs for e, _ in program.walk())
        calls_python = any(e.name == "host_call" for e in inner)
        # JAX drops the branches for other platforms by itself.
        is_by_platform = original.params.get("branches_platforms") is not None
        if equation.name != "cond" or calls_python or is_by_platform:
            return equation._replace(original=original.replace(params=params))

        @jax.jit
        def every(which: jax.Array, *operands: jax.Array) -> list[jax.Array]:
            results = (jaxpr_as_fun(branch)(*operands) for branch in params["branches"])
            return [jax.lax.select_n(which, *xs) for xs in zip(*results, strict=True)]

        # Under `jit` the selects are one equation, which can take this one's place.
        (call,) = jax.make_jaxpr(every)(*(x.aval for x in original.invars)).eqns
        return equation._replace(
            original=call.replace(invars=original.invars, outvars=original.outvars)
        )

    program = read(closed)
    if not any(equation.name == "cond" for equation, _ in program.walk()):
        return closed
    equations = [flattened(e) if e.programs else e for e in program.equations]
    whole = closed if isinstance(closed, ClosedJaxpr) else _close(closed, ())
    result = assemble(
        whole, program.constants, program.inputs, equations, program.outputs
    )
    return result if whole is closed else result.jaxpr
