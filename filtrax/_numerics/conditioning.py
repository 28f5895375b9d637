"""Condition a Gaussian on linear readings v = spread z + noise, where x = m + L z."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engine import for_kernel
from .factor import Factor
from .linalg import divide, is_small, matmul, solve_unit_lower

_UNROLLED_READINGS = 4


class Conditioned(NamedTuple):
    """With v's covariance C diag(s) Cᵀ, the mean of x moves by `gain` C⁻¹ v."""

    reading: Factor  # C and s.
    gain: Float[Array, "n k"]
    factor: Factor  # Of x given v.


def _rounding(spread: Array) -> float:
    """The share of a variance below which what is left of it is only rounding."""
    return (8 * sum(spread.shape) * float(jnp.finfo(spread.dtype).eps)) ** 2


def all_at_once(
    factor: Factor, spread: Float[Array, "k n"], noise: Factor, exact: Array | bool
) -> Conditioned:
    """Triangularise the joint factor of (v, x).

    Where v has no noise of its own (`exact`), a variance at rounding level is zero.
    """
    k, n = spread.shape
    variances = noise.variances + Factor(spread, factor.weights).variances
    floor = _rounding(spread) * jax.lax.stop_gradient(variances)
    negligible = jnp.pad(jnp.where(exact, floor, 0), (0, n))
    carried = Factor(jnp.concatenate([spread, factor.columns]), factor.weights)
    both = noise.triangular(carried, negligible=negligible)
    return Conditioned(
        Factor(both.columns[:k, :k], both.weights[:k]),
        both.columns[k:, :k],
        Factor(both.columns[k:, k:], both.weights[k:]),
    )


def _later_sums(x: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """For each column, the sum of those after it."""
    if for_kernel():
        return jnp.pad(jax.lax.cumsum(x[:, 1:], 1, reverse=True), ((0, 0), (0, 1)))
    return matmul(x, jnp.asarray(np.tri(x.shape[1], k=-1), x.dtype))


def one_at_a_time(
    factor: Factor, spread: Float[Array, "k n"], variances: Float[Array, " k"]
) -> Conditioned:
    """Bierman's update, for independent noise. It subtracts no variance from another."""
    k, n = spread.shape
    before = jnp.sum(spread**2 * factor.weights[None], axis=1)
    floors = jnp.where(variances == 0, _rounding(spread) * before, 0)

    def take(carry: tuple[Array, Array], reading: tuple) -> tuple:
        # The readings still to come ride along as more rows of the factor.
        (rows, weights), (i, variance, floor) = carry, reading
        f = rows[i]
        pulls = rows * (weights * f)[None]
        tails = _later_sums(pulls)
        alpha = variance + tails[i]
        total = alpha + pulls[i]
        void = total[0] <= floor
        rows_after = rows - tails * jnp.where(void, 0, divide(f, alpha))[None]
        kept = jnp.where(void | (total == 0), 1, divide(alpha, total))
        s = jnp.where(void, 0, total[0])
        return (rows_after, weights * kept), (divide(tails[:, 0] + pulls[:, 0], s), s)

    carry = (jnp.concatenate([spread, factor.columns]), factor.weights)
    if for_kernel() or k <= _UNROLLED_READINGS:
        outputs = []
        for i in range(k):
            carry, output = take(carry, (i, variances[i], floors[i]))
            outputs.append(output)
        gains, s = (jnp.stack(x) for x in zip(*outputs, strict=True))
    else:
        carry, (gains, s) = jax.lax.scan(take, carry, (jnp.arange(k), variances, floors))
    lower = jnp.tril(gains[:, :k].T, -1) + jnp.eye(k, dtype=s.dtype)
    return Conditioned(Factor(lower, s), gains[:, k:].T, Factor(carry[0][k:], carry[1]))


def condition(
    factor: Factor, spread: Array, noise: Factor | Array, exact: Array | bool
) -> Conditioned:
    """By the faster route for the size. `noise` is a factor, or independent variances."""
    k, n = spread.shape
    if not is_small(n):
        return all_at_once(
            factor,
            spread,
            noise if isinstance(noise, Factor) else Factor.of(noise),
            exact,
        )
    if not isinstance(noise, Factor):
        return one_at_a_time(factor, spread, noise)
    if k == 1:
        return one_at_a_time(factor, spread, noise.variances)
    floor = _rounding(spread) * jax.lax.stop_gradient(noise.variances)
    noise = noise.triangular(negligible=jnp.where(exact, floor, 0))
    apart = one_at_a_time(factor, solve_unit_lower(noise.columns, spread), noise.weights)
    lower = matmul(noise.columns, apart.reading.columns)
    return apart._replace(reading=Factor(lower, apart.reading.weights))
