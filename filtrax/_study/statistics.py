"""Sums over paths, and the means and standard errors that follow from them."""

import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._numerics.linalg import safe_sqrt

Z95 = 1.959964  # Half the width of a 95% interval, in standard errors.
_ROUNDINGS = 64  # Units in the last place that a sum over paths may be out by.


class Averages(NamedTuple):
    """One score of F filters, averaged over the same paths.

    Attributes:
        gap_stderr: The standard error of one filter's mean minus another's.
        skew: The skewness of that difference as an estimate, and on the diagonal that of
            each mean. It is about 1/√N if N rare paths make up its spread.
    """

    mean: Float[Array, "*S F"]
    stderr: Float[Array, "*S F"]
    gap_stderr: Float[Array, "*S F F"]
    skew: Float[Array, "*S F F"]

    @classmethod
    def mixed(
        cls, each: Sequence["Averages"], shares: Float[Array, "M F"], xp: ModuleType
    ) -> "Averages":
        """Of M models with paths of their own. Each filter has its own share of each."""
        variances = []
        third_moments = []
        for own, share in zip(each, shares, strict=True):
            # var(v a - w b), from the variances of a, of b and of a - b.
            both = share[:, None] * share[None, :]
            alone = scaled(share, own.stderr**2, xp)
            rest = alone[..., :, None] - alone[..., None, :]
            variances.append(
                scaled(both, own.gap_stderr**2, xp)
                + scaled(share[:, None] - share[None, :], rest, xp)
            )
            spread = _with_diagonal(own.gap_stderr, own.stderr, xp)
            third_moments.append(own.skew * scaled(xp.sqrt(both), spread, xp) ** 3)
        mean, stderr = mix([(x.mean, x.stderr) for x in each], shares, xp)
        gap_stderr = _root(xp, sum(variances))  # type: ignore[arg-type]
        skew = sum(third_moments) / _with_diagonal(gap_stderr, stderr, xp) ** 3
        return cls(mean, stderr, gap_stderr, xp.where(xp.isfinite(skew), skew, 0))


class Raised(NamedTuple):
    """Of one number on one path, or their sums over paths."""

    square: Array
    cube: Array

    @classmethod
    def of(cls, x: Array) -> "Raised":
        square = x**2
        return cls(square, square * x)


class Powers(NamedTuple):
    """Of one score per filter, kept apart so that each sum runs along one array."""

    first: tuple[Array, ...]
    own: tuple[Raised, ...]
    # Raised before they are summed: a difference of sums would lose a small gap.
    gaps: tuple[Raised, ...]

    @classmethod
    def of(cls, scores: Sequence[Array]) -> "Powers":
        gaps = [a - b for a, b in itertools.combinations(scores, 2)]
        return cls(
            tuple(scores), tuple(map(Raised.of, scores)), tuple(map(Raised.of, gaps))
        )

    def summary(self, paths: ArrayLike, xp: ModuleType = jnp) -> Averages:
        """From their sums over `paths`, which is one number, or one for each score (...)."""
        count = len(self.first)
        paths = xp.asarray(paths, self.first[0].dtype)[..., None, None]
        # Three matrices of sums, with each score on the diagonal and the gaps off it.
        cells = {(i, i): (x, *self.own[i]) for i, x in enumerate(self.first)}
        pairs = itertools.combinations(range(count), 2)
        for (i, j), gap in zip(pairs, self.gaps, strict=True):
            difference = self.first[i] - self.first[j]
            cells[i, j] = (difference, gap.square, gap.cube)
            cells[j, i] = (-difference, gap.square, -gap.cube)
        first, second, third = (
            xp.stack(sums, -1).reshape(*self.first[0].shape, count, count)
            for sums in zip(*(cells[pair] for pair in sorted(cells)), strict=True)
        )
        mean, stderr = mean_and_stderr(first, second, paths, xp)
        return Averages(
            xp.diagonal(mean, axis1=-2, axis2=-1),
            xp.diagonal(stderr, axis1=-2, axis2=-1),
            xp.where(xp.eye(count, dtype=bool), 0, stderr),
            _skew(first / paths, second / paths, third / paths, xp) / xp.sqrt(paths),
        )


