"""A `while_loop` that can be differentiated in both modes, and to any order.

Its gradient stores nothing. It reaches each step again from an anchor, and anchors lie
sqrt(steps) apart, so a loop that stops early costs only the steps that it took.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..jaxprs.primitives import varying_alike
from ..jaxprs.reading import LOOP, ClosedJaxpr
from ..jaxprs.rewriting import trace_closure
from ..linear import LinearMap, apply, is_float, linear_p, nonzero, of_some, with_zeros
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
    def __init__(
        self,
        operands: Sequence[Any],
        cond_jaxpr: ClosedJaxpr,
        body_jaxpr: ClosedJaxpr,
        cond_nconsts: int,
        body_nconsts: int,
    ):
        self.first = (
            cond_nconsts + body_nconsts
        )  # The operand at which the carries begin.
        self.fixed = list(operands[: self.first])
        self.start = list(operands[self.first :])
        self._jaxprs = (cond_jaxpr, body_jaxpr)
        self._split = cond_nconsts

    def test(self, fixed: Sequence[Any], carry: Sequence[Any]) -> Array:
        return jaxpr_as_fun(self._jaxprs[0])(*fixed[: self._split], *carry)[0]

    def step(self, fixed: Sequence[Any], carry: Sequence[Any]) -> list[Any]:
        return jaxpr_as_fun(self._jaxprs[1])(*fixed[self._split :], *carry)

    def of_floats(
        self, carry: Sequence[Any], moving: Sequence[int]
    ) -> tuple[Callable, list]:
        """One step as a function of the moving constants and the floats carried, and those."""
        arrays = [*self.fixed, *carry]
        floats = [k for k, x in enumerate(carry) if is_float(x)]
        moving = [
            *(k for k in moving if k < self.first),
            *(self.first + k for k in floats),
        ]

        def step(*arrays: Any) -> tuple[list[Any], list[Any]]:
            following = self.step(arrays[: self.first], arrays[self.first :])
            return [following[k] for k in floats], following

        return of_some(step, arrays, moving), [arrays[k] for k in moving]


def _run(*operands: Any, **params: Any) -> list[Any]:
    loop = _Parts(operands, **params)
    test, step = (functools.partial(f, loop.fixed) for f in (loop.test, loop.step))
    return list(jax.lax.while_loop(test, step, loop.start))


def _batch(operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> tuple:
    """It runs until every member is done. A member that is done keeps its values."""
    loop = _Parts(operands, **params)
    size = next(x.shape[a] for x, a in zip(operands, axes, strict=True) if a is not None)
    start = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if a is None else jnp.moveaxis(x, a, 0)
        for x, a in zip(loop.start, axes[loop.first :], strict=True)
    ]

    def together(function: Callable) -> Callable:
        return functools.partial(
            jax.vmap(function, (list(axes[: loop.first]), 0)), loop.fixed
        )

    step = together(lambda fixed, x: select(loop.test(fixed, x), loop.step(fixed, x), x))
    return bounded_while(lambda x: together(loop.test)(x).any(), step, start), [0] * len(
        start
    )


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple:
    ends = _loop_p.bind(*operands, **params)
    first = _Parts(operands, **params).first
    moving = [k for k in nonzero(tangents) if k >= params["cond_nconsts"]]
    floats = [k for k, x in enumerate(ends) if is_float(x)]
    constants = sum(k < first for k in moving)

    def forward(point: Sequence[Any], changes: Sequence[Any], wanted: tuple) -> list[Any]:
        loop = _Parts(point[1:], **params)
        given = dict(zip(moving, changes, strict=True))

        def step(both: tuple) -> tuple:
            function, at = loop.of_floats(both[0], moving)
            return jax.jvp(function, at, [*changes[:constants], *both[1]], has_aux=True)[
                :0:-1
            ]

        carried = [given.get(first + k, jnp.zeros_like(loop.start[k])) for k in floats]
        last = bounded_while(
            lambda both: both[0][0] < point[0], step, (loop.start, carried)
        )
        return [last[1][floats.index(k)] for k in wanted]

    def backward(point: Sequence[Any], cotangents: dict[int, Any]) -> list[Any]:
        loop = _Parts(point[1:], **params)
        last = [cotangents.get(k, jnp.zeros_like(loop.start[k])) for k in floats]
        totals, carried = _replay(loop, point[0], moving, last)
        return [*totals, *(carried[floats.index(k - first)] for k in moving[constants:])]

    outputs = {k: jax.typeof(ends[k]) for k in floats if moving}
    linear = LinearMap(forward, backward, 1 + len(operands), outputs)
    return ends, with_zeros(
        ends, linear([ends[0], *operands], [tangents[k] for k in moving])
    )


def _replay(
    loop: _Parts, steps: Array, moving: Sequence[int], cotangents: list[Any]
) -> tuple[list[Any], list[Any]]:
    """The cotangents of the moving constants, and of the floats that the loop starts with."""
    spacing = jnp.sqrt(steps.astype(jnp.float32)).astype(steps.dtype)

    def back(carry: tuple) -> tuple:
        k, anchor, totals, cotangents = carry

        def again(both: tuple) -> tuple:
            state = loop.step(loop.fixed, both[0])
            return state, select(state[0] + spacing <= k, state, both[1])

        anchor = select(anchor[0] < k, anchor, loop.start)
        state, anchor = bounded_while(
            lambda both: both[0][0] < k - 1, again, (anchor, anchor)
        )
        function, at = loop.of_floats(state, moving)
        pulled = jax.vjp(function, *at, has_aux=True)[1](cotangents)
        return (
            k - 1,
            anchor,
            list(map(jnp.add, totals, pulled)),
            list(pulled[len(totals) :]),
        )

    zeros = [jnp.zeros_like(loop.fixed[k]) for k in moving if k < loop.first]
    return bounded_while(
        lambda x: x[0] > 0, back, (steps, loop.start, zeros, cotangents)
    )[2:]


@_loop_p.def_effectful_abstract_eval
def _(
    *operands: Any, cond_jaxpr: ClosedJaxpr, body_jaxpr: ClosedJaxpr, **counts: int
) -> tuple:
    return list(operands[sum(counts.values()) :]), cond_jaxpr.effects | body_jaxpr.effects


@rule(linear_p.name)
def _(out: ResultSpec, *operands: Any, map: LinearMap) -> list[Any]:
    return expand(
        out.graph, functools.partial(apply, map=map), operands, out.operand_avals
    )


_loop_p.def_impl(_run)
mlir.register_lowering(_loop_p, mlir.lower_fun(_run))
ad.primitive_jvps[_loop_p] = _jvp
batching.primitive_batchers[_loop_p] = _batch
