"""Aᵀ X + X A - X G X + Q = 0. The solution is NaN if none stabilises."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks.precision import full_precision
from .._numerics.linalg import matmul, symmetrise
from .._numerics.loops import anywhere, path_by_path
from ._lyapunov import (
    MAX_ITERATIONS,
    Matrix,
    continuous_lyapunov,
    converge,
    eps,
    largest,
    sign_step,
)
from ._newton import accuracy, polish


def _residual(a: Matrix, g: Matrix, q: Matrix, x: Matrix) -> Matrix:
    half = matmul(x, a - matmul(symmetrise(g), x) / 2)
    return half + half.T + symmetrise(q)


@jax.custom_jvp
@full_precision
def continuous_are(a: Matrix, g: Matrix, q: Matrix, guess: Matrix | None) -> Matrix:
    """From a nearby `guess`, a few Newton steps are all it takes."""

    if guess is None:
        return _newton(a, g, q, _by_sign_function(a, g, q), 20, accuracy(a))
    # Convergence is quadratic: a step of size sqrt(eps) leaves an error near eps.
    warm = _newton(a, g, q, guess, 8, eps(a) ** 0.5)
    # A path that has already failed must not slow the others down.
    lost = jnp.isnan(warm[0, 0]) & jnp.isfinite(jnp.sum(a))
    retry = path_by_path(_afresh_if)
    return jax.lax.cond(anywhere(lost), lambda: retry(lost, a, g, q, warm), lambda: warm)


def _afresh_if(lost: Array, a: Matrix, g: Matrix, q: Matrix, warm: Matrix) -> Matrix:
    return jax.lax.cond(lost, lambda: continuous_are(a, g, q, None), lambda: warm)


def _newton(
    a: Matrix, g: Matrix, q: Matrix, x: Matrix, limit: int, target: float
) -> Matrix:
    def correction(x: Matrix) -> Matrix:
        return continuous_lyapunov((a - matmul(g, x)).T, -_residual(a, g, q, x))

    return polish(correction, x, limit, target)


@continuous_are.defjvp
@full_precision
def _(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    a, g, _, _ = primals
    x = continuous_are(*primals)
    # The residual stays zero as the matrices move, which makes dX a Lyapunov solution.
    forcing = jax.jvp(partial(_residual, x=x), primals[:3], tangents[:3])[1]
    return x, continuous_lyapunov((a - matmul(g, x)).T, -forcing)


def _by_sign_function(a: Matrix, g: Matrix, q: Matrix) -> Matrix:
    """The graph of X is the stable subspace of the Hamiltonian matrix."""
    n = len(a)
    units = _balance(a, g, q)
    both = jnp.concatenate([units, 1 / units])
    hamiltonian = jnp.block([[a, -g], [-q, -a.T]]) * both[None] / both[:, None]

    def step(z: Matrix) -> tuple[Array, Matrix]:
        following, _, _ = sign_step(z)
        return largest(following - z) / largest(following), following

    _, sign = converge(step, hamiltonian, MAX_ITERATIONS, eps(a) ** 0.6)
    # sign + I is zero on the stable subspace, so X solves (sign + I) [I; X] = 0.
    projector = sign + jnp.eye(2 * n, dtype=a.dtype)
    basis, upper = jnp.linalg.qr(projector[:, n:])
    x = jax.scipy.linalg.solve_triangular(upper, -basis.T @ projector[:, :n])
    return symmetrise(x) / jnp.outer(units, units)


def _balance(a: Matrix, g: Matrix, q: Matrix) -> Array:
    """Units of the state, powers of two, that even out the Hamiltonian's entries."""
    a = jnp.abs(a - jnp.diag(jnp.diag(a)))
    g = jnp.abs(g)
    q = jnp.abs(q)

    def sweep(_: Array, units: Array) -> Array:
        rows = (a @ units + g @ (1 / units)) / units
        columns = (a.T @ (1 / units) + q @ units) * units
        coupled = (rows > 0) & (columns > 0)
        return units * jnp.where(coupled, rows / columns, 1) ** 0.25

    units = jax.lax.fori_loop(0, 20, sweep, jnp.ones(len(a), a.dtype))
    return 2 ** jnp.round(jnp.log2(units))