def _skew(first: Array, second: Array, third: Array, xp: ModuleType) -> Array:
    """From raw moments. What rounding could have made of them counts as none."""
    if xp is jnp:  # It only widens intervals.
        first, second, third = jax.lax.stop_gradient((first, second, third))
    central = third - 3 * first * second + 2 * first**3
    rounding = _ROUNDINGS * xp.finfo(first.dtype).eps * xp.abs(first) ** 3
    skew = central / (second - first**2) ** 1.5
    return xp.where(xp.isfinite(skew) & (xp.abs(central) > rounding), skew, 0)


def _with_diagonal(matrix: Array, diagonal: Array, xp: ModuleType) -> Array:
    return xp.where(xp.eye(matrix.shape[-1], dtype=bool), diagonal[..., None], matrix)


def scaled(share: Array, x: Array, xp: ModuleType) -> Array:
    """Their product, in which no share of infinity is nothing."""
    return share * xp.where(share == 0, 0, x)


def mix(
    estimates: Sequence[tuple[Array, Array]], shares: Array, xp: ModuleType
) -> tuple[Array, Array]:
    """Independent means with their standard errors, added up in these shares."""
    pairs = list(zip(estimates, shares, strict=True))
    mean = sum(scaled(share, mean, xp) for (mean, _), share in pairs)
    variance = sum(scaled(share, stderr, xp) ** 2 for (_, stderr), share in pairs)
    return mean, _root(xp, variance)  # type: ignore[arg-type]


def shares_of(
    means: Float[Array | np.ndarray, "M *F"], worst: bool, xp: ModuleType
) -> Array:
    """How much each of M models counts: all alike, or only the one that scores worst."""
    if not worst:
        return xp.full(means.shape, 1 / len(means), means.dtype)
    models = xp.arange(len(means)).reshape(-1, *[1] * (means.ndim - 1))
    return (models == xp.argmax(means, axis=0)[None]).astype(means.dtype)


def pool(
    parts: Float[Array, "P k"], known: Float[Array, "P k"], runs: Array, xp: ModuleType
) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    """One number for each run, where some runs do not know some parts of their score.

    Each part is averaged over the runs that know it, and stands in where it is unknown.
    That is the first result. The second has the same mean, and is spread so that the usual
    standard error over so many `runs` is right.
    It is each run's influence on the mean, by the delta method.
    """
    counts = xp.maximum(known.sum(axis=0, keepdims=True), 1)
    means = parts.sum(axis=0, keepdims=True) / counts
    filled = xp.where(known > 0, parts, means)
    stretch = runs / counts - 1
    influences = filled + scaled(stretch * known, parts - means, xp)
    return filled.sum(axis=1), influences.sum(axis=1)


def mean_and_stderr(
    first: Array, second: Array, paths: ArrayLike, xp: ModuleType = jnp
) -> tuple[Array, Array]:
    """A diverged path makes both infinite. It is never left out."""
    mean = first / paths
    stderr = _root(xp, (second / paths - mean**2) / xp.maximum(paths - 1, 1))
    return (
        xp.where(xp.isfinite(mean), mean, xp.inf),
        xp.where(xp.isnan(stderr) | (paths == 1), xp.inf, stderr),
    )


def share_interval(share: Array, paths: ArrayLike, xp: ModuleType = jnp) -> Array:
    """Wilson's 95% interval (2,), corrected for continuity so that it covers near 0 and 1.

    See method 4 of Newcombe (1998).
    """
    side = xp.array([-1, 1], share.dtype)
    near = xp.clip(share + side / (2 * paths), 0, 1)
    z2 = Z95**2 / paths
    ends = (near + z2 / 2 + side * _root(xp, z2 * near * (1 - near) + z2**2 / 4)) / (
        1 + z2
    )
    return xp.where(share == (side + 1) / 2, share, ends)


def _root(xp: ModuleType, x: Array) -> Array:
    """Rounding may leave a variance just below zero."""
    return safe_sqrt(x) if xp is jnp else xp.sqrt(xp.maximum(x, 0))
