"""Condition a Gaussian on linear readings v = spread z + noise, where x = m + L z."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .factor import AbstractFactor, Diagonal, Factor, unit_lower
from .linalg import has_faded, is_small, matmul, per_variance, solve_unit_lower


class Conditioned(NamedTuple):
    """With v's covariance C diag(s) Cᵀ, the mean of x moves by `gain` C⁻¹ v."""

    reading: Factor  # C and s.
    gain: Float[Array, "n k"]
    factor: Factor  # Of x given v.


def all_at_once(
    factor: Factor,
    spread: Float[Array, "k n"],
    noise: AbstractFactor,
    floors: Array | float,
) -> Conditioned:
    """Triangularise the joint factor of (v, x). A variance of v below `floors` is zero."""
    k = len(spread)
    n = len(factor.columns)
    negligible = jnp.pad(jnp.broadcast_to(floors, k).astype(spread.dtype), (0, n))
    carried = factor.with_columns(jnp.concatenate([spread, factor.columns]))
    both = noise.triangular(carried, negligible=negligible)

    def block(part: slice) -> Factor:
        diffuse = None if both.diffuse is None else both.diffuse[part]
        return Factor(unit_lower(both.columns[part, part]), both.weights[part], diffuse)

    return Conditioned(block(slice(k)), both.columns[k:, :k], block(slice(k, None)))


def _later_sums(x: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """For each column, the sum of those after it."""
    if is_small(x.shape[1] // 2):
        return jnp.pad(jax.lax.cumsum(x[:, 1:], 1, reverse=True), ((0, 0), (0, 1)))
    return matmul(x, jnp.tri(x.shape[1], k=-1, dtype=x.dtype))


def absorb(
    factor: Factor, i: Array | int, noise: Array, trust: Array | float = 1.0
) -> tuple[Factor, Float[Array, " n"]]:
    """Bierman's update on reading component i with the variance `noise` / `trust`.

    It subtracts no variance from another. `trust` may be zero or negative, and then the
    covariance stays or grows. Also returns each component's covariance with i.
    """
    rows = factor.columns
    weights = factor.weights
    f = factor.columns[i]
    pulls = rows * (weights * f)[None]
    tails = _later_sums(pulls)
    alpha = noise + trust * tails[i]
    total = alpha + trust * pulls[i]
    kept = jnp.where(has_faded(total), 1, per_variance(alpha, total))
    is_last = _takes_all(alpha, total, weights * kept)
    is_spared = jnp.cumsum(jnp.pad(is_last[:-1], (1, 0)), dtype=jnp.int32) > 0
    # In this order nothing overflows, as a tail is as small as its alpha.
    shares = per_variance(jnp.ones_like(alpha), jnp.where(is_last | is_spared, 0, alpha))
    rows = rows - tails * shares[None] * (trust * f)[None]
    weights = weights * jnp.where(is_spared, 1, kept)
    return Factor(rows, weights), tails[:, 0] + pulls[:, 0]


def _takes_all(
    alpha: Float[Array, " n"], total: Float[Array, " n"], left: Float[Array, " n"]
) -> Bool[Array, " n"]:
    """Whether a column explains all of the reading, but for a rest that is about to underflow.

    The later columns must then stay as they are. Bierman's form would move their variance
    into this column's, where underflow would lose it. A filter would not miss so little,
    but a smoother magnifies it again on the way back.
    """
    eps = float(jnp.finfo(alpha.dtype).eps)
    is_tiny = has_faded(eps * alpha) | has_faded(eps * left)
    return is_tiny & (jnp.abs(alpha) < eps**2.5 * total)


def one_at_a_time(
    factor: Factor, spread: Float[Array, "k n"], variances: Array, floors: Array | float
) -> Conditioned:
    """For independent noise. The readings to come ride along as more rows of the factor."""
    k = len(spread)

    def take(joint: Factor, reading: tuple) -> tuple[Factor, tuple[Array, Array]]:
        i, variance, floor = reading
        s = variance + jnp.sum(joint.columns[i] * (joint.weights * joint.columns[i]))
        void = (s <= floor) | has_faded(s)
        joint, covariances = absorb(
            joint, i, variance, jnp.where(void, 0, jnp.ones_like(s))
        )
        s = jnp.where(void, 0, s)
        return joint, (covariances * per_variance(jnp.ones_like(s), s), s)

    joint, (gains, s) = jax.lax.scan(
        take,
        factor.with_columns(jnp.concatenate([spread, factor.columns])),
        (jnp.arange(k), variances, jnp.broadcast_to(floors, k)),
        unroll=is_small(k),
    )
    reading = Factor(unit_lower(gains[:, :k].T), s)
    return Conditioned(reading, gains[:, k:].T, Factor(joint.columns[k:], joint.weights))


def condition(
    factor: Factor, spread: Array, noise: AbstractFactor, floors: Array | float = 0.0
) -> Conditioned:
    """By the fastest route for the size and the noise."""
    k, n = spread.shape
    if factor.diffuse is not None or not is_small(n):
        return all_at_once(factor, spread, noise, floors)
    if k == 1 or isinstance(noise, Diagonal):
        return one_at_a_time(factor, spread, noise.variances, floors)
    rounding = (8 * (k + n) * float(jnp.finfo(spread.dtype).eps)) ** 2
    noise = noise.triangular(negligible=rounding * jax.lax.stop_gradient(noise.variances))
    whitened = solve_unit_lower(noise.columns, spread)
    apart = one_at_a_time(
        factor, whitened, noise.weights, jnp.where(noise.weights == 0, floors, 0)
    )
    lower = matmul(noise.columns, apart.reading.columns)
    return apart._replace(reading=Factor(lower, apart.reading.weights))
