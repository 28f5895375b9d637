"""The state at the first time."""

import abc
from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array, as_chances, as_covariance, reshaped
from .._checks.capabilities import Feature, filters_for
from .._checks.constraints import COVARIANCE, PROBABILITIES
from .._checks.host import numpy_if_known
from .._checks.tracing import concrete
from .._numerics.factor import AbstractFactor, Factor, factor_of
from .._numerics.random import COMPONENT_FOLD, PRIOR_FOLD, Stream
from ..spaces import AbstractSpace
from .times import take

_LARGEST_MATRIX = 2048  # States. The diagonal of more is not spread into a matrix.


class AbstractPrior(eqx.Module):
    """Gaussian filters start from its `mean` (n,) and `cov` (d, d). The others draw from it."""

    mean: eqx.AbstractVar[Float[Array, " n"]]
    cov: eqx.AbstractVar[Float[Array, "d d"]]
    diffuse: eqx.AbstractVar[tuple[int, ...] | None]

    @abc.abstractmethod
    def draw(
        self, space: AbstractSpace, stream: Stream
    ) -> tuple[Float[Array, " n"], Float[Array, ""] | None]:
        """A state (n,), and the log chance of what was decided on the way, if anything."""

    @property
    def variances(self) -> Float[Array, " d"]:
        """The diagonal (d,) of the covariance."""
        return jnp.diag(self.cov)

    @property
    def factor(self) -> Factor:
        """The covariance (d, d) as a triangular factor."""
        return Factor.of(self.cov)

    def check_proper(self, user: str) -> None:
        """Refuse an infinite variance."""
        if self.diffuse is not None:
            raise ValueError(
                f"{user} needs a prior of finite variance. Give one, or run "
                f"{filters_for(Feature.DIFFUSE)}, which take an infinite one."
            )


class Gaussian(AbstractPrior):
    """N(mean, cov), for the state at the first time. It fixes the state's size n.

    Args:
        mean: Of shape (n,), or a number for every component.
        cov: A variance, a diagonal (d,) or a matrix (d, d), which may be singular. d is
            n, or the tangent size of a curved space. `inf` on the diagonal says that
            nothing is known of that component. It is stored as a matrix, but for a
            diagonal of more than 2,048 entries.

    Attributes:
        diffuse: The components of infinite variance, or `None`.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "d d"] = eqx.field(metadata=COVARIANCE)
    diffuse: tuple[int, ...] | None = eqx.field(static=True, repr=False)

    def __init__(self, mean: ArrayLike, cov: ArrayLike):
        mean = as_array(mean, "Gaussian's mean", max_ndim=1)
        cov, infinite = _without_infinities(cov)
        cov = as_covariance(cov, "Gaussian's cov")
        # Either may be a bare number, and then takes its size from the other.
        (n,) = mean.shape or cov.shape[:1] or (1,)
        (d,) = cov.shape[:1] or (n,)
        if d > n:
            raise ValueError(mismatch(mean.shape, cov.shape, n))
        self.diffuse = (
            tuple(np.flatnonzero(np.broadcast_to(infinite, d)).tolist()) or None
        )
        self.mean = mean if mean.ndim else _repeated(mean, n)
        self.cov = _as_stored(cov, d, self.diffuse)

    @property
    def _finite(self) -> Array:
        if self.diffuse is None:
            return self.cov
        return jnp.where(self.cov == jnp.inf, 0, self.cov)

    @property
    def variances(self) -> Float[Array, " d"]:
        """The diagonal (d,), with zero in place of infinity."""
        return jnp.diag(self._finite) if self.cov.ndim == 2 else self._finite

    @property
    def factor(self) -> Factor:
        """The covariance (d, d) as a triangular factor."""
        factor = Factor.of(self._finite)
        if self.diffuse is None:
            return factor
        infinite = jnp.isinf(jnp.diag(self.cov) if self.cov.ndim == 2 else self.cov)
        return Factor(factor.columns, factor.weights, infinite.astype(self.cov.dtype))

    def offset(self, stream: Stream) -> Float[Array, " d"]:
        """A draw (d,) of the state's distance from the mean."""
        self.check_proper("Drawing the state")
        return draw(factor_of(self.cov, len(self.cov)), stream, PRIOR_FOLD)

    def draw(self, space: AbstractSpace, stream: Stream) -> tuple[Array, None]:
        return space.plus(self.mean, self.offset(stream)), None


