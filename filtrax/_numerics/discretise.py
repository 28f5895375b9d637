"""The exact step of a linear SDE."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine import bounded_while
from .factor import Factor
from .linalg import matmul

_MAX_DOUBLINGS = 64


class LinearStep(NamedTuple):
    transition: Float[Array, "n n"]  # exp(A dt)
    integral: Float[Array, "n n"]  # ∫ exp(A s) ds, which carries a held input
    noise: Factor  # ∫ exp(A s) Q exp(A s)ᵀ ds


class _Doubling(NamedTuple):
    left: Array  # Doublings still to do.
    # exp(A h) - I, which keeps the digits of a slow mode beside a fast one.
    change: Array
    integral: Array
    cov: Array


def discretise(
    a: Float[Array, "n n"], density: Float[Array, "n n"], dt: Float[Array, ""]
) -> LinearStep:
    """Taylor series on a short step, then doubling.

    Van Loan's block exponential holds exp(-A dt), which overflows over a long gap.
    """
    # The short step has |A| h ≤ 1/4, where 14 terms reach float64's rounding.
    size = jax.lax.stop_gradient(jnp.sum(jnp.abs(a)) * dt)
    doublings = jnp.clip(jnp.ceil(jnp.log2(4 * size)), 0, _MAX_DOUBLINGS)
    h = dt / 2**doublings
    eye = jnp.eye(len(a), dtype=a.dtype)

    def horner(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        integral, cov = sums
        moved = matmul(a, cov)
        integral = h / k * (eye + matmul(a, integral))
        return (integral, h / k * (density + moved + moved.T)), None

    terms = jnp.arange(14 if a.dtype == jnp.float64 else 9, 0, -1, dtype=a.dtype)
    integral, cov = jax.lax.scan(horner, (0 * eye, 0 * eye), terms)[0]

    def double(at: _Doubling) -> _Doubling:
        return _Doubling(
            at.left - 1,
            2 * at.change + matmul(at.change, at.change),
            2 * at.integral + matmul(at.change, at.integral),
            at.cov + matmul(matmul(eye + at.change, at.cov), (eye + at.change).T),
        )

    start = _Doubling(doublings, matmul(a, integral), integral, cov)
    end = bounded_while(lambda at: at.left > 0, double, start, _MAX_DOUBLINGS)
    return LinearStep(eye + end.change, end.integral, Factor.of(end.cov))


def generator_of(rates: Float[Array, "K K"]) -> Float[Array, "K K"]:
    """Q, in a Markov chain's equation p' = p Q. The diagonal of `rates` is ignored."""
    return rates - jnp.diag(jnp.sum(rates, axis=1))


def chances_over(rates: Float[Array, "K K"], dt: Float[Array, ""]) -> Float[Array, "K K"]:
    """exp(Q dt). Row i holds the chances of a Markov chain's modes, dt after mode i."""
    chances = discretise(generator_of(rates), jnp.zeros_like(rates), dt).transition
    return jnp.where(chances < 0, 0, chances)
