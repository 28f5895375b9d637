"""The discrete algebraic Riccati equation. The solution is NaN if none stabilises."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks.precision import full_precision
from .._numerics.linalg import symmetrise
from ._lyapunov import MAX_ITERATIONS, Matrix, discrete_lyapunov, double, eps, largest
from ._newton import accuracy, polish


def _gain(a: Matrix, b: Array, r: Array, s: Array, x: Matrix) -> Array:
    return jnp.linalg.solve(symmetrise(r) + b.T @ x @ b, b.T @ x @ a + s.T)


def _residual(a: Matrix, b: Array, q: Matrix, r: Array, s: Array, x: Matrix) -> Matrix:
    # Written in the closed loop minus I, which keeps its digits when steps are short.
    gain = _gain(a, b, r, s, x)
    change = a - jnp.eye(len(a), dtype=a.dtype) - b @ gain
    cost = gain.T @ r @ gain - 2 * s @ gain + q
    return symmetrise(2 * x @ change + change.T @ x @ change + cost)


@jax.custom_jvp
@full_precision
def discrete_are(a: Matrix, b: Array, q: Matrix, r: Array, s: Array) -> Matrix:
    def correction(x: Matrix) -> Matrix:
        closed = a - b @ _gain(a, b, r, s, x)
        return discrete_lyapunov(closed.T, _residual(a, b, q, r, s, x))

    # Doubling needs R invertible, no cross term, and Q to see every unstable mode. Newton
    # needs only a stabilising start, which a definite neighbour of the problem provides.
    weighted, feedback = jnp.hsplit(
        jnp.linalg.solve(_definite(r), jnp.hstack([b.T, s.T])), 2
    )
    explained = symmetrise(s @ feedback)
    start = _by_doubling(a - b @ feedback, b @ weighted, _definite(q) - explained)
    # Where one noise drives both equations, the cross term cancels Q and X may be zero.
    x = polish(correction, start, 40, accuracy(a), floor=largest(explained) / 10)
    zero = jnp.zeros_like(a)
    # With Q = 0 and a stable A the answer is 0, where no relative error is small.
    is_free = jnp.all(q == 0) & jnp.all(s == 0)
    return jnp.where(is_free & jnp.isfinite(discrete_lyapunov(a, zero)[0, 0]), zero, x)


@discrete_are.defjvp
@full_precision
def _(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    a, b, _, r, s = primals
    x = discrete_are(*primals)
    forcing = jax.jvp(partial(_residual, x=x), primals, tangents)[1]
    return x, discrete_lyapunov((a - b @ _gain(a, b, r, s, x)).T, forcing)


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
