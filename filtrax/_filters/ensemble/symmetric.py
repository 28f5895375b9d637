"""The symmetric square root (I + Y Yᵀ)^(-1/2), which moves each member least.

Local analyses need it, so that a member stays smooth from one state to the next.

The quick way is by the eigenvectors of Y Yᵀ. But that squares the size of a sharp reading,
whose rounding then swamps the identity, which is all that protects the states that are not
read. The careful way stacks Y on the identity and factorises it by QR, which rounds each
reading in proportion to its own size. Only the inverse of that factor, whose singular
values lie between 0 and 1, is then decomposed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..._checks.precision import full_precision
from ..._numerics.linalg import divide
from .analysis import Scatter


class Transform(NamedTuple):
    weights: Float[Array, " N"]  # Y S⁻¹ e.
    shrink: Callable[[Array], Array]  # Multiplies by (I + Y Yᵀ)^(-1/2).


def is_sharp(scatter: Scatter) -> Bool[Array, ""]:
    """Whether the quick way might lose more than half of the digits."""
    return jnp.max(jnp.sum(scatter**2, axis=0)) > jnp.finfo(scatter.dtype).eps ** -0.5


def quickly(scatter: Scatter, e: Float[Array, " m"]) -> Transform:
    root = _inverse_root(scatter @ scatter.T)
    return Transform(root @ (root @ (scatter @ e)), lambda x: root @ x)


def carefully(scatter: Scatter, e: Float[Array, " m"]) -> Transform:
    """It works among the readings or among the members, whichever are fewer."""
    return (_by_readings if len(e) < len(scatter) else _by_members)(scatter, e)


def _by_readings(scatter: Scatter, e: Float[Array, " m"]) -> Transform:
    eye = jnp.eye(len(e), dtype=e.dtype)
    basis, root = jnp.linalg.qr(jnp.concatenate([scatter, eye]))
    top, bottom = jnp.split(basis, [len(scatter)])

    def shrink(x: Array) -> Array:
        # As topᵀ top = I - C², the square of I - top (I + C)⁻¹ topᵀ is I - top topᵀ.
        return x - top @ jnp.linalg.solve(eye + _modulus(bottom.T), top.T @ x)

    return Transform(top @ solve_triangular(root, e, trans="T"), shrink)


def _by_members(scatter: Scatter, e: Float[Array, " m"]) -> Transform:
    count = len(scatter)
    # Here a reading is a row, and QR spares small rows only if the large ones come first.
    order = jnp.argsort(-jnp.sum(jax.lax.stop_gradient(scatter) ** 2, axis=0))
    rows = jnp.concatenate([scatter.T, e[:, None]], axis=1)[order]
    eye = jnp.eye(count + 1, dtype=e.dtype)  # Its last row keeps the rank full if e = 0.
    whole = jnp.linalg.qr(jnp.concatenate([rows, eye]), mode="r")
    inverse = solve_triangular(whole[:count, :count], eye[:count, :count])
    return Transform(inverse @ whole[:count, count], lambda x: _modulus(inverse) @ x)


def _spectrum(gram: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(gram)
    return jnp.sqrt(1 + jnp.maximum(values, 0)), vectors


@jax.custom_jvp
@full_precision
def _inverse_root(gram: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """(I + G)^(-1/2), with a derivative that repeated eigenvalues leave finite."""
    roots, vectors = _spectrum(gram)
    return (vectors / roots[None]) @ vectors.T


@_inverse_root.defjvp
@full_precision
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The divided differences of λ^(-1/2), in a form that subtracts nothing.
    roots, vectors = _spectrum(primals[0])
    slopes = -1 / (jnp.outer(roots, roots) * (roots[:, None] + roots[None]))
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return (vectors / roots[None]) @ vectors.T, change


@jax.custom_jvp
@full_precision
def _modulus(b: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """(B Bᵀ)^(1/2), with a derivative that repeated singular values leave finite."""
    left, values, _ = jnp.linalg.svd(b)
    return (left * values[None]) @ left.T


@_modulus.defjvp
@full_precision
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # C dC + dC C = d(B Bᵀ), which the singular vectors make diagonal.
    left, values, right = jnp.linalg.svd(primals[0])
    shares = divide(values[None], values[:, None] + values[None])
    half = left.T @ tangents[0] @ right.T * shares
    return (left * values[None]) @ left.T, left @ (half + half.T) @ left.T
