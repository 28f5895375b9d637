"""Warn of a gradient in the world that simulated paths cannot show.

A study's slope in a chance comes from the paths on which the event happens, and those on
which it does not. At a chance of 0 or 1 one kind is never drawn, and the slope that comes
out is wrong, often in sign. A variance of 0 is alike: its noise is √q z, whose slope there
is infinite on each path. No estimate from those paths can mend this, so it is said aloud.
"""

import functools
from typing import TypeVar

import jax
import jax.core
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._checks.constraints import Constraint, constraint_at
from .._checks.errors import warn
from .._checks.tracing import concrete

_T = TypeVar("_T")
_NEAR = 0.01  # A chance this near an end is too near if less than one event is expected.
_CHANCES = (Constraint.CHANCE, Constraint.PROBABILITIES)


def warning_at_edges(world: _T, draws: int) -> _T:
    """`world`. It warns if it is differentiated at an edge, with so many rows drawn in all."""

    def watched(path: tuple, leaf: Array) -> Array:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        name = jax.tree_util.keystr(path).lstrip(".")
        kind = constraint_at(world, path)
        if kind not in (*_CHANCES, Constraint.COVARIANCE) and not name.endswith(".rate"):
            return leaf
        check = functools.partial(_check, name, kind, draws)

        @jax.custom_jvp
        def same(x: Array) -> Array:
            return x

        def rule(primals: tuple, tangents: tuple) -> tuple:
            if not isinstance(tangents[0], SymbolicZero):
                if (known := concrete(primals[0])) is not None:
                    check(known)
                # Under `jit` only a callback sees the value. Variances are differentiated
                # so often that they are spared its cost.
                elif kind is not Constraint.COVARIANCE:
                    jax.debug.callback(check, primals[0])
            return primals[0], tangents[0]

        same.defjvp(rule, symbolic_zeros=True)
        return same(leaf)

    return jax.tree.map_with_path(watched, world)


def _check(name: str, kind: Constraint, draws: int, value: np.ndarray) -> None:
    value = np.asarray(value)
    if kind is Constraint.COVARIANCE:
        # One zero among other variances is most likely a constant of the model.
        at_edge = not value.any()
    else:
        rarest = np.minimum(value, 1 - value) if kind in _CHANCES else value
        at_edge = value.size and (rarest < min(_NEAR, 1 / draws)).any()
        at_edge &= not (kind is Constraint.PROBABILITIES and value.shape[-1] == 1)
    if at_edge:
        warn(
            f"The model's {name} is at the edge of its range, where the paths never show what "
            "a change would bring, so the gradient in it is wrong. Take it a little inside "
            "the range, or take the difference of two studies with one key."
        )
