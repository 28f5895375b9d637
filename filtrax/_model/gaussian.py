"""The prior."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array, as_covariance
from .._checks.constraints import COVARIANCE
from .._numerics.factor import Factor
from .._numerics.linalg import as_matrix, matvec, safe_sqrt
from .._numerics.random import Stream

_PRIOR_FOLD = 2**30  # Apart from the rows that sub-steps use.


class Gaussian(eqx.Module):
    """N(mean, cov), for the state at the first time. It fixes the state's size n.

    Args:
        mean: Of shape (n,), or a number for every component.
        cov: A variance, a diagonal (n,) or a matrix (n, n), which may be singular.
            It is stored as a matrix.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"] = eqx.field(metadata=COVARIANCE)

    def __init__(self, mean: ArrayLike, cov: ArrayLike):
        mean = as_array(mean, "Gaussian's mean", max_ndim=1)
        cov = as_covariance(cov, "Gaussian's cov")
        sizes = {*mean.shape, *cov.shape} or {1}
        if len(sizes) > 1:
            raise ValueError(
                f"Gaussian's mean has shape {mean.shape} and its cov {cov.shape}. Give "
                "them shapes (n,) and (n, n), or a number for either."
            )
        (n,) = sizes
        self.mean = jnp.broadcast_to(mean, (n,))
        self.cov = as_matrix(cov, n)

    def _draw(self, stream: Stream) -> Float[Array, " n"]:
        return self.mean + draw(Factor.of(self.cov), stream, _PRIOR_FOLD)


def draw(noise: Factor, stream: Stream, fold: Array | int = 0) -> Float[Array, " n"]:
    """A sample of N(0, noise)."""
    normals = stream.normal(len(noise.weights), noise.weights.dtype, fold)
    return matvec(noise.columns * safe_sqrt(noise.weights)[None], normals)
