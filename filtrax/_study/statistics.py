"""Sums over paths, and the means and standard errors that follow from them."""

import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.linalg import safe_sqrt

Z95 = 1.959964  # Half the width of a 95% interval, in standard errors.


class Powers(NamedTuple):
    """Of one score per filter, kept apart so that each sum runs along one array."""

    first: tuple[Array, ...]
    second: tuple[Array, ...]
    # Squared before they are summed: a difference of sums would lose a small gap.
    gaps: tuple[Array, ...]

    @classmethod
    def of(cls, scores: Sequence[Array]) -> "Powers":
        gaps = tuple((a - b) ** 2 for a, b in itertools.combinations(scores, 2))
        return cls(tuple(scores), tuple(score**2 for score in scores), gaps)

    def summary(self, paths: Any, xp: ModuleType = jnp) -> tuple[Array, Array, Array]:
        """The means (..., F), their standard errors, and those of all gaps (..., F, F).

        `paths` is one number, or one for each score (...).
        """
        paths = xp.asarray(paths, self.first[0].dtype)
        paths = xp.broadcast_to(paths, self.first[0].shape)[..., None]
        first = xp.stack(self.first, -1)
        second = xp.stack(self.second, -1)
        count = len(self.first)
        gaps = dict(zip(itertools.combinations(range(count), 2), self.gaps, strict=True))
        zero = xp.zeros_like(self.first[0])
        pairs = itertools.product(range(count), repeat=2)
        squares = xp.stack([gaps.get(tuple(sorted(pair)), zero) for pair in pairs], -1)
        squares = squares.reshape(*first.shape, count)
        differences = first[..., :, None] - first[..., None, :]
        _, gap_stderr = mean_and_stderr(differences, squares, paths[..., None], xp)
        return *mean_and_stderr(first, second, paths, xp), gap_stderr


def mean_and_stderr(
    first: Array, second: Array, paths: Any, xp: ModuleType = jnp
) -> tuple[Array, Array]:
    """A diverged path makes both infinite. It is never left out."""
    mean = first / paths
    stderr = _root(xp, (second / paths - mean**2) / xp.maximum(paths - 1, 1))
    return (
        xp.where(xp.isnan(mean), xp.inf, mean),
        xp.where(xp.isnan(stderr) | (paths == 1), xp.inf, stderr),
    )


def share_interval(share: Array, paths: Any, xp: ModuleType = jnp) -> Array:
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
