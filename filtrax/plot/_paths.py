"""One run of a filter and its truth, as plain arrays that are ready to draw."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._checks.arguments import check_type
from .._data.arrays import NumbersLike, as_numbers
from .._data.labels import aligned
from .._data.times import as_instants, zone_of
from .._driver.estimate import Estimate
from .._driver.estimates import Estimates
from .._model.names import or_numbered
from .._verbs.simulate import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Truth: TypeAlias = NumbersLike  # Or a `Trajectory`.
SIGMAS = 2  # The half width of every band, in standard deviations.


class Run(NamedTuple):
    estimate: Estimate
    ts: np.ndarray
    mean: np.ndarray
    truth: np.ndarray | None  # (T, n), with NaN where it is not known.
    names: tuple[str, ...]

    def show_zone(self, *axes: "Axes") -> None:
        """Have the axes label the times as the user's own clock shows them."""
        if (zone := zone_of(self.estimate.ts)) is not None:
            for ax in axes:
                ax.xaxis_date(zone)

    def turns(self, component: int) -> bool:
        """Whether this entry of the state is an angle that wraps."""
        space = self.estimate.space
        if space is None or space.angles is not None:
            return space is not None and component in (space.angles or ())
        # A curved space lists no angles, so try whether a whole turn changes the state.
        x = jnp.asarray(self.mean[0])
        return bool(abs(space.canonical(x.at[component].add(2 * np.pi)) - x).max() < 1e-4)

    def errors(self) -> np.ndarray:
        """The truth ⊟ the mean, (T, d)."""
        space = self.estimate.space
        if space is None:
            return self.truth - self.mean
        return np.asarray(jax.jit(jax.vmap(space.minus))(self.truth, self.mean))

    def covariances(self, rows: np.ndarray, entries: list[int]) -> np.ndarray:
        """Of these k entries of the mean at these rows, (rows, k, k). It may be empty."""
        estimate = self.estimate
        space = self.estimate.space
        if estimate.cov is not None:
            covs = np.asarray(estimate.cov[rows], float)
        elif estimate.variances is not None:
            covs = np.asarray(estimate.variances[rows][:, entries], float)
            return np.eye(len(entries)) * covs[:, None]
        else:
            return np.zeros((0, len(entries), len(entries)))
        if space is not None and space.angles is None:
            zero = jnp.zeros(covs.shape[-1], estimate.mean.dtype)
            # From the tangent space to the entries, to first order.
            slopes = jax.vmap(jax.jacfwd(space.plus, 1), (0, None))
            slope = slopes(estimate.mean[rows], zero)
            covs = np.einsum("kij,kjl,kml->kim", slope, covs, slope)
        return covs[:, entries][:, :, entries]

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """Its lower and upper edges, (T, n). They keep within the state's bounds."""
        space = self.estimate.space
        std = self.estimate.std
        if std is None:
            return self.mean, self.mean
        reach = SIGMAS * np.asarray(self.estimate.entry_std, float)
        low = self.mean - reach
        high = self.mean + reach
        if space is None or space.angles is not None or std.shape != self.mean.shape:
            return low, high
        plus = jax.jit(jax.vmap(space.plus))
        turns = list(map(self.turns, range(len(low.T))))
        return (
            np.where(turns, low, plus(self.mean, -SIGMAS * std)),
            np.where(turns, high, plus(self.mean, SIGMAS * std)),
        )


def run_of(estimate: Estimate, truth: Truth = None, path: int | None = None) -> Run:
    if isinstance(estimate, Estimates):
        raise TypeError("A figure shows one track. Pass estimates[id].")
    check_type(estimate, Estimate, "estimate", "what fx.run or fx.smooth returns")
    truth = truth.xs if isinstance(truth, Trajectory) else truth
    (truth,) = aligned(estimate.ts, truth=truth)
    truth = None if truth is None else np.asarray(as_numbers(truth, "truth"), float)
    if estimate.mean.ndim == 3:
        if path is None or not 0 <= path < len(estimate.mean):
            raise ValueError(
                f"This estimate is a batch of {len(estimate.mean)}. Choose one with path=."
            )
        ts = estimate.ts
        rest = dataclasses.replace(estimate, ts=None, space=None)
        own = jax.tree.map(lambda x: x[path], rest)
        ts = ts[path] if np.ndim(ts) == 2 else ts
        estimate = dataclasses.replace(own, ts=ts, space=estimate.space)
        truth = truth[path] if truth is not None and truth.ndim == 3 else truth
    mean = np.asarray(estimate.mean, float)
    names = or_numbered(estimate.names, mean.shape[1])
    run = Run(estimate, times_of(estimate.ts), mean, _widened(truth, mean.shape), names)
    if run.truth is None or estimate.space is None or estimate.space.angles is not None:
        return run
    # A quaternion has two signs. The truth is given the one that is near the estimate.
    near = np.asarray(jax.jit(jax.vmap(estimate.space.plus))(mean, run.errors()))
    return run._replace(truth=np.where(np.isnan(near), run.truth, near))


def _widened(truth: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """A truth with fewer columns is that of the first states."""
    if truth is None:
        return None
    columns = truth[:, None] if truth.ndim == 1 else truth
    if columns.ndim != 2 or len(columns) != shape[0] or columns.shape[1] > shape[1]:
        raise ValueError(
            f"truth must have the estimate's shape {shape}, or its first columns; got "
            f"{truth.shape}. Use NaN for what is not known."
        )
    missing = shape[1] - columns.shape[1]
    return np.pad(columns, ((0, 0), (0, missing)), constant_values=np.nan)


def times_of(ts: Any) -> np.ndarray:
    """Numbers, or dates, which are in UTC if they have a zone. Durations become seconds."""
    ts = as_instants(ts)
    return ts / np.timedelta64(1, "s") if ts.dtype.kind == "m" else ts
