"""A `while_loop` that can be differentiated in both modes, and to any order.

Its gradient stores nothing. It reaches each step again from an anchor, and anchors lie
sqrt(steps) apart, so a loop that stops early costs only the steps that it took.

JAX's own `while_loop` has no reverse mode, and a scan of the greatest length would pay
for every step that it might take. The kernel translates this primitive as a plain
`while`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..jaxprs.primitives import varying_alike
from ..jaxprs.reading import LOOP, ClosedJaxpr
from ..jaxprs.rewriting import trace_closure
from ..linear import (
    Arrays,
    LinearMap,
    Numbers,
    apply,
    batch_first,
    batch_size,
    is_float,
    linear_p,
    nonzero,
    of_some,
    with_zeros,
)
from ..translation.interpreter import ResultSpec, expand, rule
from .rows import select

_T = TypeVar("_T")
# Its operands and parameters are those of JAX's `while`. Its first carry counts the steps.
_loop_p = Primitive(LOOP)
_loop_p.multiple_results = True


def bounded_while(
    unfinished: Callable[[_T], Array],
    body: Callable[[_T], _T],
    init: _T,
    limit: int | None = None,
) -> _T:
    """`lax.while_loop`, for at most `limit` steps."""
    leaves, structure = jax.tree.flatten(init)

    def test(count: Array, *leaves: Array) -> list[Array]:
        wanted = unfinished(structure.unflatten(leaves))
        return [wanted if limit is None else wanted & (count < limit)]

    def step(count: Array, *leaves: Array) -> list[Array]:
        return [count + 1, *structure.flatten_up_to(body(structure.unflatten(leaves)))]

    start = [jnp.zeros((), jnp.int32), *map(jnp.asarray, leaves)]
    while True:  # As in any loop, the start takes the types that a step gives it.
        stepping, fixed = trace_closure(step, start)
        testing, tested = trace_closure(test, start)
        typed = [
            x if x.dtype == y.dtype else x.astype(y.dtype)
            for x, y in zip(start, stepping.out_avals, strict=True)
        ]
        typed = varying_alike(*tested, *fixed, *typed)[-len(start) :]
        if all(x is y for x, y in zip(start, typed, strict=True)):
            break
        start = typed
    ends = _loop_p.bind(
        *tested,
        *fixed,
        *start,
        cond_jaxpr=testing,
        body_jaxpr=stepping,
        cond_nconsts=len(tested),
        body_nconsts=len(fixed),
    )
    return structure.unflatten(ends[1:])


class _Parts:
    """The primitive's operands and parameters, as a loop that can be stepped."""

    def __init__(
        self,
        operands: Arrays,
        cond_jaxpr: ClosedJaxpr,
        body_jaxpr: ClosedJaxpr,
        cond_nconsts: int,
        body_nconsts: int,
    ):
        self.first = cond_nconsts + body_nconsts  # Where the carries begin.
        self.fixed = list(operands[: self.first])
        self.start = list(operands[self.first :])
        self._test = jaxpr_as_fun(cond_jaxpr)
        self._step = jaxpr_as_fun(body_jaxpr)
        self._split = cond_nconsts

    def test(self, fixed: Arrays, carry: Arrays) -> Array:
        return self._test(*fixed[: self._split], *carry)[0]

    def step(self, fixed: Arrays, carry: Arrays) -> list[Array]:
        return self._step(*fixed[self._split :], *carry)

    def of_floats(self, carry: Arrays, moving: Sequence[int]) -> tuple[Callable, list]:
        """One step as a function of the moving constants and the floats carried, and those."""
        arrays = [*self.fixed, *carry]
        floats = [k for k, x in enumerate(carry) if is_float(x)]
        moving = [
            *(k for k in moving if k < self.first),
            *(self.first + k for k in floats),
        ]

        def step(*arrays: Array) -> tuple[list[Array], list[Array]]:
            following = self.step(arrays[: self.first], arrays[self.first :])
            return [following[k] for k in floats], following

        return of_some(step, arrays, moving), [arrays[k] for k in moving]


def _run(*operands: Array, **params: Any) -> list[Array]:
    loop = _Parts(operands, **params)
    test = functools.partial(loop.test, loop.fixed)
    step = functools.partial(loop.step, loop.fixed)
    return list(jax.lax.while_loop(test, step, loop.start))


def _batch(operands: Arrays, axes: Sequence[int | None], **params: Any) -> tuple:
    """It runs until every member is done. A member that is done keeps its values."""
    loop = _Parts(operands, **params)
    start = batch_first(loop.start, axes[loop.first :], batch_size(operands, axes))

    def together(function: Callable) -> Callable:
        batched = jax.vmap(function, (list(axes[: loop.first]), 0))
        return functools.partial(batched, loop.fixed)

    step = together(lambda fixed, x: select(loop.test(fixed, x), loop.step(fixed, x), x))
    ends = bounded_while(lambda x: together(loop.test)(x).any(), step, start)
    return ends, [0] * len(start)


