"""Sums over paths, and the means and standard errors that follow from them."""

import itertools
from collections.abc import Sequence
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

    def summary(self, paths: Any) -> tuple[Array, Array, Array]:
        """The means (..., F), their standard errors, and those of all gaps (..., F, F)."""
        first, second = jnp.stack(self.first, -1), jnp.stack(self.second, -1)
        squares = jnp.zeros((*first.shape, len(self.first)), first.dtype)
        pairs = itertools.combinations(range(len(self.first)), 2)
        for (i, j), gap in zip(pairs, self.gaps, strict=True):
            squares = squares.at[..., i, j].set(gap)
        differences = first[..., :, None] - first[..., None, :]
        gap_stderr = mean_and_stderr(differences, squares + squares.mT, paths)[1]
        return *mean_and_stderr(first, second, paths), gap_stderr


def mean_and_stderr(first: Array, second: Array, paths: Any) -> tuple[Array, Array]:
    """A diverged path makes both infinite. It is never left out."""
    mean = first / paths
    stderr = safe_sqrt((second / paths - mean**2) / jnp.maximum(paths - 1, 1))
    return (
        jnp.where(jnp.isnan(mean), jnp.inf, mean),
        jnp.where(jnp.isnan(stderr) | (paths == 1), jnp.inf, stderr),
    )
