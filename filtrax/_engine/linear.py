"""A linear map whose transpose is given, so that JAX need not derive it.

A derivative rule returns one of these. Forward mode then runs `forward`, and reverse mode
`backward`. Both are ordinary JAX, so they can be differentiated and batched in turn.

That is needed where the map hides a loop or a run over paths. JAX would transpose it by
storing every step, and `backward` works the steps out again instead.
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
from jaxtyping import Array

from .jaxprs.primitives import array_type, on_pruning, varying_alike

Arrays = Sequence[Array]
Numbers = tuple[int, ...]  # Which of some inputs or outputs are meant.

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

    forward: Callable[[Arrays, Arrays, tuple[int, ...]], list[Array]]
    backward: Callable[[Arrays, dict[int, Array]], list[Array]]
    count: int
    outputs: dict[int, Any]
    effects: Any = frozenset()

    def __repr__(self) -> str:
        return "<linear map>"

    def __call__(self, point: Arrays, tangents: Arrays) -> dict[int, Array]:
        if not self.outputs:
            return {}
        results = linear_p.bind(*varying_alike(*point, *tangents), map=self)
        return dict(zip(self.outputs, results, strict=True))


def is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def nonzero(tangents: Arrays) -> tuple[int, ...]:
    return tuple(k for k, x in enumerate(tangents) if type(x) is not ad.Zero)


def with_zeros(values: Arrays, tangents: dict[int, Array]) -> list[Array | ad.Zero]:
    """A tangent for each value, where only some are given."""
    return [
        tangents[k] if k in tangents else ad.Zero(jax.typeof(x).to_tangent_aval())
        for k, x in enumerate(values)
    ]


def batch_size(arrays: Arrays, axes: Sequence[int | None]) -> int:
    return next(x.shape[a] for x, a in zip(arrays, axes, strict=True) if a is not None)


def batch_first(arrays: Arrays, axes: Sequence[int | None], size: int) -> list[Array]:
    """Each array with the batch along its first axis, repeated if it had none."""
    return [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if a is None else jnp.moveaxis(x, a, 0)
        for x, a in zip(arrays, axes, strict=True)
    ]


def of_some(function: Callable, arrays: Arrays, moving: Sequence[int]) -> Callable:
    """The function of only the moving arrays, with the others as they are here."""

    def partial(*values: Array) -> Any:
        given = dict(zip(moving, values, strict=True))
        return function(*(given.get(k, x) for k, x in enumerate(arrays)))

    return partial


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_result_of(function: Callable, value: Any, arrays: Arrays) -> Any:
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


def apply(*arrays: Array, map: LinearMap) -> list[Array]:
    return map.forward(arrays[: map.count], arrays[map.count :], tuple(map.outputs))


@linear_p.def_effectful_abstract_eval
def _(first: Any, *others: Any, map: LinearMap) -> tuple:
    types = [array_type(x.shape, x.dtype, first) for x in map.outputs.values()]
    return types, map.effects


def _transpose(cotangents: Arrays, *arrays: Array, map: LinearMap) -> list[Array | None]:
    numbers = list(map.outputs)
    live = {numbers[k]: cotangents[k] for k in nonzero(cotangents)}
    if not live:
        return [None] * len(arrays)
    pulled = map.backward(arrays[: map.count], live)
    # Only the tangents that JAX is solving for get a cotangent, and the point gets none.
    pairs = zip(pulled, arrays[map.count :], strict=True)
    own = [x if ad.is_undefined_primal(tangent) else None for x, tangent in pairs]
    return [None] * map.count + own


def _jvp(arrays: Arrays, tangents: Arrays, *, map: LinearMap) -> tuple:
    moving = nonzero(tangents)
    function = of_some(lambda *xs: apply(*xs, map=map), arrays, moving)
    return jax.jvp(function, [arrays[k] for k in moving], [tangents[k] for k in moving])


def _batch(arrays: Arrays, axes: Sequence[int | None], *, map: LinearMap) -> tuple:
    """The result is such a map again, since it may yet be transposed."""
    size = batch_size(arrays, axes)
    own = [list(axes[: map.count]), 0]
    tangents = batch_first(arrays[map.count :], axes[map.count :], size)

    def forward(point: Arrays, tangents: Arrays, wanted: Numbers) -> list[Array]:
        each = jax.vmap(lambda at, moves: map.forward(at, moves, wanted), own)
        return each(list(point), tangents)

    def backward(point: Arrays, cotangents: dict[int, Array]) -> list[Array]:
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
