"""The derivative of a run over paths is another such run, of the path's own derivative.

So nothing is stored between the two passes, and a gradient's memory is flat in paths.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import ad
from jaxtyping import Array

from ..._checks.precision import full_precision
from ..body import Body, Refusals
from ..jaxprs.reading import ClosedJaxpr
from ..jaxprs.rewriting import without_dead_code
from ..limits import MOST_SLOPES
from ..linear import Arrays, LinearMap, Numbers, is_float, nonzero, of_some, with_zeros
from .paths import over_paths, paths_p


def _derived(
    body: Body,
    function: Callable,
    more: Sequence[ShapedArray],
    mapped: Sequence[bool],
    summed: Sequence[bool],
) -> Body:
    """A body that takes more inputs, and is part of a derivative."""
    refusals = Refusals(body.refusals.value or body.refusals.derivative)
    derived = body.rewritten(
        function,
        [*body.inputs, *more],
        mapped=(*body.mapped, *mapped),
        summed=tuple(summed),
        losses=(),
        refusals=refusals,
    )
    derived.jaxpr = without_dead_code(derived.jaxpr, [True] * len(summed))
    return derived


def _pushed(body: Body, moving: Numbers) -> Body:
    """From the inputs and the moving ones' tangents, to the outputs' tangents."""
    count = len(body.inputs)

    def one(*arrays: Array) -> list[Array]:
        function = of_some(body, [*arrays[:count], arrays[-1]], moving)
        return jax.jvp(function, [arrays[k] for k in moving], list(arrays[count:-1]))[1]

    more = [body.inputs[k] for k in moving]
    mapped = [body.mapped[k] for k in moving]
    return _derived(body, one, more, mapped, body.summed)


def _pulled(body: Body, moving: Numbers) -> Body:
    """From the inputs and the outputs' cotangents, to the moving inputs' cotangents."""
    count = len(body.inputs)

    def one(*arrays: Array) -> Arrays:
        function = of_some(body, [*arrays[:count], arrays[-1]], moving)
        return jax.vjp(function, *(arrays[k] for k in moving))[1](list(arrays[count:-1]))

    # An input that all paths share gets the sum of their cotangents. In turn, the
    # cotangent of a sum is shared by all paths.
    summed = [not body.mapped[k] for k in moving]
    return _derived(body, one, body.outputs, [not x for x in body.summed], summed)


def with_slopes(body: Body, moving: Numbers) -> Body | None:
    """The outputs, and then each loss's gradient in each moving input.

    A gradient's pass begins by going forwards. Taking the values from that pass spares
    `value_and_grad` a second one. Under `jit`, slopes that nothing reads are pruned.
    """

    def one(*arrays: Array) -> list[Array]:
        def losses(*values: Array) -> tuple[list[Array], list[Array]]:
            outputs = of_some(body, arrays, moving)(*values)
            return [outputs[k] for k in body.losses], outputs

        values, pull, outputs = jax.vjp(
            losses, *(arrays[k] for k in moving), has_aux=True
        )
        # One cotangent for each loss, which is 1 for that loss and 0 for the others.
        units = [[jnp.full_like(x, x is y) for x in values] for y in values]
        return [*outputs, *(slope for unit in units for slope in pull(unit))]

    summed = [body.summed[i] and not body.mapped[k] for i in body.losses for k in moving]
    try:
        return _derived(body, one, [], [], [*body.summed, *summed])
    except ValueError as error:  # A `while_loop` in a model allows only forward mode.
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        return None


def pulled_through(
    setup: ClosedJaxpr, moving: Numbers, reached: Sequence[int]
) -> ClosedJaxpr:
    """The whole gradient in the moving inputs, where some of it passes through a setup.

    It takes the setup's inputs, and then the paths' gradient in the moving inputs and in
    the outputs that those have reached.
    """

    def whole(inputs: list[Array], own: list[Array], passed: list[Array]) -> list[Array]:
        def outputs(*values: Array) -> list[Array]:
            results = of_some(jaxpr_as_fun(setup), inputs, moving)(*values)
            return [results[k] for k in reached]

        pull = jax.vjp(outputs, *(inputs[k] for k in moving))[1]
        return [a + b for a, b in zip(own, pull(passed), strict=True)]

    own = [setup.in_avals[k] for k in moving]
    passed = [setup.out_avals[k] for k in reached]
    return jax.make_jaxpr(full_precision(whole))(list(setup.in_avals), own, passed)


def _jvp(
    operands: Arrays,
    tangents: Arrays,
    *,
    body: Body,
    paths: int,
    is_watched: bool,
) -> tuple[list[Array], list[Array | ad.Zero]]:
    span, *inputs = operands
    count = len(body.outputs)
    moving = nonzero(tangents[1:])
    changes = [tangents[1 + k] for k in moving]
    fused = None
    shared = sum(math.prod(body.inputs[k].shape) for k in moving if not body.mapped[k])
    fits = paths == 1 or all(body.summed) or paths * shared <= MOST_SLOPES
    if moving and body.losses and fits:
        fused = body.remembered(("slopes", moving), lambda: with_slopes(body, moving))
    results = over_paths(fused or body, paths, span, inputs)
    outputs = results[:count]
    slopes = iter(results[count:])
    found = {}
    # A loss whose gradient is known has a tangent that JAX can transpose by itself.
    for k in body.losses if fused else ():
        found[k] = 0
        for i, change in zip(moving, changes, strict=True):
            if not body.summed[k] and not body.mapped[i]:
                change = change[None]  # Each path has a slope in this shared input.
            products = (next(slopes) * change).reshape(*outputs[k].shape, -1)
            found[k] += products.sum(-1).astype(outputs[k].dtype)

    def forward(point: Arrays, changes: Arrays, wanted: Numbers) -> list[Array]:
        kept = body.keeping(wanted)
        pushed = kept.remembered(("pushed", moving), lambda: _pushed(kept, moving))
        return over_paths(pushed, paths, point[0], [*point[1:], *changes])

    def backward(point: Arrays, cotangents: dict[int, Array]) -> list[Array]:
        kept = body.keeping(tuple(cotangents))
        pulled = kept.remembered(("pulled", moving), lambda: _pulled(kept, moving))
        return over_paths(pulled, paths, point[0], [*point[1:], *cotangents.values()])

    # Any other output takes a second run, in whichever mode is asked for.
    others = {
        k: jax.typeof(x)
        for k, x in enumerate(outputs)
        if moving and is_float(x) and k not in found
    }
    rest = LinearMap(forward, backward, len(operands), others, body.jaxpr.effects)
    return outputs, with_zeros(outputs, found | rest(operands, changes))


ad.primitive_jvps[paths_p] = _jvp
