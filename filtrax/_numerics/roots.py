"""The square-root analysis of an ensemble, to full precision however sharp a reading is.

The analysis needs (I + Y Yᵀ)^(-1/2). Forming Y Yᵀ squares the size of a sharp reading, and
its rounding then swamps the identity, which is all that protects the states that are not
read. So Y is stacked on the identity and factorised by QR, which rounds each reading in
proportion to its own size. Only the inverse of that factor, whose singular values lie
between 0 and 1, is then decomposed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._checks.precision import full_precision
from .linalg import divide


class Analysis(NamedTuple):
    """For the anomalies Y (N, m) of the readings and an innovation e, with S = I + Yᵀ Y."""

    weights: Float[Array, " N"]  # Y S⁻¹ e.
    shrink: Callable[[Array], Array]  # Multiplies by (I + Y Yᵀ)^(-1/2).
    nis: Float[Array, ""]  # eᵀ S⁻¹ e.
    log_determinant: Float[Array, ""]  # Of S.


def analyse(scatter: Float[Array, "N m"], e: Float[Array, " m"]) -> Analysis:
    """It works among the readings or among the members, whichever are fewer."""
    members, readings = scatter.shape
    return (_by_readings if readings < members else _by_members)(scatter, e)


def _by_readings(scatter: Float[Array, "N m"], e: Float[Array, " m"]) -> Analysis:
    eye = jnp.eye(len(e), dtype=e.dtype)
    basis, root = jnp.linalg.qr(jnp.concatenate([scatter, eye]))
    top, bottom = jnp.split(basis, [len(scatter)])
    whitened = solve_triangular(root, e, trans="T")

    def shrink(x: Array) -> Array:
        # As topᵀ top = I - C², the square of I - top (I + C)⁻¹ topᵀ is I - top topᵀ.
        return x - top @ jnp.linalg.solve(eye + _modulus(bottom.T), top.T @ x)

    return Analysis(top @ whitened, shrink, jnp.sum(whitened**2), _log_determinant(root))


def _by_members(scatter: Float[Array, "N m"], e: Float[Array, " m"]) -> Analysis:
    count = len(scatter)
    # Here a reading is a row, and QR spares small rows only if the large ones come first.
    order = jnp.argsort(-jnp.sum(jax.lax.stop_gradient(scatter) ** 2, axis=0))
    rows = jnp.concatenate([scatter.T, e[:, None]], axis=1)[order]
    # The identity's last row keeps the rank full where e = 0, and adds 1 to the NIS.
    eye = jnp.eye(count + 1, dtype=e.dtype)
    whole = jnp.linalg.qr(jnp.concatenate([rows, eye]), mode="r")
    root = whole[:count, :count]
    inverse = solve_triangular(root, eye[:count, :count])
    return Analysis(
        inverse @ whole[:count, count],
        lambda x: _modulus(inverse) @ x,
        jnp.maximum(whole[count, count] ** 2 - 1, 0),
        _log_determinant(root),
    )


def _log_determinant(root: Float[Array, "k k"]) -> Float[Array, ""]:
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(root))))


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
