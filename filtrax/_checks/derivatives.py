"""Change what a value's derivative is, or refuse to give one."""

from typing import TypeVar

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

_T = TypeVar("_T")


@jax.custom_jvp
def with_derivative_of(value: _T, twin: _T) -> _T:
    """`value`. Its twin is compiled away unless a derivative is asked for."""
    return value


@with_derivative_of.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    return with_derivative_of(*primals), tangents[1]


def refusing_derivatives(value: _T, sources: PyTree, message: str) -> _T:
    """`value`, unless a derivative through one of `sources` is asked for."""

    @jax.custom_jvp
    def guarded(value: _T, sources: list) -> _T:
        return value

    def rule(primals: tuple, tangents: tuple) -> tuple:
        if any(not isinstance(x, SymbolicZero) for x in tangents[1]):
            raise TypeError(message)
        return guarded(*primals), tangents[0]

    guarded.defjvp(rule, symbolic_zeros=True)
    arrays = list(filter(eqx.is_inexact_array, jax.tree.leaves(sources)))
    return guarded(value, arrays) if arrays else value
