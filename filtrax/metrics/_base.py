"""The contract of a metric, and what it is shown."""

import abc
import math
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float

from .._filters.base import AbstractFilter, State
from ._difference import Difference


class Snapshot(eqx.Module):
    """One filter after one row of one path, beside the truth.

    Attributes:
        t: The time, ().
        truth: The true state, (n,).
        u: The input that the signal holds from here on, or `None`.
    """

    t: Float[Array, ""]
    truth: Float[Array, " n"]
    u: Array | None
    _state: State
    _filter: AbstractFilter
    _difference: Difference

    @property
    def mean(self) -> Float[Array, " n"]:
        """The filter's estimate, (n,)."""
        return self._state.mean

    @property
    def cov(self) -> Float[Array, "d *d"] | None:
        """Its covariance (d, d), or only its variances (d,), or `None` if it has neither."""
        return self._state.cov_matrix

    @property
    def error(self) -> Float[Array, " k"]:
        """truth ⊟ mean, (d,), with angles wrapped. With `error=`, that function's, (k,)."""
        return self._difference(self.truth, self.mean)

    @property
    def nees(self) -> Float[Array, ""] | None:
        """eᵀ P⁻¹ e, (), for the error e and its covariance P. `None` if there is no P."""
        return self._difference.nees(self._filter, self._state, self.truth)


class AbstractMetric(eqx.Module):
    """A score for one row, of which less is better. A subclass gives `__call__`.

    The verbs average it over the rows of each path, and then over the paths. Where a
    recording lacks some truth that the score needs, that row is left out. A score that is
    not finite is a failure, which makes the average infinite.
    """

    _score_of_failure: ClassVar[float] = math.inf
    # Whether the score is sure to be NaN if it needs an entry of the truth that is NaN.
    _passes_nan: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, snapshot: Snapshot) -> Float[ArrayLike, "*k"]:
        """The score (), or its parts (k,), which add up to it.

        Each part is averaged over the rows that have the truth for it.
        """

    def weight(self, t: Float[Array, ""], is_last: Bool[Array, ""]) -> ArrayLike:
        """How much the row at time t () counts in its path's average. By default, 1."""
        return 1.0
