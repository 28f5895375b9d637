"""What can be known about a value or a function before it runs."""

from collections.abc import Callable

import jax
import jax.core
import jax.extend.core
import numpy as np
from jaxtyping import Array

with jax.core.eval_context():
    _EAGER = jax.extend.core.get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether a transformation such as `jit`, `vmap` or `grad` is under way."""
    return jax.extend.core.get_opaque_trace_state() != _EAGER


def concrete(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or `None` if a transformation hides it."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def depends_on(function: Callable[[Array], object], argument: Array) -> bool:
    """Whether the function's output is computed from its argument at all."""
    pair = jax.ShapeDtypeStruct((2, *argument.shape), argument.dtype)
    jax.eval_shape(function, argument)  # The function's own errors surface here.
    try:
        # `vmap` refuses `out_axes=None` for just those outputs that its argument reaches.
        jax.eval_shape(jax.vmap(function, out_axes=None), pair)
    except ValueError:
        return True
    return False