class Uniform(AbstractPrior):
    """Every point of a box is as likely, for the state (n,) at the first time.

    Args:
        low: The box's lowest corner, (n,), or a number for every component.
        high: Its highest. Where it equals `low`, that component is known.
    """

    low: Float[Array, " n"]
    high: Float[Array, " n"]
    diffuse: ClassVar[None] = None  # type: ignore[assignment]

    def __init__(self, low: ArrayLike, high: ArrayLike):
        low = as_array(low, "Uniform's low", max_ndim=1)
        high = as_array(high, "Uniform's high", max_ndim=1)
        if len({low.shape, high.shape} - {()}) > 1:
            raise ValueError(
                f"Uniform's low has shape {low.shape} and its high {high.shape}. Give "
                "each one entry for every state, or a number."
            )
        (n,) = low.shape or high.shape or (1,)
        self.low = _repeated(low, n)
        self.high = _repeated(high, n)
        known = concrete((self.low, self.high))
        if known is not None and (known[0] > known[1]).any():
            raise ValueError(
                f"Uniform's low must not exceed its high; got {low} and {high}."
            )

    @property
    def mean(self) -> Float[Array, " n"]:  # type: ignore[override]
        """The box's centre, (n,)."""
        return _box_moments(self.low, self.high)[0]

    @property
    def cov(self) -> Float[Array, "n n"]:  # type: ignore[override]
        """(high - low)² / 12 on the diagonal, (n, n)."""
        return _box_moments(self.low, self.high)[1]

    def draw(self, space: AbstractSpace, stream: Stream) -> tuple[Array, None]:
        uniforms = stream.uniform(len(self.low), self.low.dtype, fold=PRIOR_FOLD)
        x = self.low + (self.high - self.low) * (uniforms + 1) / 2
        return space.canonical(x), None


class GaussianMixture(AbstractPrior):
    """Σ wₖ N(mₖ, Pₖ), for the state (n,) at the first time.

    Args:
        weights: The chances w, (K,), summing to one.
        means: (K, n), or (K,) for one state.
        covs: For each part a variance (K,), a diagonal (K, n) or a matrix (K, n, n); or
            one number for all. They may be singular.
    """

    weights: Float[Array, " K"] = eqx.field(metadata=PROBABILITIES)
    means: Float[Array, "K n"]
    covs: Float[Array, "K n n"] = eqx.field(metadata=COVARIANCE)
    diffuse: ClassVar[None] = None  # type: ignore[assignment]

    def __init__(self, weights: ArrayLike, means: ArrayLike, covs: ArrayLike):
        means = as_array(means, "GaussianMixture's means")
        covs = as_array(covs, "GaussianMixture's covs", max_ndim=3)
        count, n = (*means.shape, 1, 1)[:2]
        if covs.shape != (count, n, n)[: covs.ndim]:
            raise ValueError(
                f"GaussianMixture's means have shape {means.shape}, so its covs need "
                f"({count},), ({count}, {n}) or ({count}, {n}, {n}); got {covs.shape}."
            )
        self.weights = as_chances(weights, "GaussianMixture's weights", (count,))
        self.means = reshaped(means, (count, n))
        self.covs = as_covariance(_as_stack(covs, count, n), "GaussianMixture's covs", 3)

    @property
    def mean(self) -> Float[Array, " n"]:  # type: ignore[override]
        """Of the whole mixture, (n,)."""
        return _mixture_moments(self.weights, self.means, self.covs)[0]

    @property
    def cov(self) -> Float[Array, "n n"]:  # type: ignore[override]
        """Of the whole mixture, (n, n)."""
        return _mixture_moments(self.weights, self.means, self.covs)[1]

    def draw(self, space: AbstractSpace, stream: Stream) -> tuple[Array, Array]:
        part = stream.choice(self.weights, COMPONENT_FOLD)
        offset = draw(Factor.of(take(self.covs, part.index)), stream, PRIOR_FOLD)
        return space.plus(take(self.means, part.index), offset), part.log_chance


