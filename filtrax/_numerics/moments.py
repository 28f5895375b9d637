"""The exact moments of a Gaussian that is multiplied by a likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._engine import bounded_while
from .factor import Factor
from .linalg import divide, matvec, safe_sqrt, solve_unit_lower
from .panels import OnALine, foothold, panels_for

LogLikelihood = Callable[[Float[Array, " r"]], Float[Array, ""]]


def _both_ways(*cuts: float) -> np.ndarray:
    return np.r_[np.negative(cuts), 0, cuts]


# Where to cut at first: a Gaussian, in deviations, and a peak with long tails, in widths.
_BODY = _both_ways(0.75, 1.5, 2.25, 3, 4, 5.5, 8, 12)
_SPARSE_BODY = _both_ways(1.7, 3.5, 6)
_BRIDGE = (0.7, 0.4, 0.1)
_REWEIGHTINGS = 10
_PEAK = _both_ways(1.3, 4, 15, 60)
_UNKNOWN = _both_ways(*np.arange(1, 9) * 0.375, 3.75, 4.5, 6, 8, 12, 40, 1e3, 1e7)
_STRIDES = (1.0, 0.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-5, 2.0, 6.0)
_MOST_STEPS = 60  # Of Newton's method.
_LEAST_GAIN = 1e-3  # Of one such step, in nats.
_COVERED = 1e-5  # A rule that misses less than this of the Gaussian covers it.
_AGREEMENT = (
    0.15  # Between two rules: in nats, in deviations and in the log of a variance.
)
_LEAST_WIDTH = 1e-3  # Of a rule, as a share of the variance at the peak.


class Tilted(NamedTuple):
    """Of N(w; 0, I) times a likelihood, for w (r,)."""

    log_total: Float[Array, ""]
    mean: Float[Array, " r"]
    cov: Float[Array, "r r"]
    unresolved: Bool[Array, ""]  # The rule could not vouch for them.


def _moments(points: Array, logs: Array) -> Tilted:
    """Where the likelihood is undefined there is no probability."""
    logs = jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
    top = jax.lax.stop_gradient(jnp.max(logs))
    weights = jnp.exp(logs - jnp.where(top > -jnp.inf, top, 0))
    total = top + jnp.log(jnp.sum(weights))
    weights = weights / jnp.sum(weights)
    mean = weights @ points
    offsets = points - mean[None]
    return Tilted(total, mean, (offsets.T * weights[None]) @ offsets, jnp.asarray(False))


def _legendre(left: Array, half: Array) -> tuple[Float[Array, "4"], Float[Array, "4"]]:
    """The nodes of a panel, and the logs of their weights under N(0, 1)."""
    nodes, weights = (
        jnp.asarray(x, left.dtype) for x in np.polynomial.legendre.leggauss(4)
    )
    points = left + half * (1 + nodes)
    return points, jnp.log(half * weights) - (points**2 + math.log(math.tau)) / 2


def _on_panels(
    log_likelihood: OnALine, cuts: Array, follow: Callable[[Array], Array] = lambda w: w
) -> Tilted:
    """For r = 1, by a Gauss-Legendre rule on each panel. `follow` gives the cuts a gradient."""
    panels = panels_for(log_likelihood, cuts)

    def powers(weights: Array, x: Array) -> Array:
        return jnp.stack([jnp.sum(y) for y in (weights, weights * x, weights * x * x)])

    def add(sums: Array, panel: tuple[Array, Array, Array]) -> tuple[Array, None]:
        left = follow(panel[0])
        right = follow(panel[1])
        counts = panel[2]
        points, plain = _legendre(left, jnp.where(counts, (right - left) / 2, 1))
        # The rest are not even evaluated, as an overflow there would spoil the gradient.
        points = jnp.where(counts, points, panels.peak)
        plain = jnp.where(counts, plain, -jnp.inf)
        logs = plain + jax.vmap(log_likelihood)(points) - panels.top
        tilted = jnp.exp(jnp.where(jnp.isfinite(logs), jnp.minimum(logs, 40), -jnp.inf))
        both = [powers(jnp.exp(plain), points), powers(tilted, points - panels.peak)]
        return sums + jnp.stack(both), None

    sums = jnp.zeros((2, 3), cuts.dtype)
    sums = jax.lax.scan(add, sums, (panels.left, panels.right, panels.counts))[0]
    # The rule's own error on the Gaussian is taken out, or a weak reading would drown in it.
    covered = jnp.abs(sums[0, 0] - 1) < _COVERED
    sums = sums.at[0].set(jnp.where(covered, sums[0], jnp.asarray([1, 0, 1], cuts.dtype)))
    totals = sums[:, 0]
    means = sums[:, 1] / sums[:, 0]
    variances = sums[:, 2] / totals - means**2
    return Tilted(
        panels.top + jnp.log(totals[1] / totals[0]),
        (panels.peak + means[1] - means[0])[None],
        (variances[1] / variances[0])[None, None],
        panels.unresolved,
    )


def under_a_bell(log_likelihood: OnALine, peak: Array, width: Array) -> Tilted:
    """For r = 1, and a likelihood that is a mixture of Gaussians about one peak.

    The product has a mode on the side of each, which reweighted least squares finds. Fixed
    cuts then resolve the Gaussian, those modes, and the peak with its long tails.
    """
    body, tails = (jnp.asarray(x, peak.dtype) for x in (_SPARSE_BODY, _PEAK))

    def reweighted(both: tuple[Array, Array], _: None) -> tuple[tuple, None]:
        w = jnp.where(jnp.abs(peak - both[0]) < width / 2, peak - width / 2, both[0])
        slope = jax.jvp(log_likelihood, (w,), (jnp.ones_like(w),))[1]
        precision = jnp.abs(divide(slope, peak - w))
        found = (peak * (precision / (1 + precision)), jax.lax.rsqrt(1 + precision))
        return jax.lax.stop_gradient(found), None

    modes, spreads = jax.vmap(
        lambda w: jax.lax.scan(reweighted, (w, w), length=_REWEIGHTINGS)[0]
    )(jax.lax.stop_gradient(jnp.stack([0 * peak, peak])))
    # Steps of one ratio lead from a sharp peak's tails to the Gaussian's own scale.
    near = jax.lax.stop_gradient(jnp.minimum(_PEAK[-1] * width, 1))
    bridge = jnp.exp(jnp.log(near) * jnp.asarray(_BRIDGE, peak.dtype))
    cuts = [body, modes[0] + body, modes[1] + spreads[1] * body, peak + width * tails]
    cuts = jnp.concatenate([*cuts, peak - bridge, peak + bridge])
    # Far beyond both there is no mass, and a formula might overflow.
    cuts = jnp.sort(jnp.clip(cuts, jnp.minimum(peak, 0) - 7, jnp.maximum(peak, 0) + 7))

    def interval(ends: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        half = (ends[1] - ends[0]) / 2
        points, plain = _legendre(ends[0], jnp.where(half > 0, half, 1))
        plain = jnp.where(half > 0, plain, -jnp.inf)
        return points, plain, plain + jax.vmap(log_likelihood)(points)

    points, plain, tilted = (
        x.ravel() for x in jax.lax.map(interval, (cuts[:-1], cuts[1:]))
    )
    before, after = (_moments(points[:, None], logs) for logs in (plain, tilted))
    # As in `_on_panels`, the rule's own error on the Gaussian is taken out.
    return after._replace(
        log_total=after.log_total - before.log_total,
        mean=after.mean - before.mean,
        cov=after.cov / before.cov,
    )


def along_a_line(
    log_likelihood: OnALine, peaks: Float[Array, " k"], widths: Float[Array, " k"]
) -> Tilted:
    """For r = 1, and a likelihood that is known to have peaks of these places and widths."""
    near = peaks[:, None] + widths[:, None] * jnp.asarray(_PEAK, peaks.dtype)[None]
    cuts = jnp.concatenate([jnp.asarray(_BODY, peaks.dtype), near.ravel()])
    if len(peaks) > 1:
        return _on_panels(log_likelihood, cuts)
    peak, width = jax.lax.stop_gradient((peaks[0], widths[0]))

    def follow(w: Array) -> Array:
        """Panels move with a sharp likelihood, or the gradient would miss its edges."""
        moved = (peaks[0] - peak) + (widths[0] - width) * ((w - peak) / width)
        return w + jnp.where(width < 1, moved, 0)

    return _on_panels(log_likelihood, cuts, follow)


def in_one_direction(log_likelihood: OnALine, like: Array) -> Tilted:
    """For r = 1, and a likelihood of which nothing is known."""
    cuts = jnp.append(jnp.asarray(_UNKNOWN, like.dtype), foothold(log_likelihood, like))
    return _on_panels(log_likelihood, cuts)


def laplace(log_likelihood: LogLikelihood, like: Array) -> tuple[Array, Factor]:
    """The peak of the product, by Newton's method, and the precision there."""

    def value(w: Array) -> Array:
        return log_likelihood(w) - jnp.sum(w**2) / 2

    def precision(w: Array) -> Factor:
        curvature = jnp.nan_to_num(
            -jax.hessian(log_likelihood)(w), nan=0, posinf=0, neginf=0
        )
        return Factor.nearest(curvature).triangular(Factor.of(jnp.ones_like(w)))

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w = carry[0]
        factor = precision(w)
        slope = jnp.nan_to_num(jax.grad(value)(w))
        move = solve_unit_lower(factor.columns, slope) / factor.weights
        move = solve_unit_lower(factor.columns, move, transpose=True)
        trials = w[None] + jnp.asarray(_STRIDES, w.dtype)[:, None] * move[None]
        values = jnp.nan_to_num(jax.lax.map(value, trials), nan=-jnp.inf)
        gained = jnp.max(values) - values[_STRIDES.index(0)] > _LEAST_GAIN
        return jax.lax.stop_gradient(trials[jnp.argmax(values)]), gained

    start = (jnp.zeros_like(like), jnp.asarray(True))
    peak = jax.lax.stop_gradient(
        bounded_while(lambda x: x[1], step, start, _MOST_STEPS)[0]
    )
    return jax.lax.stop_gradient((peak, precision(peak)))


