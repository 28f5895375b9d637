"""Aᵀ X A - X - Aᵀ X B (R + Bᵀ X B)⁻¹ Bᵀ X A + Q = 0. NaN if no solution stabilises."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks.precision import full_precision
from .._numerics.linalg import symmetrise
from ._lyapunov import MAX_ITERATIONS, Matrix, discrete_lyapunov, double, eps, largest
from ._newton import accuracy, polish


def gain_rule(a: Matrix, b: Array, r: Array, x: Matrix) -> Array:
    return jnp.linalg.solve(symmetrise(r) + b.T @ x @ b, b.T @ x @ a)


def _residual(a: Matrix, b: Array, q: Matrix, r: Array, x: Matrix) -> Matrix:
    # Written in the closed loop minus I, which keeps its digits when steps are short.
    gain = gain_rule(a, b, r, x)
    change = a - jnp.eye(len(a), dtype=a.dtype) - b @ gain
    return symmetrise(2 * x @ change + change.T @ x @ change + gain.T @ r @ gain + q)


@jax.custom_jvp
@full_precision
def discrete_are(a: Matrix, b: Array, q: Matrix, r: Array) -> Matrix:
    def correction(x: Matrix) -> Matrix:
        closed = a - b @ gain_rule(a, b, r, x)
        return discrete_lyapunov(closed.T, _residual(a, b, q, r, x))

    # Doubling needs R invertible and Q to see every unstable mode. Newton needs only
    # a stabilising start, which a definite neighbour of the problem provides.
    start = _by_doubling(a, b @ jnp.linalg.solve(_definite(r), b.T), _definite(q))
    x = polish(correction, start, 40, accuracy(a))
    zero = jnp.zeros_like(a)
    # With Q = 0 and a stable A the answer is 0, where no relative error is small.
    trivial = jnp.all(q == 0) & jnp.isfinite(discrete_lyapunov(a, zero)[0, 0])
    return jnp.where(trivial, zero, x)


@discrete_are.defjvp
@full_precision
def _(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    a, b, _, r = primals
    x = discrete_are(*primals)
    forcing = jax.jvp(partial(_residual, x=x), primals, tangents)[1]
    return x, discrete_lyapunov((a - b @ gain_rule(a, b, r, x)).T, forcing)


def _definite(x: Matrix) -> Matrix:
    diagonal = jnp.abs(jnp.diag(x))
    fallback = jnp.where(largest(x) > 0, largest(x), 1)
    return x + eps(x) ** 0.5 * jnp.diag(jnp.where(diagonal > 0, diagonal, fallback))


def _by_doubling(a: Matrix, g: Matrix, q: Matrix) -> Matrix:
    """Each pass doubles the horizon of the Riccati recursion."""
    eye = jnp.eye(len(a), dtype=a.dtype)

    def step(a: Matrix, g: Matrix, x: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        ahead, spread = jnp.hsplit(jnp.linalg.solve(eye + g @ x, jnp.hstack([a, g])), 2)
        g = g + a @ spread @ a.T
        x = x + a.T @ x @ ahead
        return a @ ahead, symmetrise(g), symmetrise(x)

    _, _, x = double(step, a, g, q, limit=MAX_ITERATIONS)
    return x
