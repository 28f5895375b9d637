"""What a law is given, and what it returns."""

import abc
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import check_type
from .._model.maps import Map, apply
from .._model.model import Model
from .._numerics.angles import wrap
from .._numerics.factor import AbstractFactor, Factor
from .._numerics.linalg import matmul, solve_unit_lower


class Fit(eqx.Module):
    """F(x) ≈ value + slope (x - m) + an error of covariance `residual`.

    Make one with `Belief.fit`.

    Attributes:
        value: Of shape (k,).
        slope: Of shape (k, n).
        spread: The slope times the columns of the belief's factor, (k, n). Filters use
            this form, which a quadrature gives without inverting anything.
        residual: The factor of the error's covariance, or `None` to ignore it.
        cancellation: How many times the fit magnifies the function's rounding.
    """

    value: Float[Array, " k"]
    slope: Float[Array, "k n"]
    spread: Float[Array, "k n"]
    residual: Factor | None = None
    cancellation: float = eqx.field(static=True, default=1.0)

    def moments(self, belief: "Belief") -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """The mean (k,) and covariance (k, k) of F(x) under the belief."""
        cov = belief.factor.with_columns(self.spread).matrix
        return self.value, cov if self.residual is None else cov + self.residual.matrix


class Belief(eqx.Module):
    """A filter's Gaussian N(m, Γ): `mean` (n,), and the triangular `factor` of Γ."""

    mean: Float[Array, " n"]
    factor: Factor

    @property
    def cov(self) -> Float[Array, "n n"]:
        """Γ, of shape (n, n)."""
        return self.factor.matrix

    def fit(
        self, value: ArrayLike, slope: ArrayLike, residual: ArrayLike | None = None
    ) -> Fit:
        """The `Fit` with this value (k,), slope (k, n) and residual covariance (k, k)."""
        dtype = self.mean.dtype
        value = jnp.atleast_1d(jnp.asarray(value, dtype))
        slope = jnp.asarray(slope, dtype).reshape(len(value), len(self.mean))
        error = None
        if residual is not None:
            error = Factor.of(jnp.asarray(residual, dtype), len(value))
        return Fit(value, slope, matmul(slope, self.factor.columns), error)

    def slope_of(self, spread: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """The slope (k, n) that has this `Fit.spread`."""
        return solve_unit_lower(self.factor.columns, spread.T, transpose=True).T


class Target(eqx.Module):
    """The function to fit. Call it on a state (n,) for its value (k,).

    Attributes:
        t: The time, ().
        u: The input, or `None`.
        part: "signal" for a drift or a transition, else "sensor".
        around: The state (n,) around whose value angles are unwrapped.
        state_angles: The components of the state that come full circle.
        matrix: The slope (k, n), if the function was given as a matrix.
    """

    _function: Map
    t: Float[Array, ""]
    u: Array | None
    part: Literal["signal", "sensor"] = eqx.field(static=True)
    around: Float[Array, " n"]
    _angles: tuple[int, ...] = eqx.field(static=True)  # Of the value.
    state_angles: tuple[int, ...] = eqx.field(static=True, default=())
    matrix: Float[Array, "k n"] | None = None

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " k"]:
        value = apply(self._function, self.t, x, self.u)
        if not self._angles:
            return value
        # Unwrapped around its value at the mean, an angle can be averaged.
        centre = apply(self._function, self.t, self.around, self.u)
        return centre + wrap(value - centre, self._angles)


class AbstractLaw(eqx.Module):
    """A law. Subclasses give `fit`, and may hold trainable arrays of any shape."""

    @property
    def works_in_charts(self) -> bool:
        """On a curved space a law sees changes from the mean, and a mean of zero."""
        return True

    @abc.abstractmethod
    def fit(self, target: Target, belief: Belief) -> Fit:
        """A linear stand-in for `target`, from (n,) to (k,), under the belief."""

    def average_noise(
        self, noise: Callable[[Array], AbstractFactor], belief: Belief
    ) -> AbstractFactor:
        """The noise to use, when it depends on the state."""
        return noise(belief.mean)

    def guide_model(self, model: Model) -> tuple[Model, tuple[int, ...]] | None:
        """A linear model and readings, if fits are taken under their Kalman filter."""
        return None

    def corrected(self, fit: Fit, belief: Belief, shift: Array, tilt: Array) -> Fit:
        """The fit with `shift` added to its value and `tilt` to its slope."""
        spread = fit.spread + matmul(tilt, belief.factor.columns)
        return Fit(fit.value + shift, fit.slope + tilt, spread, fit.residual)


class AbstractWrapper(AbstractLaw):
    """A law that builds on another, `law`, and leaves the rest to it."""

    law: AbstractLaw

    def __check_init__(self) -> None:
        check_type(self.law, AbstractLaw, "law", "a law such as laws.Local()")

    @property
    def works_in_charts(self) -> bool:
        return False

    def average_noise(
        self, noise: Callable[[Array], AbstractFactor], belief: Belief
    ) -> AbstractFactor:
        return self.law.average_noise(noise, belief)

    def guide_model(self, model: Model) -> tuple[Model, tuple[int, ...]] | None:
        return self.law.guide_model(model)