def around_the_peak(
    log_likelihood: LogLikelihood, like: Array, nodes: Array, weights: Array
) -> Tilted:
    """For any r, by a Gauss-Hermite rule laid on the peak, and then on the moments found.

    It is unresolved if the two disagree.
    """
    peak, precision = laplace(log_likelihood, like)
    root = solve_unit_lower(
        precision.columns, jnp.diag(jax.lax.rsqrt(precision.weights)), transpose=True
    )

    def refine(guess: Tilted, _: None) -> tuple[Tilted, Tilted]:
        # If all the weight fell on one node, the rule must still have some width.
        cov = guess.cov + _LEAST_WIDTH * root @ root.T
        centre, factor = jax.lax.stop_gradient((guess.mean, Factor.nearest(cov)))

        def node(both: tuple[Array, Array]) -> tuple[Array, Array]:
            w = centre + factor.times(both[0])
            return w, jnp.log(both[1]) + jnp.sum(
                both[0] ** 2 - w**2
            ) / 2 + log_likelihood(w)

        found = _moments(*jax.lax.map(node, (nodes, weights)))
        volume = jnp.sum(jnp.log(factor.weights)) / 2
        found = found._replace(log_total=found.log_total + volume)
        return found, found

    start = Tilted(peak[0], peak, root @ root.T, jnp.asarray(False))
    found, both = jax.lax.scan(refine, start, length=2)
    variances = jax.vmap(jnp.diag)(both.cov)
    measures = jnp.column_stack(
        [both.log_total, both.mean * jax.lax.rsqrt(variances[1:]), jnp.log(variances)]
    )
    agree = jnp.all(jnp.abs(measures[1] - measures[0]) < _AGREEMENT)
    return found._replace(unresolved=~agree)


def leading_directions(
    slopes: Float[Array, "p d"], count: int
) -> tuple[Float[Array, "d r"], Float[Array, " r"]]:
    """An orthonormal basis for the rows, and the share of them left after each vector."""
    slopes = slopes * divide(1.0, jax.lax.stop_gradient(jnp.max(jnp.abs(slopes))))
    total = jnp.sum(slopes**2)
    basis = []
    left = []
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
