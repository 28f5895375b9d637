"""The prior."""

from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array, as_covariance
from .._checks.capabilities import Feature, filters_for
from .._checks.constraints import COVARIANCE
from .._checks.host import numpy_if_known
from .._checks.tracing import concrete
from .._numerics.factor import AbstractFactor, Factor, factor_of
from .._numerics.random import PRIOR_FOLD, Stream

_LARGEST_MATRIX = 2048  # States. The diagonal of more is not spread into a matrix.


class Gaussian(eqx.Module):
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

    def check_proper(self, user: str) -> None:
        """Refuse an infinite variance."""
        if self.diffuse is not None:
            raise ValueError(
                f"{user} needs a prior of finite variance. Give one, or run "
                f"{filters_for(Feature.DIFFUSE)}, which take an infinite one."
            )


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
