"""How an estimate is compared with the truth: in a space, or by the user's `error=`."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks.tracing import concrete
from .._filters.base import AbstractFilter, State
from .._model.model import Model
from .._numerics.factor import Factor
from .._numerics.linalg import matmul
from ..spaces import AbstractSpace

ErrorFunction = Callable[[Array, Array], ArrayLike]
_PROBES = 64


class Difference(eqx.Module):
    """Attributes:
    function: The user's. Without one, the error is the space's ⊟.
    recorded: Of recorded runs, which entries of the truth any of them ever knows.
    has_nees: Whether the function's error has a covariance that can be worked out.
    """

    space: AbstractSpace
    function: ErrorFunction | None = None
    recorded: Bool[Array, " n"] | None = None
    has_nees: bool = eqx.field(static=True, default=True)

    def __call__(self, truth: Array, mean: Array) -> Float[Array, " k"]:
        if self.function is None:
            check_sizes(len(truth), len(mean), "the filter")
            return self.space.minus(truth, mean)
        error = jnp.atleast_1d(jnp.asarray(self.function(truth, mean), mean.dtype))
        if error.ndim != 1:
            raise ValueError(
                f"error(truth, mean) must return a vector; got shape {error.shape}. Ravel it."
            )
        return error

    def stand_in(self, truth: Array, model: Model) -> Float[Array, " n"]:
        """A truth for which the error is finite, to fill a gap with."""
        if self.function is None and len(truth) == model.size:
            return model.prior.mean
        return jnp.full_like(truth, jnp.euler_gamma)  # No function has a kink just here.

    def nees(self, filter: AbstractFilter, state: State, truth: Array) -> Array | None:
        """eᵀ (J P Jᵀ)⁻¹ e, where J is the slope of the error e in the estimate."""
        if self.function is None:
            return filter.normalised_error(state, self(truth, state.mean))
        cov = state.cov_matrix
        if cov is None or not self.has_nees:
            return None
        slope = self._slope(filter.model.space, truth, state.mean)
        weighted = slope * cov[None] if cov.ndim == 1 else matmul(slope, cov)
        return Factor.of(matmul(weighted, slope.T)).mahalanobis(self(truth, state.mean))

    def _slope(self, space: AbstractSpace, truth: Array, mean: Array) -> Array:
        zero = jnp.zeros(space.dimension(mean), mean.dtype)
        return jax.jacfwd(lambda v: self(truth, space.plus(mean, v)))(zero)

    def check_function(self, truth_size: int, model: Model, name: str) -> None:
        """Refuse one that does not fit these states."""
        truth = jax.ShapeDtypeStruct((truth_size,), model.prior.mean.dtype)
        try:
            jax.eval_shape(lambda *xs: self(*xs), truth, model.prior.mean)
        except (TypeError, IndexError, ValueError) as error:
            raise ValueError(
                f"error(truth, mean) failed for {name}, with a truth of shape "
                f"({truth_size},) and a mean of shape ({model.size},): {error}"
            ) from error

    def checked_for_nees(self, truth_size: int, model: Model) -> "Difference":
        """With no NEES unless the error's components are signed and independent.

        A distance, or an error with more components than the filter has states, is not
        normal with the covariance that its slope gives. Random points show that.
        """
        draws = np.random.default_rng(0)
        scales = np.geomspace(0.1, 1e4, _PROBES)[:, None]
        points = [
            (scales * draws.normal(size=(_PROBES, n))).astype(model.prior.mean.dtype)
            for n in (truth_size, model.size)
        ]

        def probe(truth: Array, mean: Array) -> tuple[Array, Array]:
            return self(truth, mean), self._slope(self.space, truth, mean)

        with jax.ensure_compile_time_eval():
            errors, slopes = map(concrete, jax.vmap(probe)(*map(jnp.asarray, points)))
        if errors is None or slopes is None:
            return dataclasses.replace(self, has_nees=False)
        ranks = np.linalg.matrix_rank(np.nan_to_num(slopes, posinf=0, neginf=0))
        is_signed = ((errors > 0).any(axis=0) & (errors < 0).any(axis=0)).all()
        has_nees = bool(is_signed and ranks.max() == errors.shape[1])
        return dataclasses.replace(self, has_nees=has_nees)


def check_sizes(truth_size: int, size: int, name: str) -> None:
    if truth_size != size:
        raise ValueError(
            f"The truth has {truth_size} states, but {name} was designed for {size} "
            "states. Give both the same sizes, or say what to compare with "
            "error=lambda truth, mean: ..."
        )
