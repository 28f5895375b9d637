"""Lyapunov equations for a stable matrix. The solution is NaN for an unstable one.

These are also the linear steps of Newton's method on a Riccati equation. JAX has no Schur
decomposition on every device, so they are solved by iterations that need only products
and inverses. An iteration that does not converge shows that the matrix is unstable.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import matmul

Matrix = Float[Array, "n n"]
MAX_ITERATIONS = 100
_T = TypeVar("_T")


def largest(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def sandwich(a: Matrix, x: Matrix) -> Matrix:
    return matmul(matmul(a, x), a.T)


def converge(
    step: Callable[[_T], tuple[Array, _T]], start: _T, limit: int, tolerance: float
) -> tuple[Array, _T]:
    """Repeat `error, x = step(x)` until the error is within the tolerance, or is NaN."""

    def advance(carry: tuple) -> tuple:
        count, _, x = carry
        error, x = step(x)
        return count + 1, error, x

    def unfinished(carry: tuple) -> Array:
        count, error, _ = carry
        return (count < limit) & (error > tolerance)

    unknown = jnp.asarray(jnp.inf, jax.tree.leaves(start)[0].dtype)
    _, error, x = jax.lax.while_loop(unfinished, advance, (0, unknown, start))
    return error, x


def double(step: Callable, a: Matrix, *others: Matrix, limit: int) -> list[Matrix]:
    """Repeat `a, *others = step(a, *others)`, which squares a, until a has vanished."""

    def advance(carry: tuple) -> tuple:
        count, *matrices = carry
        return count + 1, *step(*matrices)

    def unfinished(carry: tuple) -> Array:
        count, power, *_ = carry
        return (count < limit) & (largest(power) > eps(a))

    _, *matrices = jax.lax.while_loop(unfinished, advance, (0, a, *others))
    return matrices


def continuous_lyapunov(a: Matrix, q: Matrix) -> Matrix:
    """A X + X Aᵀ = Q."""
    solver = _by_cofactors if len(a) <= 2 else _by_sign_function
    return _linear(lambda x: matmul(a, x) + matmul(x, a.T), solver, a, q)


def discrete_lyapunov(a: Matrix, q: Matrix) -> Matrix:
    """X - A X Aᵀ = Q."""
    return _linear(lambda x: x - sandwich(a, x), _by_doubling, a, q)


def _linear(operator: Callable, solver: Callable, a: Matrix, q: Matrix) -> Matrix:
    # The derivative is then another such solve, and never passes through the iteration.
    return jax.lax.custom_linear_solve(
        operator, q, lambda _, b: solver(a, b), lambda _, b: solver(a.T, b)
    )


def _by_cofactors(a: Matrix, q: Matrix) -> Matrix:
    """The closed form that the Cayley-Hamilton theorem gives for n ≤ 2."""
    if len(a) == 1:
        return jnp.where(a < 0, q / (2 * a), jnp.nan)
    trace = a[0, 0] + a[1, 1]
    det = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    adjugate = trace * jnp.eye(2, dtype=a.dtype) - a
    scale = jnp.where((trace < 0) & (det > 0), 0.5 / (trace * det), jnp.nan)
    return scale * (det * q + sandwich(adjugate, q))


def sign_step(z: Matrix) -> tuple[Matrix, Matrix, Array]:
    """A Newton step towards sign(Z), with Z⁻¹ and the determinantal scale it used."""
    lu = jax.scipy.linalg.lu_factor(z)
    inverse = jax.scipy.linalg.lu_solve(lu, jnp.eye(len(z), dtype=z.dtype))
    scale = jnp.exp(jnp.mean(jnp.log(jnp.abs(jnp.diag(lu[0])))))
    return (z / scale + scale * inverse) / 2, inverse, scale


def _by_sign_function(a: Matrix, q: Matrix) -> Matrix:
    """Roberts' iteration, in which A tends to -I exactly if it is stable."""

    def step(both: tuple[Matrix, Matrix]) -> tuple[Array, tuple[Matrix, Matrix]]:
        a, q = both
        following, inverse, scale = sign_step(a)
        q = (q / scale + scale * sandwich(inverse, q)) / 2
        return largest(following - a), (following, q)

    _, (sign, q) = converge(step, (a, q), MAX_ITERATIONS, eps(a) ** 0.75)
    stable = largest(sign + jnp.eye(len(a), dtype=a.dtype)) < eps(a) ** 0.5
    return jnp.where(stable, -q / 2, jnp.nan)


def _by_doubling(a: Matrix, q: Matrix) -> Matrix:
    """Smith's iteration on the series Σ Aᵏ Q Aᵏᵀ."""
    # Rounding alone can shrink a power beyond 1/eps of a matrix that is not stable.
    most = jnp.finfo(a.dtype).nmant + 3
    power, q = double(lambda a, q: (matmul(a, a), q + sandwich(a, q)), a, q, limit=most)
    return jnp.where(largest(power) <= eps(a), q, jnp.nan)
