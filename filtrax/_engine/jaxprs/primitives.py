"""What filtrax's own primitives need of JAX: pruning, lowering, and types under a mesh."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.extend.core
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import partial_eval
from jax.interpreters.mlir import LoweringRuleContext


def on_no_device(aval: Any) -> Any:
    """Inside a `shard_map`, a type says which devices its value differs on."""
    same = jax.core.ShapedArray((), bool).manual_axis_type
    if getattr(aval, "manual_axis_type", same) == same:
        return aval
    return aval.update(manual_axis_type=same)


def on_pruning(primitive: Primitive, keeping: Callable[..., dict[str, Any]]) -> None:
    """Let JAX drop outputs that nothing reads. `keeping(numbers, **params)` gives new params."""

    def rule(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
        equation = rest[-1]  # JAX 0.12 passes another argument before it.
        if not any(used) and not equation.effects:
            return [False] * len(equation.invars), None
        kept = tuple(k for k, is_used in enumerate(used) if is_used)
        params = equation.params if all(used) else keeping(kept, **equation.params)
        results = [equation.outvars[k] for k in kept]
        pruned = equation.replace(outvars=results, params=params)
        return [True] * len(equation.invars), pruned

    partial_eval.dce_rules[primitive] = rule


def is_exporting(context: LoweringRuleContext) -> bool:
    """Whether a lowering rule was called by `jax.export`."""
    return context.module_context.lowering_parameters.for_export


def on_one_device(context: LoweringRuleContext) -> Any:
    """A lowering rule's context, whose types no longer say which devices they differ on."""
    return context.replace(
        avals_in=[*map(on_no_device, context.avals_in)],
        avals_out=[*map(on_no_device, context.avals_out)],
    )


def keep_alive(context: LoweringRuleContext, owner: object) -> None:
    """Tie an object's life to that of the program being lowered."""
    context.module_context.add_keepalive(owner)


def varying_axes(x: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which the value may differ."""
    return jax.typeof(x).manual_axis_type.varying


def varying_alike(*values: Any) -> Sequence[Any]:
    """Inside a `shard_map`, a primitive's operands must vary along the same axes."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return values
    own = list(map(varying_axes, values))
    missing = [tuple(frozenset().union(*own) - axes) for axes in own]
    pairs = zip(values, missing, strict=True)
    return [jax.lax.pcast(x, axes, to="varying") if axes else x for x, axes in pairs]


def array_type(shape: Sequence[int], dtype: np.dtype, like: Any) -> jax.core.ShapedArray:
    """The type of an array that varies along the same axes as the type `like`."""
    whole = like.sharding.update(spec=jax.sharding.PartitionSpec())
    return jax.core.ShapedArray(
        tuple(shape), dtype, sharding=whole, manual_axis_type=like.manual_axis_type
    )
