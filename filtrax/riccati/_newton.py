"""Newton's method on a Riccati equation, which also certifies the answer."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.linalg import symmetrise
from ._lyapunov import Matrix, converge, eps, largest


def polish(
    correction: Callable[[Matrix], Matrix],
    x: Matrix,
    limit: int,
    target: float,
    floor: Array | float = 0,
) -> Matrix:
    """Iterate until a step changes X by less than `target`, relatively, or else NaN.

    Each correction solves a Lyapunov equation for the closed loop, so it is finite
    only if X stabilises, and its size estimates the error that was left in X. An X below
    `floor` counts as that large.
    """

    def step(x: Matrix) -> tuple[Array, Matrix]:
        change = symmetrise(correction(x))
        size = largest(change)
        scale = jnp.maximum(largest(x + change), floor)
        return jnp.where(size == 0, 0, size / scale), x + change

    error, x = converge(step, x, limit, target)
    return jnp.where(error <= target, x, jnp.nan)


def accuracy(x: Array) -> float:
    """The relative error above which a solver reports failure."""
    return 2e-10 if eps(x) < 1e-10 else 1e-4
