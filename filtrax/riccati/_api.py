"""Checks, batching and error reporting around the solvers."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array
from .._checks.errors import require
from .._checks.precision import cast, working_dtype
from .._checks.tracing import concrete
from .._engine import compiled
from .._numerics.linalg import symmetrise
from ._continuous import continuous_are
from ._discrete import discrete_are
from ._lyapunov import continuous_lyapunov, discrete_lyapunov

_NO_SOLUTION = (
    "The Riccati equation has no stabilising solution, or is too ill-conditioned to "
    "solve at this precision. Check that (a, b) is stabilisable and that q sees every "
    "mode of a on the stability boundary, or use float64."
)
_UNSTABLE = (
    "The Lyapunov equation has no stable solution: a must have every eigenvalue {}. "
    "Shift or rescale a."
)


def solve_continuous_are(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    *,
    s: ArrayLike | None = None,
    throw: bool = True,
) -> Float[Array, "*batch n n"]:
    """The stabilising X of Aᵀ X + X A - (X B + S) R⁻¹ (X B + S)ᵀ + Q = 0.

    Shapes: a and q (..., n, n), b and the cross term s (..., n, m), r (..., m, m). The
    method is the matrix sign function (Roberts, 1980), polished by Newton's (Kleinman,
    1968).
    """
    cross = {} if s is None else {"s": s}
    return _solve(_continuous, _NO_SOLUTION, throw, a=a, b=b, q=q, r=r, **cross)


def solve_discrete_are(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    *,
    s: ArrayLike | None = None,
    throw: bool = True,
) -> Float[Array, "*batch n n"]:
    """The stabilising X of Aᵀ X A - X - (Aᵀ X B + S) (R + Bᵀ X B)⁻¹ (Aᵀ X B + S)ᵀ + Q = 0.

    Shapes: a and q (..., n, n), b and the cross term s (..., n, m), r (..., m, m), which
    may be singular. The method is doubling (Anderson, 1978), polished by Newton's (Hewer,
    1971).
    """
    cross = {} if s is None else {"s": s}
    return _solve(_discrete, _NO_SOLUTION, throw, a=a, b=b, q=q, r=r, **cross)


def solve_continuous_lyapunov(
    a: ArrayLike, q: ArrayLike, *, throw: bool = True
) -> Float[Array, "*batch n n"]:
    """The X of A X + X Aᵀ = Q, for a stable A. Shapes: a and q (..., n, n)."""
    message = _UNSTABLE.format("in the left half-plane")
    return _solve(continuous_lyapunov, message, throw, a=a, q=q)


def solve_discrete_lyapunov(
    a: ArrayLike, q: ArrayLike, *, throw: bool = True
) -> Float[Array, "*batch n n"]:
    """The X of A X Aᵀ - X + Q = 0, for a stable A. Shapes: a and q (..., n, n)."""
    message = _UNSTABLE.format("inside the unit circle")
    return _solve(discrete_lyapunov, message, throw, a=a, q=q)


def _continuous(a: Array, b: Array, q: Array, r: Array, s: Array | None = None) -> Array:
    if s is not None:
        # Completing the square leaves an equation of the same form, with no cross term.
        feedback = jnp.linalg.solve(r, s.T)
        a = a - b @ feedback
        q = q - symmetrise(s @ feedback)
    return continuous_are(a, b @ jnp.linalg.solve(r, b.T), q, None)


def _discrete(a: Array, b: Array, q: Array, r: Array, s: Array | None = None) -> Array:
    return discrete_are(a, b, q, r, jnp.zeros_like(b) if s is None else s)


def _solve(solver: Callable, message: str, throw: bool, **given: ArrayLike) -> Array:
    named = {k: jnp.atleast_2d(as_array(v, k, max_ndim=32)) for k, v in given.items()}
    n = named["a"].shape[-1]
    m = named["b"].shape[-1] if "b" in named else 0
    wanted = {"a": (n, n), "b": (n, m), "q": (n, n), "r": (m, m), "s": (n, m)}
    for name, matrix in named.items():
        if matrix.shape[-2:] != wanted[name]:
            raise ValueError(
                f"{name} must have shape (..., {wanted[name][0]}, {wanted[name][1]}) "
                f"to fit the other matrices; got {matrix.shape}."
            )
        is_cost = "b" in named and name in ("q", "r")  # A Lyapunov equation takes any q.
        if is_cost and (known := concrete(matrix)) is not None:
            if np.abs(known - known.mT).max() > 1e-5 * np.abs(known).max():
                raise ValueError(f"{name} must be symmetric. Pass ({name}+{name}.T)/2.")
    matrices = cast(tuple(named.values()), working_dtype(named))
    x = _batched(solver, matrices)
    return require(x, jnp.isfinite(x), message) if throw else x


@compiled
def _batched(solver: Callable, matrices: tuple[Array, ...]) -> Array:
    of_riccati = ["(n,n)", "(n,m)", "(n,n)", "(m,m)", "(n,m)"][: len(matrices)]
    cores = "(n,n),(n,n)" if len(matrices) == 2 else ",".join(of_riccati)
    return jnp.vectorize(solver, signature=f"{cores}->(n,n)")(*matrices)
