"""JAX's equations in one form, whatever its version.

A parameter that this file does not know is passed on to the rule, which then refuses it.
So a new version of JAX can send work to XLA, but cannot change a kernel's meaning unseen.
"""

import collections
import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.core
import jax.extend.core
from jax.extend.core import (
    Jaxpr,
    Literal,
    Var,
    jaxprs_in_params,
)

from ..lengths import as_integer

# A jaxpr with its constants. From JAX 0.12 on it is `Jaxpr` itself, under an older name.
if TYPE_CHECKING:
    ClosedJaxpr: TypeAlias = Any
else:
    ClosedJaxpr = jax.extend.core.ClosedJaxpr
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


class Equation(NamedTuple):
    """Under a name and parameters that no version changes. `original` is JAX's own."""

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


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """Without the literals, which have no hash."""
    return [x for x in atoms if not isinstance(x, Literal)]


def is_jaxpr(value: object) -> bool:
    return isinstance(value, ClosedJaxpr | Jaxpr)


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
        uses = collections.Counter(variables(jaxpr.outvars))
        equations = []
        # Backwards, so that all readers of a result are known when its equation is
        # reached.
        for equation in reversed(jaxpr.eqns):
            if equation.effects or any(var in uses for var in equation.outvars):
                equations.append(_stable(equation))
                # Not its stable form's operands: a derivative may need all of them.
                uses.update(variables(equation.invars))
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
    elif name in _CALLS and len(inner := [*filter(is_jaxpr, given.values())]) == 1:
        name = "call"
        params = {"program": read(inner[0])}
    elif name == "custom_linear_solve" and given.keys() == {"const_lengths", "jaxprs"}:
        # Its operands are the constants of four jaxprs, and then the right-hand side.
        # Only the third jaxpr, the solver, is needed for the value.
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
        # `x.at[i].apply(f)` is a scatter with a program inside, which no rule takes.
        if name == "scatter" and update and update.eqns:
            name = "scatter_apply"
    return Equation(name, operands, equation.outvars, params, equation)


def _with_programs(params: dict[str, Any]) -> dict[str, Any]:
    return {k: read(x) if is_jaxpr(x) else x for k, x in params.items()}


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


def calls_back(jaxpr: ClosedJaxpr) -> bool:
    """Whether it calls Python, to print or to raise an error."""
    return any(equation.name == "host_call" for equation, _ in read(jaxpr).walk())