@numpy_if_known
def _box_moments(xp: ModuleType, low: Array, high: Array) -> tuple[Array, Array]:
    variances = (high - low) ** 2 / 12
    eye = xp.eye(low.shape[-1], dtype=bool)
    return (low + high) / 2, xp.where(eye, variances[..., None], 0)


@numpy_if_known
def _mixture_moments(
    xp: ModuleType, weights: Array, means: Array, covs: Array
) -> tuple[Array, Array]:
    mean = xp.sum(weights[..., None] * means, axis=-2)
    apart = means - mean[..., None, :]
    each = covs + apart[..., None] * apart[..., None, :]
    return mean, xp.sum(weights[..., None, None] * each, axis=-3)


@numpy_if_known
def _as_stack(xp: ModuleType, covs: Array, count: int, n: int) -> Float[Array, "K n n"]:
    if covs.ndim == 3:
        return covs
    diagonals = xp.reshape(covs, (*covs.shape, 1, 1, 1)[:3])
    return xp.where(xp.eye(n, dtype=bool), xp.broadcast_to(diagonals, (count, n, n)), 0)


@numpy_if_known
def _repeated(xp: ModuleType, number: Array, n: int) -> Float[Array, " n"]:
    return xp.broadcast_to(number, (n,))


@numpy_if_known
def _as_stored(
    xp: ModuleType, cov: Array, d: int, diffuse: tuple[int, ...] | None
) -> Array:
    """A matrix (d, d) or a long diagonal (d,), with its infinite variances put back."""
    if diffuse is not None:
        infinite = np.isin(np.arange(d), diffuse)
        cov = xp.where(np.diag(infinite) if cov.ndim == 2 else infinite, np.inf, cov)
    if cov.ndim == 2:
        return cov
    if d > _LARGEST_MATRIX:
        return xp.broadcast_to(cov, (d,))
    return xp.where(xp.eye(d, dtype=bool), xp.broadcast_to(cov, (d, d)), 0.0)


def mismatch(mean: tuple[int, ...], cov: tuple[int, ...], d: int) -> str:
    return (
        f"Gaussian's mean has shape {mean} and its cov {cov}. Give the cov the shape "
        f"({d},) or ({d}, {d}), or a number, or give the model the space= that they fit."
    )


def _without_infinities(cov: ArrayLike) -> tuple[ArrayLike, np.ndarray]:
    """And which variances were infinite."""
    known = concrete(cov)
    if known is None or known.dtype.kind != "f" or not np.isposinf(known).any():
        return cov, np.zeros((), bool)
    if known.ndim != 2 or len(set(known.shape)) > 1:
        return np.where(np.isposinf(known), 0, known)[()], np.isposinf(known)
    infinite = np.isposinf(np.diag(known))
    # Beside an infinite variance a finite covariance means nothing, and inf * 0 is NaN.
    crossed = (infinite[:, None] | infinite[None]) & (
        ~np.isinf(known) | np.diag(infinite)
    )
    return np.where(crossed, 0, known), infinite


def draw(
    noise: AbstractFactor, stream: Stream, fold: Array | int = 0
) -> Float[Array, " d"]:
    """A sample of N(0, noise)."""
    return noise.times(stream.normal(len(noise.weights), noise.weights.dtype, fold))
