"""How the state moves."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._checks.arguments import as_count, as_covariance, as_positive
from .._checks.constraints import COVARIANCE, SCALE
from .._numerics.factor import Factor
from .._numerics.linalg import as_matrix
from .maps import Function, Map, as_map, value_at


class SDE(eqx.Module):
    """The Itô equation dx = f(t, x, u) dt + G(t, x, u) dW, for a state (n,).

    A linear drift with constant diffusion is discretised exactly. Any other takes one
    Euler step per row under a `Continuous` sensor, and as many sub-steps as accuracy
    needs under a `Sampled` one. `substeps` or `tolerance` overrides that choice.

    Args:
        drift: f, returning (n,); or a number, a diagonal (n,) or a matrix (n, n).
        diffusion: G: a number, a diagonal (n,), a matrix (n, w), or a function that
            returns one of those. The noise adds the covariance G Gᵀ per unit of time.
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
        self.drift = as_map(drift, "drift")
        self.diffusion = as_map(diffusion, "diffusion")
        self.substeps = None if substeps is None else as_count(substeps, "substeps")
        self.tolerance = None if tolerance is None else float(tolerance)

    @property
    def _maps(self) -> dict[str, Map]:
        return {"drift": self.drift, "diffusion": self.diffusion}

    @property
    def _function(self) -> Map:
        return self.drift

    def _noise(self, t: Array, x: Array, u: Array | None) -> Factor:
        """G Gᵀ."""
        columns = as_matrix(value_at(self.diffusion, t, x, u), len(x))
        return Factor(columns, jnp.ones(columns.shape[1], x.dtype))


class Discrete(eqx.Module):
    """x ← f(t, x, u) + N(0, Q), once between each two distinct times, for a state (n,).

    The functions see the time and the input of the row they leave.

    Args:
        transition: f, returning (n,); or a number, a diagonal (n,) or a matrix (n, n).
        cov: Q, which may be singular: a number, a diagonal (n,), a matrix (n, n), or a
            function of (t, x, u) that returns one of those.
    """

    transition: Map
    cov: Map = eqx.field(metadata=COVARIANCE)

    def __init__(self, transition: ArrayLike | Function, cov: ArrayLike | Function):
        self.transition = as_map(transition, "transition")
        self.cov = as_map(cov, "Discrete's cov", as_covariance)

    @property
    def _maps(self) -> dict[str, Map]:
        return {"transition": self.transition, "cov": self.cov}

    @property
    def _function(self) -> Map:
        return self.transition

    def _noise(self, t: Array, x: Array, u: Array | None) -> Factor:
        """Q."""
        return Factor.of(value_at(self.cov, t, x, u), len(x))
