"""A linear map whose transpose is given, so that JAX need not derive it.

A derivative rule returns one of these. Forward mode then runs `forward`, and reverse mode
`backward`. Both are ordinary JAX, so they can be differentiated and batched in turn.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .jaxprs.primitives import array_type, on_pruning, varying_alike

linear_p = Primitive("filtrax_linear")
linear_p.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearMap:
    """Outputs are known by their numbers, so that those which nothing reads cost nothing.

    Attributes:
        forward: Takes the point, the tangents, and the numbers of the outputs wanted.
        backward: Takes the point, and a cotangent for some outputs by number.
        count: How many arrays make up the point at which the map is taken.
        outputs: Each output's shape and type, by number.
    """

    forward: Callable[[Sequence[Any], Sequence[Any], tuple[int, ...]], list[Any]]
    backward: Callable[[Sequence[Any], dict[int, Any]], list[Any]]
    count: int
    outputs: dict[int, Any]
    effects: Any = frozenset()

    def __repr__(self) -> str:
        return "<linear map>"

    def __call__(self, point: Sequence[Any], tangents: Sequence[Any]) -> dict[int, Any]:
        if not self.outputs:
            return {}
        results = linear_p.bind(*varying_alike(*point, *tangents), map=self)
        return dict(zip(self.outputs, results, strict=True))


def is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def nonzero(tangents: Sequence[Any]) -> tuple[int, ...]:
    return tuple(k for k, x in enumerate(tangents) if type(x) is not ad.Zero)


def with_zeros(values: Sequence[Any], tangents: dict[int, Any]) -> list[Any]:
    """A tangent for each value, where only some are given."""
    return [
        tangents[k] if k in tangents else ad.Zero(jax.typeof(x).to_tangent_aval())
        for k, x in enumerate(values)
    ]


def of_some(function: Callable, arrays: Sequence[Any], moving: Sequence[int]) -> Callable:
    """The function of only the moving arrays, with the others as they are here."""

    def partial(*values: Any) -> Any:
        given = dict(zip(moving, values, strict=True))
        return function(*(given.get(k, x) for k, x in enumerate(arrays)))

    return partial


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_result_of(function: Callable, value: Any, arrays: Sequence[Any]) -> Any:
    """`value`, with the derivative of `function(*arrays)`, which closes over no tracer.

    The function is not even traced unless a derivative is asked for.
    """
    return value


def _jvp_of_result(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    value, arrays = primals
    _, changes = tangents
    moving = [k for k, x in enumerate(changes) if not isinstance(x, SymbolicZero)]
    _, change = jax.jvp(
        of_some(function, arrays, moving),
        [arrays[k] for k in moving],
        [changes[k] for k in moving],
    )
    return as_result_of(function, value, arrays), change


as_result_of.defjvp(_jvp_of_result, symbolic_zeros=True)


def apply(*arrays: Any, map: LinearMap) -> list[Any]:
    return map.forward(arrays[: map.count], arrays[map.count :], tuple(map.outputs))


@linear_p.def_effectful_abstract_eval
def _(first: Any, *others: Any, map: LinearMap) -> tuple:
    return [
        array_type(x.shape, x.dtype, first) for x in map.outputs.values()
    ], map.effects


def _transpose(cotangents: Sequence[Any], *arrays: Any, map: LinearMap) -> list[Any]:
    numbers = list(map.outputs)
    live = {numbers[k]: cotangents[k] for k in nonzero(cotangents)}
    if not live:
        return [None] * len(arrays)
    pulled = zip(
        map.backward(arrays[: map.count], live), arrays[map.count :], strict=True
    )
    return [None] * map.count + [
        x if ad.is_undefined_primal(y) else None for x, y in pulled
    ]


def _jvp(arrays: Sequence[Any], tangents: Sequence[Any], *, map: LinearMap) -> tuple:
    moving = nonzero(tangents)
    function = of_some(lambda *xs: apply(*xs, map=map), arrays, moving)
    return jax.jvp(function, [arrays[k] for k in moving], [tangents[k] for k in moving])


def _batch(arrays: Sequence[Any], axes: Sequence[int | None], *, map: LinearMap) -> tuple:
    """The result is such a map again, since it may yet be transposed."""
    size = next(x.shape[a] for x, a in zip(arrays, axes, strict=True) if a is not None)
    own = [list(axes[: map.count]), 0]
    tangents = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if a is None else jnp.moveaxis(x, a, 0)
        for x, a in zip(arrays[map.count :], axes[map.count :], strict=True)
    ]

    def forward(
        point: Sequence[Any], tangents: Sequence[Any], wanted: tuple
    ) -> list[Any]:
        each = jax.vmap(lambda at, moves: map.forward(at, moves, wanted), own)
        return each(list(point), tangents)

    def backward(point: Sequence[Any], cotangents: dict[int, Any]) -> list[Any]:
        return jax.vmap(map.backward, own)(list(point), cotangents)

    outputs = {
        k: jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for k, x in map.outputs.items()
    }
    batched = dataclasses.replace(
        map, forward=forward, backward=backward, outputs=outputs
    )
    return list(batched(arrays[: map.count], tangents).values()), [0] * len(outputs)


def _keeping(kept: tuple[int, ...], map: LinearMap) -> dict[str, LinearMap]:
    outputs = list(map.outputs.items())
    return {"map": dataclasses.replace(map, outputs=dict(outputs[k] for k in kept))}


on_pruning(linear_p, _keeping)
linear_p.def_impl(apply)
mlir.register_lowering(linear_p, mlir.lower_fun(apply))
ad.primitive_jvps[linear_p] = _jvp
ad.primitive_transposes[linear_p] = _transpose
batching.primitive_batchers[linear_p] = _batch
