"""The exact moments of a Gaussian that is multiplied by a likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .factor import Factor
from .linalg import divide, matvec, safe_sqrt, solve_unit_lower

LogLikelihood = Callable[[Float[Array, " r"]], Float[Array, ""]]

_BODY = (-6.0, -3.5, -1.7, 0.0, 1.7, 3.5, 6.0)  # Where to cut a Gaussian, in deviations.
_PEAK = (-60.0, -15.0, -4.0, -1.3, 0.0, 1.3, 4.0, 15.0, 60.0)  # A peak with long tails.
_STRIDES = (1.0, 0.0, 0.5, 0.2, 0.05, 0.01, 2.0, 6.0)


class Tilted(NamedTuple):
    """Of N(w; 0, I) times a likelihood, for w (r,)."""

    log_total: Float[Array, ""]
    mean: Float[Array, " r"]
    cov: Float[Array, "r r"]


def _moments(points: Array, logs: Array) -> Tilted:
    total = jax.nn.logsumexp(logs)
    weights = jnp.exp(logs - total)
    mean = weights @ points
    offsets = points - mean[None]
    return Tilted(total, mean, (offsets.T * weights[None]) @ offsets)


def along_a_line(log_likelihood: LogLikelihood, peak: Array, width: Array) -> Tilted:
    """For r = 1, by Gauss-Legendre rules between cuts that resolve the Gaussian, a peak
    of the likelihood of this width, and the ground between the two.
    """
    body, tails = (jnp.asarray(x, peak.dtype) for x in (_BODY, _PEAK))
    share = 1 / (1 + width**2)
    between = share * peak + width * jnp.sqrt(share) * body[np.array([0, 1, 2, 4, 5, 6])]
    cuts = jnp.concatenate([body, peak + width * tails, between])
    # Far beyond both there is no mass, and a formula might overflow.
    cuts = jnp.sort(jnp.clip(cuts, jnp.minimum(peak, 0) - 7, jnp.maximum(peak, 0) + 7))
    nodes, weights = (
        jnp.asarray(x, peak.dtype) for x in np.polynomial.legendre.leggauss(4)
    )

    def interval(ends: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        half = (ends[1] - ends[0]) / 2
        points = ends[0] + half * (1 + nodes)
        mass = jnp.where(
            half > 0, jnp.log(jnp.where(half > 0, half, 1) * weights), -jnp.inf
        )
        plain = mass - (points**2 + math.log(math.tau)) / 2
        return points, plain, plain + jax.vmap(log_likelihood)(points[:, None])

    points, plain, tilted = (
        x.ravel() for x in jax.lax.map(interval, (cuts[:-1], cuts[1:]))
    )
    before, after = (_moments(points[:, None], logs) for logs in (plain, tilted))
    # The rule's own error on the Gaussian is taken out, or a weak reading would drown in it.
    return Tilted(
        after.log_total - before.log_total,
        after.mean - before.mean,
        after.cov / before.cov,
    )


def laplace(log_likelihood: LogLikelihood, like: Array) -> tuple[Array, Factor]:
    """The peak of the product, by Newton's method, and the precision there."""

    def value(w: Array) -> Array:
        return log_likelihood(w) - jnp.sum(w**2) / 2

    def precision(w: Array) -> Factor:
        curvature = jnp.nan_to_num(
            -jax.hessian(log_likelihood)(w), nan=0, posinf=0, neginf=0
        )
        return Factor.nearest(curvature).triangular(Factor.of(jnp.ones_like(w)))

    def step(w: Array, _: None) -> tuple[Array, None]:
        factor, slope = precision(w), jnp.nan_to_num(jax.grad(value)(w))
        move = solve_unit_lower(factor.columns, slope) / factor.weights
        move = solve_unit_lower(factor.columns, move, transpose=True)
        trials = w[None] + jnp.asarray(_STRIDES, w.dtype)[:, None] * move[None]
        return trials[
            jnp.argmax(jnp.nan_to_num(jax.lax.map(value, trials), nan=-jnp.inf))
        ], None

    peak = jax.lax.scan(step, jnp.zeros_like(like), length=6)[0]
    return jax.lax.stop_gradient((peak, precision(peak)))


def in_one_direction(log_likelihood: LogLikelihood, like: Array) -> Tilted:
    peak, precision = laplace(log_likelihood, like)
    return along_a_line(log_likelihood, peak[0], jax.lax.rsqrt(precision.weights[0]))


def around_the_peak(
    log_likelihood: LogLikelihood, like: Array, nodes: Array, weights: Array
) -> Tilted:
    """For any r, by a Gauss-Hermite rule laid on the peak, and then on the moments found."""
    peak, precision = laplace(log_likelihood, like)
    root = solve_unit_lower(
        precision.columns, jnp.diag(jax.lax.rsqrt(precision.weights)), transpose=True
    )

    def refine(guess: Tilted, _: None) -> tuple[Tilted, None]:
        centre, factor = jax.lax.stop_gradient((guess.mean, Factor.nearest(guess.cov)))

        def node(both: tuple[Array, Array]) -> tuple[Array, Array]:
            w = centre + factor.times(both[0])
            return w, jnp.log(both[1]) + jnp.sum(
                both[0] ** 2 - w**2
            ) / 2 + log_likelihood(w)

        found = _moments(*jax.lax.map(node, (nodes, weights)))
        return found._replace(
            log_total=found.log_total + jnp.sum(jnp.log(factor.weights)) / 2
        ), None

    return jax.lax.scan(refine, Tilted(peak[0], peak, root @ root.T), length=2)[0]


def leading_directions(
    slopes: Float[Array, "p d"], count: int
) -> tuple[Float[Array, "d r"], Float[Array, " r"]]:
    """An orthonormal basis for the rows, and the share of them left after each vector."""
    slopes = slopes * divide(1.0, jax.lax.stop_gradient(jnp.max(jnp.abs(slopes))))
    total, basis, left = jnp.sum(slopes**2), [], []
    for _ in range(count):
        sizes = jnp.sum(slopes**2, axis=1)
        # What rounding leaves has no direction.
        real = jnp.max(sizes) > 1e3 * float(
            jnp.finfo(slopes.dtype).eps
        ) ** 2 * total * len(sizes)
        vector = jnp.where(real, slopes[jnp.argmax(sizes)], 0)
        for other in basis:
            vector = vector - other * jnp.sum(other * vector)
        basis.append(divide(vector, safe_sqrt(jnp.sum(vector**2))))
        slopes = slopes - matvec(slopes, basis[-1])[:, None] * basis[-1][None]
        left.append(divide(jnp.sum(slopes**2), total))
    return jnp.stack(basis, axis=1), jax.lax.stop_gradient(jnp.stack(left))
