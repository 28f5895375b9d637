"""Rules for expectations under a standard normal: E f(ξ) ≈ Σ wᵢ f(ξᵢ).

`UnscentedKalman` and the two-step filter's laws share them.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ._checks.arguments import as_count
from ._checks.memory import check_fits

__all__ = ["AbstractRule", "Cubature", "GaussHermite", "Nodes", "Unscented"]


class Nodes(NamedTuple):
    """`points` (p, n), with `weights` (p,) for means and `cov_weights` (p,)."""

    points: Float[np.ndarray, "p n"]
    weights: Float[np.ndarray, " p"]
    cov_weights: Float[np.ndarray, " p"]


class AbstractRule(eqx.Module):
    """A quadrature rule. Its nodes must have mean zero and covariance I."""

    @abc.abstractmethod
    def nodes(self, n: int) -> Nodes:
        """The points (p, n) and weights (p,) in n dimensions."""


class Unscented(AbstractRule):
    """The scaled unscented transform: points (2n + 1, n), at 0 and ±α sqrt(n + κ).

    The defaults keep every weight positive, so covariances cannot turn indefinite.
    """

    alpha: float = eqx.field(static=True, default=1.0)
    beta: float = eqx.field(static=True, default=0.0)
    kappa: float = eqx.field(static=True, default=1.0)

    def nodes(self, n: int) -> Nodes:
        spread = self.alpha**2 * (n + self.kappa)
        if spread <= 0:
            raise ValueError(
                f"Unscented needs alpha² (n + kappa) > 0; got {spread} for n = {n}. "
                "Use a non-zero alpha and kappa > -n."
            )
        points = np.sqrt(spread) * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
        weights = np.append(1 - n / spread, np.full(2 * n, 0.5 / spread))
        centre = weights[0] + 1 - self.alpha**2 + self.beta
        return Nodes(points, weights, np.append(centre, weights[1:]))


class Cubature(AbstractRule):
    """The third-degree spherical rule: points (2n, n) at ±sqrt(n), of equal weight."""

    def nodes(self, n: int) -> Nodes:
        weights = np.full(2 * n, 0.5 / n)
        return Nodes(np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]), weights, weights)


class GaussHermite(AbstractRule):
    """The tensor-product rule: points (orderⁿ, n), exact to degree 2 order - 1."""

    order: int = eqx.field(static=True, default=5)

    def __check_init__(self) -> None:
        as_count(self.order, "GaussHermite's order", 2)

    def nodes(self, n: int) -> Nodes:
        count = float(self.order) ** min(n, 100)
        check_fits(
            64 * n * count,  # The points, their images and their copies.
            f"A Gauss-Hermite rule of {self.order}^{n} = {count:.3g} points",
            "Use Cubature(), which has 2n points, or name the coordinates that enter "
            "nonlinearly with laws.Local(coordinates=).",
        )
        line, mass = np.polynomial.hermite_e.hermegauss(self.order)
        index = np.indices((self.order,) * n).reshape(n, -1).T
        weights = (mass / mass.sum())[index].prod(axis=1)
        return Nodes(line[index], weights, weights)
