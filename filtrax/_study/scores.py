"""A filter's score in a study, and a paired comparison of two."""

from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._checks.host import numpy_if_known, to_host
from .._display.tables import show
from .._numerics.student import student_95
from .statistics import Z95, Averages

_MILD_SKEW = 0.12  # Up to here, the normal interval covers well enough.
_REACH_PER_SKEW = 6.0


@numpy_if_known
def _sum_of_known(xp: ModuleType, mse: Float[Array, "S k"]) -> Float[Array, " S"]:
    return xp.where(xp.isnan(mse).all(-1), xp.nan, xp.nansum(mse, -1))


@numpy_if_known
def _largest(xp: ModuleType, values: Array, count: int) -> Int[Array, " count"]:
    return xp.argsort(-values, stable=True)[:count]


@numpy_if_known
def _compared(
    xp: ModuleType, a: Array, b: Array, errors: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array, Array]:
    """The fields of a `Comparison`."""
    of_a, of_b, of_gap = (e**2 for e in errors)
    ratio = xp.divide(a, b)
    variance = ratio * of_gap + (1 - ratio) * (of_a - ratio * of_b)
    is_exact = variance <= 0  # The root has no finite gradient there.
    spread = xp.where(is_exact, 0, xp.sqrt(xp.where(is_exact, 1, variance)))
    # Over the size of b, so that more is worse for a cost below zero too.
    return a - b, errors[2], xp.where(b < 0, 1 - ratio, ratio - 1), spread / xp.abs(b)


@numpy_if_known
def _interval(
    xp: ModuleType, centre: Array, stderr: Array, reach: float, skew: Array | None
) -> tuple[Array, Array]:
    """It reaches further on the side of a long tail.

    A sample with too few of its rare paths has too small a mean and too small a standard
    error at once. For N equal events, Poisson's limit lies 2.6/√N standard errors further
    out than the normal one. Events of unequal sizes need about twice that.
    """
    below = above = reach
    if skew is not None:
        below = reach + _REACH_PER_SKEW * xp.maximum(-skew - _MILD_SKEW, 0)
        above = reach + _REACH_PER_SKEW * xp.maximum(skew - _MILD_SKEW, 0)
    return centre - below * stderr, centre + above * stderr


class Score(eqx.Module):
    """One filter's result on one metric, over S saved times.

    Attributes:
        mean: The average over the rows and the paths, ().
        stderr: Its standard error, ().
        curve: The average over the paths at each saved time, (S,).
        curve_stderr: Its standard error, (S,).
    """

    mean: Float[Array, ""]
    stderr: Float[Array, ""]
    curve: Float[Array, " S"]
    curve_stderr: Float[Array, " S"]

    def __repr__(self) -> str:
        return f"Score({show(self.mean, '.5g')} ± {show(self.stderr, '.2g')})"


class Performance(eqx.Module):
    """One filter's score in a study, over S saved times.

    Attributes:
        mse: The mean-square error of each of the error's k components, (S, k). It is NaN
            where no recorded run knows the truth.
        stderr: Its standard error, (S, k).
        mean_mse: The MSE summed over the state and averaged over all rows, ().
        mean_stderr: Its standard error, ().
        diverged: How many paths failed, (). Any at all make the MSE infinite.
        nees: The mean of eᵀ P⁻¹ e, (S,), which is k if the covariance is honest. It is
            `None` for a filter without one, or an `error` that is not a signed vector.
        mean_nees: Its average over all rows, (), or `None`.
        total_stderr: The standard error of `mse.sum(-1)`, (S,).
        path_mse: With `per_path=True`, each path's part of `mean_mse`, (paths,).
        lost: With `lost=`, the share of paths that end further off than that, ().
        lost_interval: Its 95% interval, (2,).
        mean_cost: With `cost=`, the cost averaged over rows and paths, ().
        cost_stderr: Its standard error, ().
        metrics: With `metrics=`, a `Score` by each name. That of `weights=` or `loss=` is
            named "loss".
    """

    mse: Float[Array, "S k"]
    stderr: Float[Array, "S k"]
    mean_mse: Float[Array, ""]
    mean_stderr: Float[Array, ""]
    diverged: Int[Array, ""]
    nees: Float[Array, " S"] | None
    mean_nees: Float[Array, ""] | None
    total_stderr: Float[Array, " S"]
    path_mse: Float[Array, " paths"] | None = None
    lost: Float[Array, ""] | None = None
    lost_interval: Float[Array, "2"] | None = None
    mean_cost: Float[Array, ""] | None = None
    cost_stderr: Float[Array, ""] | None = None
    metrics: dict[str, Score] | None = None

    @property
    def total(self) -> Float[Array, " S"]:
        """The MSE summed over the components that are known, (S,)."""
        return _sum_of_known(self.mse)

    def worst(self, count: int = 5) -> Int[Array, " count"]:
        """The numbers (count,) of the paths with the most error, for `fx.replay`."""
        if self.path_mse is None:
            raise ValueError(
                "This study kept no paths. Pass per_path=True to monte_carlo."
            )
        return _largest(self.path_mse, count)

    def __repr__(self) -> str:
        return (
            f"Performance(mean_mse={show(self.mean_mse, '.5g')} ± "
            f"{show(self.mean_stderr, '.2g')}, diverged={show(self.diverged, 'd')})"
        )


