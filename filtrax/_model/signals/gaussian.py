"""How the state moves."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._checks.arguments import as_count, as_covariance, as_positive
from ..._checks.constraints import COVARIANCE, SCALE
from ..._numerics.factor import AbstractFactor, Diagonal, Factor, factor_of
from ..maps import Function, Map, as_map, at_row, value_at
from ..shapes import output_size, shape_of
from ..times import Step


class AbstractSignal(eqx.Module):
    """A function that moves the state, and Gaussian noise."""

    @property
    @abc.abstractmethod
    def parts(self) -> dict[str, Map]:
        """The function and the noise, by their names."""

    @abc.abstractmethod
    def noise_factor(
        self, t: Array, x: Array, u: Array | None, d: int | None = None
    ) -> AbstractFactor:
        """The noise's covariance (d, d): per unit of time, or per step. By default d = n."""

    @abc.abstractmethod
    def check(self, x: Array, u: Array | None, d: int) -> None:
        """Refuse shapes that do not fit a state like x, of tangent size d."""

    @property
    def function(self) -> Map:
        """The drift or the transition."""
        return next(iter(self.parts.values()))

    def at(self, step: Step) -> Self:
        """With the matrices for this step, where they are stacked over time."""
        return at_row(self, tuple(self.parts), jnp.maximum(step.index - 1, 0))

    def _check_shapes(
        self, x: Array, u: Array | None, sizes: set[int], d: int, width: int | str
    ) -> None:
        (name, function), (noise_name, noise) = self.parts.items()
        size = output_size(function, name, x, u)
        if size not in sizes:
            raise ValueError(
                f"The {name} gives {size} components, but the prior gives the state "
                f"{len(x)}. Make it return shape ({len(x)},), or change the prior's mean."
            )
        shape = shape_of(noise, noise_name, x, u)
        if len(shape) > 2 or set(shape if width == d else shape[:1]) - {d}:
            raise ValueError(
                f"The {noise_name} has shape {shape}, but the prior gives the state {d} "
                f"components. Make it a number, a diagonal ({d},) or a matrix ({d}, {width})."
            )


class SDE(AbstractSignal):
    """The Itô equation dx = f(t, x, u) dt + G(t, x, u) dW, for a state (n,).

    A linear drift with constant diffusion is discretised exactly. Any other takes one
    Euler step per row under a `Continuous` sensor, and otherwise, or over a long gap, as
    many sub-steps as accuracy needs. `substeps` or `tolerance` overrides that choice.

    Args:
        drift: f, returning (n,); or a number, a diagonal (n,), a matrix (n, n) or a
            stack (T, n, n). On a curved space it may return the velocity (d,) instead.
        diffusion: G: a number, a diagonal (d,), a matrix (d, w), a stack (T, d, w), or a
            function. The noise adds the covariance G Gᵀ per unit of time.
        substeps: Cross each gap in this many equal Runge-Kutta steps.
        tolerance: Cross each gap adaptively, with at most this error per sub-step,
            in standard deviations. It defaults to 1e-6, or 1e-5 in float32.
    """

    drift: Map
    diffusion: Map = eqx.field(metadata=SCALE)
    substeps: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)

    def __init__(
        self,
        drift: ArrayLike | Function,
        diffusion: ArrayLike | Function,
        *,
        substeps: int | None = None,
        tolerance: float | None = None,
    ):
        if substeps is not None and tolerance is not None:
            raise ValueError("SDE takes either substeps or tolerance. Drop one.")
        if tolerance is not None:
            as_positive(tolerance, "tolerance", max_ndim=0)
        self.drift = as_map(drift, "drift", max_ndim=3)
        self.diffusion = as_map(diffusion, "diffusion", max_ndim=3)
        self.substeps = None if substeps is None else as_count(substeps, "substeps")
        self.tolerance = None if tolerance is None else float(tolerance)

    @property
    def parts(self) -> dict[str, Map]:
        return {"drift": self.drift, "diffusion": self.diffusion}

    def noise_factor(
        self, t: Array, x: Array, u: Array | None, d: int | None = None
    ) -> AbstractFactor:
        root = value_at(self.diffusion, t, x, u)
        d = d or len(x)
        if root.ndim == 2:
            return Factor(root, jnp.ones(root.shape[1], x.dtype))
        return Diagonal(jnp.broadcast_to(root, (d,)), jnp.ones(d, x.dtype))

    def check(self, x: Array, u: Array | None, d: int) -> None:
        self._check_shapes(x, u, {len(x), d}, d, "w")


class Discrete(AbstractSignal):
    """x ← f(t, x, u) ⊞ N(0, Q), once between each two distinct times, for a state (n,).

    The functions see the time and the input of the row they leave, and so does a stack.

    Args:
        transition: f, returning (n,); or a number, a diagonal (n,), a matrix (n, n) or a
            stack (T, n, n).
        cov: Q, which may be singular: a number, a diagonal (d,), a matrix (d, d), a
            stack (T, d, d), or a function of (t, x, u).
    """

    transition: Map
    cov: Map = eqx.field(metadata=COVARIANCE)

    def __init__(self, transition: ArrayLike | Function, cov: ArrayLike | Function):
        self.transition = as_map(transition, "transition", max_ndim=3)
        self.cov = as_map(cov, "Discrete's cov", as_covariance, max_ndim=3)

    @property
    def parts(self) -> dict[str, Map]:
        return {"transition": self.transition, "cov": self.cov}

    def noise_factor(
        self, t: Array, x: Array, u: Array | None, d: int | None = None
    ) -> AbstractFactor:
        return factor_of(value_at(self.cov, t, x, u), d or len(x))

    def check(self, x: Array, u: Array | None, d: int) -> None:
        self._check_shapes(x, u, {len(x)}, d, d)
