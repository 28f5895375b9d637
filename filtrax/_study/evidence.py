"""The bracket's own paths, on which a filter's excess is measured without cancellation.

On each path the bracket holds draws of the posterior, with mean g, and an estimate u. A
filter f has the error |f - x|² on average over those draws x, which is

    upper + |f - g|² - |u - g|².

The scatter of the draws about g is the same in it and in both sides of the bracket, so it
drops out of their differences path by path. What is left is small, and so is its noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._checks.precision import cast
from .._driver.contest import Scene, measure_path
from .._driver.sources import Recorded
from .._engine import compiled, each_path
from .._filters.base import AbstractFilter
from .._model.times import Step, Times
from .._numerics.student import student_95
from ..spaces import AbstractSpace
from .scores import Comparison
from .statistics import Z95, Powers


class Evidence(NamedTuple):
    """Of P paths at S rows. Each of the G methods that was used had readings of its own."""

    ys: Float[Array, "G P L m"]  # Up to the last of the rows.
    method: Int[Array, " S"]
    estimate: Float[Array, "P S n"]  # u
    offset: Float[Array, "P S d"]  # g ⊟ u
    lower: Float[Array, "P S"]
    upper: Float[Array, "P S"]


class Sharp(NamedTuple):
    """F filters on the evidence, at each of its rows and then on average: S + 1 in all."""

    # The four fields of a `Comparison`, against the upper side and then the lower.
    sides: Float[Array, "2 4 S+1 F"]
    variance: Float[Array, "S+1 F"]  # What these paths foretell of a squared error's own.
    skew: Float[Array, "2 S+1 F"]  # Of each difference, as an estimate.

    def against(self, side: int, rows: int | slice, filter: int) -> Comparison:
        difference, stderr, excess, excess_stderr = self.sides[side, :, rows, filter]
        skew = self.skew[side, rows, filter]
        return Comparison(difference, stderr, excess, excess_stderr, Z95, skew)


def measure(
    evidence: Evidence,
    rows: Int[Array, " S"],
    weights: Float[Array, " d"],
    space: AbstractSpace,
    filters: tuple[AbstractFilter, ...],
    times: Times,
    key: PRNGKeyArray,
) -> Sharp:
    ys = _readings(evidence.ys, times.ts)
    means = each_path(_means, (filters, times, rows, key), len(ys), ys)
    return _compared(evidence, means, weights, space)


@compiled
def _readings(ys: Float[Array, "G P L m"], ts: Array) -> Float[Array, "G*P T m"]:
    """Every method's paths in one batch, with nothing read after their last row."""
    methods, paths, length, _ = ys.shape
    return jnp.pad(
        ys.astype(ts.dtype).reshape(methods * paths, length, -1),
        ((0, 0), (0, len(ts) - length), (0, 0)),
        constant_values=jnp.nan,
    )


def _means(shared: tuple, path: Array, ys: Array) -> tuple[Array, ...]:
    filters, times, rows, key = shared
    # The truth is not needed, so the readings stand in for it.
    source = Recorded(ys[None], ys[None], None, jnp.zeros(1, jnp.int32))

    def keep(step: Step, scenes: tuple[Scene, ...]) -> tuple:
        return (), tuple(scene.state.mean for scene in scenes)

    measured = measure_path([source] * len(filters), filters, times, path, key, keep)
    return tuple(means[rows] for means in measured.rows)


@compiled
def _compared(
    evidence: Evidence, means: tuple[Array, ...], weights: Array, space: AbstractSpace
) -> Sharp:
    evidence, weights = cast((evidence, weights), means[0].dtype)
    paths, rows = evidence.lower.shape
    widening = student_95(paths - 1) / Z95

    def with_average(x: Array) -> Array:
        return jnp.concatenate([x, x.mean(axis=1, keepdims=True)], axis=1)

    def one(means: Array) -> Sharp:
        means = means.reshape(-1, paths, *means.shape[1:])
        means = means[evidence.method, :, jnp.arange(rows)].swapaxes(0, 1)
        away = jax.vmap(jax.vmap(space.minus))(means, evidence.estimate)
        error = evidence.upper + (away * (away - 2 * evidence.offset)) @ weights
        scores = [with_average(x) for x in (error, evidence.upper, evidence.lower)]
        sums = jax.tree.map(lambda x: x.sum(axis=0), Powers.of(scores))
        mean, stderr, gaps, skew = sums.summary(paths)
        errors = [(stderr[:, 0], stderr[:, k], gaps[:, 0, k]) for k in (1, 2)]
        sides = [
            Comparison.of(mean[:, 0], mean[:, k], jax.tree.map(lambda x: widening * x, e))
            for k, e in enumerate(errors, start=1)
        ]
        # The square of a normal error, of mean b and variance v, has the second moment
        # 3 (b² + v)² - 2 b⁴. Here b² + v is the error, and b² its excess over the lower side.
        variance = (3 * sums.own[0].square - 2 * sums.gaps[1].square) / paths
        fields = jnp.array([jax.tree.leaves(side) for side in sides])
        return Sharp(fields, variance - mean[:, 0] ** 2, skew[:, 0, 1:].T)

    return jax.vmap(one, out_axes=-1)(jnp.stack(means))