class Comparison(eqx.Module):
    """One score against another on the same paths. Fields are (), or (S,) over time.

    Attributes:
        difference: The first minus the second.
        stderr: The standard error of that paired difference.
        excess: The difference over the size of the second: 0.39 means 39% worse.
        excess_stderr: Its standard error, by the delta method.
    """

    difference: Array
    stderr: Array
    excess: Array
    excess_stderr: Array
    _reach: float = eqx.field(static=True, default=Z95)  # In standard errors.
    _skew: Array | None = None  # Of the difference, as an estimate.

    @classmethod
    def of(
        cls,
        a: Array,
        b: Array,
        errors: tuple[Array, Array, Array],
        paths: int | None = None,
        skew: Array | None = None,
    ) -> "Comparison":
        """`errors` holds the standard errors of a, of b and of a - b.

        If they were estimated from `paths`, the intervals follow Student's t.
        """
        reach = Z95 if paths is None else student_95(max(paths - 1, 1))
        return cls(*_compared(a, b, errors), reach, skew)

    @property
    def interval(self) -> tuple[Array, Array]:
        """The 95% confidence interval (low, high) of the difference, each () or (S,)."""
        return _interval(self.difference, self.stderr, self._reach, self._skew)

    @property
    def excess_interval(self) -> tuple[Array, Array]:
        """The 95% confidence interval (low, high) of the excess, each () or (S,)."""
        return _interval(self.excess, self.excess_stderr, self._reach, self._skew)

    def __str__(self) -> str:
        if jnp.ndim(self.excess):
            return repr(self)
        if show(self.excess, "") in ("inf", "nan"):
            return "not finite"
        excess, interval = to_host((self.excess, self.excess_interval))
        if show(excess > 9, "") == "True":  # A ratio reads better than 50,000%.
            ratio, low, high = (show(1 + x, ",.0f") for x in (excess, *interval))
            return f"{ratio} times [{low}, {high}]"
        low, high = (show(x, "+.2%") for x in interval)
        return f"{show(self.excess, '+.2%')} [{low}, {high}]"

    def __repr__(self) -> str:
        shape = jnp.shape(self.excess)
        return f"Comparison(shape={shape})" if shape else f"Comparison(excess={self})"


@numpy_if_known
def compare_filters(
    xp: ModuleType, averages: Averages, first: int, second: int, paths: int
) -> Comparison:
    """Of the filters with these numbers."""
    mean, stderr, gap_stderr, skew = averages
    errors = (stderr[..., first], stderr[..., second], gap_stderr[..., first, second])
    return Comparison.of(
        mean[..., first], mean[..., second], errors, paths, skew[..., first, second]
    )


@numpy_if_known
def compare_with_value(
    xp: ModuleType,
    averages: Averages,
    filter: int,
    value: Array,
    value_stderr: Array | None,
    paths: int | None,
) -> Comparison:
    """Of one filter with a value that is exact, or was estimated on other paths."""
    stderr = averages.stderr[..., filter]
    skew = averages.skew[..., filter, filter]
    errors = (stderr, xp.zeros_like(stderr), stderr)
    if value_stderr is not None:
        errors = (stderr, value_stderr, xp.hypot(stderr, value_stderr))
        skew = skew * xp.nan_to_num(stderr / errors[2]) ** 3
    return Comparison.of(averages.mean[..., filter], value, errors, paths, skew)
