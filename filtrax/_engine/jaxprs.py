"""What JAX's equations look like, in every supported version.

JAX promises no stability for the names and parameters of its primitives. `read` turns
them into one form, so that a new version of JAX changes this file and no rule.
"""

import collections
import dataclasses
import functools
import itertools
import math
import types
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.core
import jax.extend.core
import numpy as np
from jax.extend.core import (
    Jaxpr,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.interpreters import partial_eval

from .._checks.errors import is_in_a_library
from .lengths import as_integer

# A jaxpr with its constants. From JAX 0.12 on it is `Jaxpr` itself, under an older name.
if TYPE_CHECKING:
    ClosedJaxpr: TypeAlias = Any
else:
    ClosedJaxpr = jax.extend.core.ClosedJaxpr
_close: Any = ClosedJaxpr
Atom: TypeAlias = Any  # A variable or a literal. Either has its type in `aval`.

# Parameters that cannot change what a rule must compute.
_HINTS = {
    "accuracy", "precision", "sharding", "out_sharding", "weak_type", "use_magma",
    "indices_are_sorted", "unique_indices", "is_stable", "branches_platforms",
}  # fmt: skip
# Parameters that the output's shape and type already tell, or that need no action.
_IMPLIED = {
    "argmax": "index_dtype",
    "argmin": "index_dtype",
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "shape",
    "conv_general_dilated": "preferred_element_type",
    "convert_element_type": "new_dtype",
    "dot_general": "preferred_element_type",
    "empty": "shape dtype",
    "empty2": "dtype memory_space",
    "iota": "shape dtype",
    "lu_pivots_to_permutation": "permutation_size",
    "mul": "out_dtype",
    "polynomial": "unroll",
    "random_poisson": "dtype",
    "random_seed": "impl",
    "random_wrap": "impl",
    "reshape": "new_sizes",
    "slice": "limit_indices",
    "squeeze": "dimensions",
    "tile": "reps",
    "top_k": "k",
    "triangular_solve": "conjugate_a",
}
# Parameters that only newer versions have, with the value that older ones imply.
_DEFAULTS = {"random_bits": {"num_streams": 1}}
LOOP = "filtrax_loop"
_RENAMED = {"add_any": "add", "fmuladd": "fma", LOOP: "while"}
_CALLS = {
    "jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint",
    "custom_jvp_call", "custom_vjp_call", "custom_vmap_call",
}  # fmt: skip
# These return their operands. The last few are equinox's, and matter only under `vmap`.
_COPIES = {
    "copy", "stop_gradient", "optimization_barrier", "name", "device_put", "reshard",
    "sharding_constraint", "pvary", "random_clone", "nonbatchable",
    "nondifferentiable_backward",
}  # fmt: skip
_PRINTS = {"debug_print", "debug_callback"}
_CUSTOM = {
    "custom_jvp_call": "jvp_jaxpr_fun",
    "custom_vjp_call": "bwd",
}  # And their rules.
# Parameters that hold a rule for a transformation, or follow from another parameter.
_INCIDENTAL = {
    "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "effect", "ctx_mesh",
    "in_layouts", "out_layouts", "name",
}  # fmt: skip


class Equation(NamedTuple):
    name: str
    operands: Sequence[Atom]
    results: Sequence[Var]
    params: dict[str, Any]  # A nested jaxpr stands here as a `Program`.
    original: Any

    @property
    def programs(self) -> list["Program"]:
        return [read(jaxpr) for jaxpr in jaxprs_in_params(self.original.params)]

    @property
    def has_effects(self) -> bool:
        return bool(self.original.effects)

    @property
    def places(self) -> Iterator[tuple[str, int]]:
        """The files and lines that were running when it was traced, innermost first."""
        stack = self.original.source_info.traceback
        return ((x.file_name, x.line_num) for x in (stack.frames if stack else ()))


@dataclasses.dataclass(eq=False)
class Program:
    """A jaxpr without the equations that nothing needs."""

    inputs: Sequence[Var]
    constants: dict[Var, Any]
    equations: list[Equation]
    outputs: Sequence[Atom]
    uses: collections.Counter  # How often each variable is read.

    @functools.cached_property
    def weight(self) -> int:
        """Roughly how many entries it writes, counting a loop's body once."""
        return sum(
            sum(x.weight for x in e.programs) or sum(map(size_of, e.results))
            for e in self.equations
        )

    @property
    def work(self) -> int:
        """As `weight`, counting every round of a scan."""
        return sum(
            trips * sum(map(size_of, e.results))
            for e, trips in self.walk()
            if not e.programs
        )

    def walk(self, trips: int = 1) -> Iterator[tuple[Equation, int]]:
        """Every equation at any depth, and how often the scans around it repeat it."""
        for equation in self.equations:
            yield equation, trips
            for inner in equation.programs:
                yield from inner.walk(trips * equation.params.get("length", 1))


def is_literal(atom: Atom) -> bool:
    return isinstance(atom, Literal)


def is_jaxpr(value: object) -> bool:
    return isinstance(value, ClosedJaxpr | Jaxpr)


def is_jaxs(value: object) -> bool:
    return type(value).__module__.startswith("jax")


def shape_of(atom: Atom) -> tuple[int, ...]:
    return shape_of_type(atom.aval)


def shape_of_type(aval: Any) -> tuple[int, ...]:
    shape = getattr(aval, "shape", ())
    return shape if all(type(n) is int for n in shape) else tuple(map(as_integer, shape))


def size_of(atom: Atom) -> int:
    return math.prod(shape_of(atom))


_READ: weakref.WeakKeyDictionary[Any, Program] = weakref.WeakKeyDictionary()


def read(closed: ClosedJaxpr | Jaxpr) -> Program:
    if closed not in _READ:
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        values = getattr(closed, "consts", ())
        uses = collections.Counter(x for x in jaxpr.outvars if not is_literal(x))
        equations = []
        for equation in reversed(jaxpr.eqns):
            if equation.effects or any(var in uses for var in equation.outvars):
                equations.append(_stable(equation))
                # Not its stable form's operands: a derivative may need all of them.
                uses.update(x for x in equation.invars if not is_literal(x))
        constants = dict(zip(jaxpr.constvars, values, strict=False))
        _READ[closed] = Program(
            jaxpr.invars, constants, equations[::-1], jaxpr.outvars, uses
        )
    return _READ[closed]


def _stable(equation: Any) -> Equation:
    name = equation.primitive.name
    operands = equation.invars
    given = equation.params
    name = (_RENAMED.get(name) or name).replace("-", "_")
    ignored = _IMPLIED.get(name, "").split()
    params: dict[str, Any] = _DEFAULTS.get(name, {}) | {
        k: x for k, x in given.items() if k not in _HINTS and k not in ignored
    }
    for size in params.keys() & {"length", "dim"}:
        params[size] = as_integer(params[size])
    if "slice_sizes" in params:
        params["slice_sizes"] = tuple(map(as_integer, params["slice_sizes"]))
    if name in _COPIES:
        name = "copy"
        params = {}
    elif name in _CALLS and len(inner := _jaxprs_among(given)) == 1:
        name = "call"
        params = {"program": read(inner[0])}
    elif name == "custom_linear_solve" and given.keys() == {"const_lengths", "jaxprs"}:
        _, _, start, stop, end = itertools.accumulate(given["const_lengths"], initial=0)
        operands = [*operands[start:stop], *operands[end:]]
        name = "call"
        params = {"program": read(given["jaxprs"].solve)}
    elif name in _PRINTS:
        function = functools.partial(equation.primitive.impl, **given)
        name = "host_call"
        params = {"function": function, "is_pure": False}
    elif name == "pure_callback" and "callback" in given:
        name = "host_call"
        params = {"function": given["callback"], "is_pure": True}
    elif name in _CONTROL:
        params = _CONTROL[name](params)
    elif name.startswith("scatter"):
        params.pop("update_consts", None)
        update: Any = params.pop("update_jaxpr", None)
        name += "_apply" * bool(name == "scatter" and update and update.eqns)
    return Equation(name, operands, equation.outvars, params, equation)


def _jaxprs_among(params: dict[str, Any]) -> list[Any]:
    return [x for x in params.values() if is_jaxpr(x)]


def _with_programs(params: dict[str, Any]) -> dict[str, Any]:
    inner = _jaxprs_among(params)
    return {k: read(x) if any(x is y for y in inner) else x for k, x in params.items()}


def _scan(params: dict[str, Any]) -> dict[str, Any]:
    if "ft_in" in params and "ft_out" in params:  # From JAX 0.11.
        fixed, carried, _ = params.pop("ft_in").unpack()
        params |= {"num_consts": len(fixed), "num_carry": len(carried)}
        del params["ft_out"]
    return _with_programs(params)


def _cond(params: dict[str, Any]) -> dict[str, Any]:
    return {k: [*map(read, x)] if k == "branches" else x for k, x in params.items()}


_CONTROL: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {
    "scan": _scan,
    "cond": _cond,
    "while": _with_programs,
}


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
    jaxpr = Jaxpr(
        list(constants),
        list(inputs),
        list(outputs),
        originals,
        frozenset().union(*(equation.effects for equation in originals)),  # type: ignore[arg-type]
        like.jaxpr.debug_info._replace(arg_names=None, result_paths=None),
        like.jaxpr.is_high,
    )
    return _close(jaxpr, list(constants.values()))


def without_dead_code(closed: ClosedJaxpr, kept: Sequence[bool]) -> ClosedJaxpr:
    """With only the outputs that are kept. Inputs stay, even if nothing reads them."""
    program = read(closed)
    inputs = [*program.constants, *program.inputs]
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
    closed: ClosedJaxpr, is_chosen: Callable[[Any], bool]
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
            return Literal(copied(old.val), _on_no_device(old.aval))
        if old not in atoms:
            aval = _on_no_device(old.aval)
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


def _on_no_device(aval: Any) -> Any:
    """Inside a `shard_map`, a type says which devices its value differs on."""
    same = jax.core.ShapedArray((), bool).manual_axis_type
    if getattr(aval, "manual_axis_type", same) == same:
        return aval
    return aval.update(manual_axis_type=same)


def calls_back(jaxpr: ClosedJaxpr) -> bool:
    """Whether it calls Python, to print or to raise an error."""
    return any(equation.name == "host_call" for equation, _ in read(jaxpr).walk())


def computing_parameters(equation: Equation) -> Iterator[tuple[str, Any]]:
    """The parameters that say what an equation computes."""
    for name, value in equation.original.params.items():
        if name == "impl":  # Of random keys.
            yield name, getattr(value, "name", value)
        elif name not in _INCIDENTAL:
            yield name, value


def closed_over(function: types.FunctionType) -> list[Any]:
    """What a callback holds. That of `equinox.error_if` also says where it was traced."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    held = {name: cell.cell_contents for name, cell in cells}
    if str(function.__module__).startswith("equinox"):
        return [str(held.get("msgs"))]
    return [*held.values(), *(function.__defaults__ or ())]


def has_users_rule(equation: Equation) -> bool:
    """Whether it has a `custom_jvp` or a `custom_vjp` that no library wrote."""
    original = equation.original
    if original.primitive.name not in _CUSTOM:
        return False
    rule = original.params[_CUSTOM[original.primitive.name]]
    file = rule.debug_info.func_filename or ""
    if "equinox" not in file:
        return not is_in_a_library(file)
    # Equinox wraps the rule, so only the place of the call tells whose it is.
    callers = (x for x, _ in equation.places if "equinox" not in x and "/jax/" not in x)
    return not is_in_a_library(next(callers, ""))


def derivative_of(equation: Equation) -> ClosedJaxpr:
    """The trace of an equation's own derivative rule."""
    original = equation.original
    variables = [Var(x.aval) for x in original.invars]
    alone = equation._replace(original=original.replace(invars=variables))
    like = original.params["call_jaxpr"]
    function = jaxpr_as_fun(assemble(like, {}, variables, [alone], original.outvars))
    fixed = original.params["num_consts"]

    def pulled(*operands: Any) -> Any:
        results, pull = jax.vjp(
            functools.partial(function, *operands[:fixed]), *operands[fixed:]
        )
        return pull([_cotangent_like(x) for x in results])

    return jax.make_jaxpr(pulled)(*(x.aval for x in variables))


def _cotangent_like(x: Any) -> Any:
    is_float = jax.dtypes.issubdtype(x.dtype, np.inexact)
    return x if is_float else np.zeros(x.shape, jax.dtypes.float0)


def without_conditionals(closed: Any) -> Any:
    """Every `cond` works out all its branches and selects, unless one of them calls Python."""

    def flattened(equation: Equation) -> Equation:
        original = equation.original
        params = {
            k: _map_jaxprs(without_conditionals, x) for k, x in original.params.items()
        }
        inner = (e for program in equation.programs for e, _ in program.walk())
        if equation.name != "cond" or any(e.name == "host_call" for e in inner):
            return equation._replace(original=original.replace(params=params))

        @jax.jit
        def every(which: Any, *operands: Any) -> list[Any]:
            results = (jaxpr_as_fun(branch)(*operands) for branch in params["branches"])
            return [jax.lax.select_n(which, *xs) for xs in zip(*results, strict=True)]

        is_constant = original.params.get("branches_platforms") is not None
        if is_constant:  # JAX drops the other platforms' branches by itself.
            return equation._replace(original=original.replace(params=params))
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


def on_pruning(primitive: Any, keeping: Callable[..., dict[str, Any]]) -> None:
    """Let JAX drop outputs that nothing reads. `keeping(numbers, **params)` gives new params."""

    def rule(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
        equation = rest[-1]  # JAX 0.12 passes another argument before it.
        if not any(used) and not equation.effects:
            return [False] * len(equation.invars), None
        kept = tuple(k for k, is_used in enumerate(used) if is_used)
        params = equation.params if all(used) else keeping(kept, **equation.params)
        results = [equation.outvars[k] for k in kept]
        return [True] * len(equation.invars), equation.replace(
            outvars=results, params=params
        )

    partial_eval.dce_rules[primitive] = rule


def is_exporting(context: Any) -> bool:
    """Whether a lowering rule was called by `jax.export`."""
    return context.module_context.lowering_parameters.for_export


def on_one_device(context: Any) -> Any:
    """A lowering rule's context, whose types no longer say which devices they differ on."""
    return context.replace(
        avals_in=[*map(_on_no_device, context.avals_in)],
        avals_out=[*map(_on_no_device, context.avals_out)],
    )


def keep_alive(context: Any, owner: object) -> None:
    """Tie an object's life to that of the program being lowered."""
    context.module_context.add_keepalive(owner)


def varying_alike(*values: Any) -> Sequence[Any]:
    """Inside a `shard_map`, a primitive's operands must vary along the same axes."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return values
    own = [jax.typeof(x).manual_axis_type.varying for x in values]
    missing = [tuple(frozenset().union(*own) - axes) for axes in own]
    pairs = zip(values, missing, strict=True)
    return [jax.lax.pcast(x, axes, to="varying") if axes else x for x, axes in pairs]


def array_type(shape: Sequence[int], dtype: Any, like: Any) -> jax.core.ShapedArray:
    """The type of an array that varies along the same axes as the type `like`."""
    whole = like.sharding.update(spec=jax.sharding.PartitionSpec())
    return jax.core.ShapedArray(
        tuple(shape), dtype, sharding=whole, manual_axis_type=like.manual_axis_type
    )