def _count(carry: Arrays) -> Array:
    """How many steps the loop has taken to reach this carry."""
    return carry[0]


class _Pushed(NamedTuple):
    carry: Arrays
    tangents: Arrays  # Of its floats.


class _Retraced(NamedTuple):
    carry: Arrays
    anchor: Arrays  # An earlier carry, from which the next steps back are reached.


class _Pulled(NamedTuple):
    steps: Array  # Those that are still to be gone back through.
    anchor: Arrays
    totals: Arrays  # The cotangents of the moving constants, so far.
    cotangents: Arrays  # Of the floats carried.


def _jvp(operands: Arrays, tangents: Arrays, **params: Any) -> tuple:
    ends = _loop_p.bind(*operands, **params)
    first = _Parts(operands, **params).first
    moving = [k for k in nonzero(tangents) if k >= params["cond_nconsts"]]
    floats = [k for k, x in enumerate(ends) if is_float(x)]
    constants = sum(k < first for k in moving)

    # The point is the number of steps taken, and then the operands. So neither pass
    # needs the loop's test, or its derivative.
    def forward(point: Arrays, changes: Arrays, wanted: Numbers) -> list[Array]:
        steps, *operands = point
        loop = _Parts(operands, **params)
        given = dict(zip(moving, changes, strict=True))

        def step(now: _Pushed) -> _Pushed:
            function, at = loop.of_floats(now.carry, moving)
            along = [*changes[:constants], *now.tangents]
            _, tangents, carry = jax.jvp(function, at, along, has_aux=True)
            return _Pushed(carry, tangents)

        carried = [given.get(first + k, jnp.zeros_like(loop.start[k])) for k in floats]
        start = _Pushed(loop.start, carried)
        last = bounded_while(lambda now: _count(now.carry) < steps, step, start)
        return [last.tangents[floats.index(k)] for k in wanted]

    def backward(point: Arrays, cotangents: dict[int, Array]) -> list[Array]:
        steps, *operands = point
        loop = _Parts(operands, **params)
        last = [cotangents.get(k, jnp.zeros_like(loop.start[k])) for k in floats]
        pulled = _replay(loop, steps, moving, last)
        places = [floats.index(k - first) for k in moving[constants:]]
        return [*pulled.totals, *(pulled.cotangents[k] for k in places)]

    outputs = {k: jax.typeof(ends[k]) for k in floats if moving}
    linear = LinearMap(forward, backward, 1 + len(operands), outputs)
    changes = linear([_count(ends), *operands], [tangents[k] for k in moving])
    return ends, with_zeros(ends, changes)


def _replay(
    loop: _Parts, steps: Array, moving: Sequence[int], cotangents: Arrays
) -> _Pulled:
    """Go back through every step, from the cotangents of the floats at the end."""
    spacing = jnp.sqrt(steps.astype(jnp.float32)).astype(steps.dtype)

    def back(now: _Pulled) -> _Pulled:
        k = now.steps

        def again(so_far: _Retraced) -> _Retraced:
            carry = loop.step(loop.fixed, so_far.carry)
            # The anchor follows until it is `spacing` steps short of step k.
            is_early = _count(carry) + spacing <= k
            return _Retraced(carry, select(is_early, carry, so_far.anchor))

        # Once the steps back have passed the anchor, a new one is found from the start.
        anchor = select(_count(now.anchor) < k, now.anchor, loop.start)
        start = _Retraced(anchor, anchor)
        before = bounded_while(lambda x: _count(x.carry) < k - 1, again, start)
        function, at = loop.of_floats(before.carry, moving)
        _, pull, _ = jax.vjp(function, *at, has_aux=True)
        pulled = list(pull(now.cotangents))
        left = k - 1
        totals = list(map(jnp.add, now.totals, pulled))
        return _Pulled(left, before.anchor, totals, pulled[len(totals) :])

    zeros = [jnp.zeros_like(loop.fixed[k]) for k in moving if k < loop.first]
    end = _Pulled(steps, loop.start, zeros, cotangents)
    return bounded_while(lambda now: now.steps > 0, back, end)


@_loop_p.def_effectful_abstract_eval
def _(
    *operands: Any, cond_jaxpr: ClosedJaxpr, body_jaxpr: ClosedJaxpr, **counts: int
) -> tuple:
    return list(operands[sum(counts.values()) :]), cond_jaxpr.effects | body_jaxpr.effects


@rule(linear_p.name)
def _(out: ResultSpec, *operands: Any, map: LinearMap) -> list:
    forward = functools.partial(apply, map=map)
    return expand(out.graph, forward, operands, out.operand_avals)


_loop_p.def_impl(_run)
mlir.register_lowering(_loop_p, mlir.lower_fun(_run))
ad.primitive_jvps[_loop_p] = _jvp
batching.primitive_batchers[_loop_p] = _batch
