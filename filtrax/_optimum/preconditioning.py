"""Coordinates in which a path's posterior is close to a standard normal.

About the most probable path, each draw is z = z̄ + K (x ⊟ x̄) + C ξ, with the gain K and
the root C of the Gauss-Newton problem, from a Riccati recursion. The map from ξ to z is
triangular with a constant Jacobian, so a chain may run on ξ, at a cost linear in the rows.
All of it comes from the readings alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.times import take
from .._numerics.factor import Factor
from .._numerics.linalg import matmul, matvec, solve_unit_lower
from .timeline import Unrolled

Draws = tuple[
    Float[Array, " d"], Float[Array, "L w"]
]  # For the start, and for each piece.
_GROWING = 16
_SETTLING = 10
_STRIDES = (0.0, 1.0, 0.4, 0.1, 0.02)


class Rule(NamedTuple):
    """For one draw."""

    before: Array  # x̄, where the piece begins.
    centre: Array  # z̄
    shift: Array  # The Gauss-Newton step.
    gain: Array
    root: Array

    def draw(
        self, path: Unrolled, x: Array, xi: Array, stride: Array | float = 0.0
    ) -> Array:
        feedback = matvec(self.gain, path.model.space.minus(x, self.before))
        return self.centre + stride * self.shift + feedback + matvec(self.root, xi)

    def coordinates(self, path: Unrolled, x: Array, z: Array) -> Array:
        rest = z - self.draw(path, x, 0 * z)
        return jax.scipy.linalg.solve_triangular(self.root, rest, lower=False)


Policy = tuple[Rule, Rule]  # For the start, and stacked for the pieces.


class Rollout(NamedTuple):
    cost: Array  # Minus the log posterior.
    end: Float[Array, " n"]
    draws: Draws
    befores: Float[Array, "L n"]


def follow(
    path: Unrolled,
    ys: Array,
    policy: Policy,
    xi: Draws | None,
    until: Array,
    stride: Array | float = 0.0,
) -> Rollout:
    first, rules = policy

    @jax.checkpoint
    def piece(carry: tuple[Array, Array], row: tuple) -> tuple[tuple, tuple]:
        (x, cost) = carry
        (k, rule, xi) = row
        z = rule.draw(path, x, 0 * rule.centre if xi is None else xi, stride)
        moved = path.move(x, z, k)
        return (
            moved,
            cost + jnp.sum(z**2) / 2 + path.misfit(moved, take(ys, k), k, until),
        ), (z, x)

    z = first.draw(path, first.before, 0 * first.centre if xi is None else xi[0], stride)
    rows = (path.numbers, rules, None if xi is None else xi[1])
    (end, cost), (zs, befores) = jax.lax.scan(
        piece, (path.start(z), jnp.sum(z**2) / 2), rows
    )
    return Rollout(cost, end, (z, zs), befores)


def _rule(
    before: Array, z: Array, a: Array, b: Array, slope: Array, curvature: Array
) -> tuple[Rule, tuple]:
    """One step of the Riccati recursion, for x' = a x + b z at the cost |z|² / 2."""
    weighted = matmul(b.T, curvature)
    factor = Factor.nearest(jnp.eye(len(z), dtype=z.dtype) + matmul(weighted, b))
    scales = jnp.diag(jax.lax.rsqrt(jnp.maximum(factor.weights, 1)))
    root = jnp.triu(solve_unit_lower(factor.columns, scales, transpose=True))
    cross = matmul(root.T, matmul(weighted, a))
    pull = matvec(root.T, z + matvec(b.T, slope))
    curvature = matmul(a.T, matmul(curvature, a)) - matmul(cross.T, cross)
    earlier = (matvec(a.T, slope) - matvec(cross.T, pull), (curvature + curvature.T) / 2)
    return Rule(before, z, -matvec(root, pull), -matmul(root, cross), root), earlier


def _planned(path: Unrolled, ys: Array, about: Rollout, until: Array) -> Policy:
    space = path.model.space
    zero = jnp.zeros_like(about.draws[0])

    def back(later: tuple[Array, Array], row: tuple) -> tuple[tuple, Rule]:
        k, x, z = row
        end = path.move(x, z, k)
        a, b = jax.jacfwd(
            lambda v, z: space.minus(path.move(space.plus(x, v), z, k), end), (0, 1)
        )(zero, z)
        later = jax.tree.map(jnp.add, later, path.quadratic(end, take(ys, k), k, until))
        rule, earlier = _rule(x, z, a, b, *later)
        return earlier, rule

    nothing = (zero, jnp.outer(zero, zero))
    later, rules = jax.lax.scan(
        back, nothing, (path.numbers, about.befores, about.draws[1]), reverse=True
    )
    z = about.draws[0]
    x = path.start(about.draws[0])
    b = jax.jacfwd(lambda z: space.minus(path.start(z), x))(z)
    return _rule(x, z, nothing[1], b, *later)[0], rules


def most_probable(path: Unrolled, ys: Array) -> Policy:
    """Iterated least squares. It takes in the readings by degrees, as a filter would."""
    prior = path.model.prior.mean
    w = path.width
    zero = jnp.zeros(path.model.dimension, prior.dtype)

    def drift(x: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        z = jnp.zeros(w, x.dtype)
        return path.move(x, z, k), (z, x)

    end, (zs, befores) = jax.lax.scan(drift, path.start(zero), path.numbers)

    def iterate(about: Rollout, i: Array) -> tuple[Rollout, None]:
        share = jnp.minimum((i + 1) / _GROWING, 1) ** 2
        until = jnp.ceil(share * path.last).astype(jnp.int32)
        policy = _planned(path, ys, about, until)
        strides = jnp.asarray(_STRIDES, prior.dtype)
        costs = jax.lax.map(
            lambda stride: follow(path, ys, policy, None, until, stride).cost, strides
        )
        best = strides[jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))]
        return follow(path, ys, policy, None, until, best), None

    start = Rollout(jnp.zeros((), prior.dtype), end, (zero, zs), befores)
    about = jax.lax.scan(
        iterate, start, jnp.arange(_GROWING + _SETTLING, dtype=prior.dtype)
    )[0]
    return _planned(path, ys, about, path.last)
