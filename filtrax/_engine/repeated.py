"""One small function, called again and again from Python with the least overhead."""

import threading
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from .._checks.precision import full_precision
from .paths import kernel_program
from .program import Program
from .signature import remembered, take_apart

Arrays = Sequence[np.ndarray]


def of_one_path(function: Callable) -> Callable:
    """`function(shared, *arrays)`, with the arrays as a batch of one.

    The engine then sees that the work on them cannot be done ahead.
    """

    def one(both: tuple[PyTree, Arrays], path: jax.Array) -> PyTree:
        own = (jax.lax.dynamic_index_in_dim(x, path, keepdims=False) for x in both[1])
        return function(both[0], *own)

    return one


def repeated(function: Callable, shared: PyTree, like: Arrays) -> Callable[..., Arrays]:
    """`function(shared, *arrays)`, as a function of NumPy arrays that are like these."""
    arrays, signature = take_apart((shared, tuple(x[None] for x in like)))
    first = len(arrays) - len(like)
    program = kernel_program(
        (function, signature, "repeated"),
        lambda: Program(of_one_path(function), signature, "output"),
    )
    if program is None:

        def whole(*arrays: jax.Array) -> PyTree:
            shared, own = signature.fill(arrays)
            return full_precision(function)(shared, *own)

        jitted = remembered((function, signature, "jitted"), lambda: jax.jit(whole))
        fixed = jax.device_put(arrays[:first])

        def by_xla(*own: np.ndarray) -> Arrays:
            typed = (np.asarray(x, y.dtype) for x, y in zip(own, like, strict=True))
            return [np.asarray(x) for x in jitted(*fixed, *typed)]

        return by_xla

    arrays[first:] = slots = [np.array(x) for x in arrays[first:]]
    call, outputs = program.kernel.bound(program.inputs(arrays))
    outputs = [
        x.reshape(shape.shape) for x, shape in zip(outputs, program.shapes, strict=True)
    ]
    lock = threading.Lock()

    def run(*own: np.ndarray) -> Arrays:
        with lock:
            for slot, value in zip(slots, own):  # noqa: B905
                slot[...] = value
            call()
            return [x.copy() for x in outputs]

    return run
