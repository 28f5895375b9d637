"""What is scored in one row: an entrant's error, its NEES and its cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks.arguments import check_type, takes
from .._checks.tracing import concrete
from .._driver.contest import Scene
from .._filters.base import AbstractFilter
from .._model.model import Model
from .._model.times import Step
from .._numerics.factor import Factor
from .._numerics.linalg import matmul
from ..spaces import AbstractSpace

Error = Callable[[Array, Array], ArrayLike]
Cost = Callable[[Array, Array, Any], ArrayLike]
_PROBES = 64


class Scored(NamedTuple):
    error: Float[Array, " k"]  # 0 where it is not known.
    known: Bool[Array, " k"] | None  # `None` if it always is.


class Yardstick(NamedTuple):
    """How one entrant's error is measured: by the user's `function`, or else in `space`."""

    space: AbstractSpace
    function: Error | None = None
    has_nees: bool = True

    def _between(self, truth: Array, mean: Array) -> Float[Array, " k"]:
        if self.function is None:
            return self.space.minus(truth, mean)
        error = jnp.atleast_1d(jnp.asarray(self.function(truth, mean), mean.dtype))
        if error.ndim != 1:
            raise ValueError(
                f"error(truth, mean) must return a vector; got shape {error.shape}. Ravel it."
            )
        return error

    def _filled(self, truth: Array, model: Model) -> Array:
        """A number in each gap, as NaN would spoil the gradient of what is known."""
        stand_in = model.prior.mean if self.function is None else jnp.euler_gamma
        return jnp.where(jnp.isnan(truth), stand_in, truth)

    def score(self, model: Model, scene: Scene, has_gaps: bool) -> Scored:
        """`model` is the filter's. A recording may lack the truth, and a simulation never."""
        truth = scene.truth
        mean = scene.state.mean
        if not has_gaps:
            error = self._between(truth, mean)
            return Scored(
                error if scene.odds is None else error * jnp.sqrt(scene.odds), None
            )
        # The estimate has no say in what is known, so a failure is never taken for a gap.
        unknown = (
            jnp.isnan(self._between(truth, model.prior.mean)) & jnp.isnan(truth).any()
        )
        unknown |= jnp.isnan(truth).all()
        error = jnp.where(unknown, 0, self._between(self._filled(truth, model), mean))
        return Scored(jnp.where(jnp.isfinite(mean).all(), error, jnp.nan), ~unknown)

    def nees(self, filter: AbstractFilter, scene: Scene, error: Array) -> Array | None:
        """eᵀ (J P Jᵀ)⁻¹ e, where J is the slope of the error e in the estimate."""
        if self.function is None:
            return filter.normalised_error(scene.state, error)
        if scene.state.cov is None or not self.has_nees:
            return None
        truth = self._filled(scene.truth, filter.model)
        cov = scene.state.cov_matrix
        slope = self._slope(filter.model.space, truth, scene.state.mean)
        assert cov is not None
        weighted = slope * cov[None] if cov.ndim == 1 else matmul(slope, cov)
        return Factor.of(matmul(weighted, slope.T)).mahalanobis(error)

    def _slope(self, space: AbstractSpace, truth: Array, mean: Array) -> Array:
        zero = jnp.zeros(space.dimension(mean), mean.dtype)
        return jax.jacfwd(lambda v: self._between(truth, space.plus(mean, v)))(zero)

    def size(self, truth_size: int, model: Model, name: str) -> int:
        """k. It refuses an error that does not fit these states."""
        if self.function is None and truth_size != model.size:
            raise ValueError(
                f"The truth has {truth_size} states, but {name} was designed for "
                f"{model.size} states. Give both the same sizes, or say what to compare "
                "with error=lambda truth, mean: ..."
            )
        truth = jax.ShapeDtypeStruct((truth_size,), model.prior.mean.dtype)
        try:
            return len(jax.eval_shape(self._between, truth, model.prior.mean))
        except (TypeError, IndexError, ValueError) as error:
            raise ValueError(
                f"error(truth, mean) failed for {name}, with a truth of shape "
                f"({truth_size},) and a mean of shape ({model.size},): {error}"
            ) from error

    def judged(self, truth_size: int, model: Model) -> "Yardstick":
        """With no NEES unless the error's components are signed and independent.

        A distance, or an error with more components than the filter has states, is not
        normal with the covariance that its slope gives. Random points show that.
        """
        if self.function is None:
            return self
        draws = np.random.default_rng(0)
        dtype = model.prior.mean.dtype
        scales = np.geomspace(0.1, 1e4, _PROBES)[:, None]
        points = [
            (scales * draws.normal(size=(_PROBES, n))).astype(dtype)
            for n in (truth_size, model.size)
        ]

        def probe(truth: Array, mean: Array) -> tuple[Array, Array]:
            return self._between(truth, mean), self._slope(self.space, truth, mean)

        with jax.ensure_compile_time_eval():
            errors, slopes = map(concrete, jax.vmap(probe)(*map(jnp.asarray, points)))
        if errors is None or slopes is None:
            return self._replace(has_nees=False)
        ranks = np.linalg.matrix_rank(np.nan_to_num(slopes, posinf=0, neginf=0))
        is_signed = ((errors > 0).any(axis=0) & (errors < 0).any(axis=0)).all()
        return self._replace(has_nees=bool(is_signed and ranks.max() == errors.shape[1]))


def check_function(function: object, name: str, arguments: str) -> None:
    """Refuse all but `None` and a function of these arguments."""
    if function is not None:
        check_type(function, Callable, name, f"a function of ({arguments})")
        if not takes(function, arguments.count(",") + 1):  # type: ignore[arg-type]
            raise TypeError(f"{name} must be a function of ({arguments}).")


def cost_of(cost: Cost, step: Step, scene: Scene) -> Float[Array, ""]:
    value = as_number(cost(step.t, scene.truth, scene.u), "cost(t, x, u)", step.t.dtype)
    return value if scene.odds is None else value * scene.odds


def as_number(value: Any, form: str, dtype: Any) -> Float[Array, ""]:
    if jnp.size(value) != 1:
        raise ValueError(
            f"{form} must return a number; got shape {jnp.shape(value)}. Sum it over the state."
        )
    return jnp.asarray(value, dtype).reshape(())
