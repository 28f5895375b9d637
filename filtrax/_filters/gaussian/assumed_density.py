"""The assumed-density filter: after each reading, the Gaussian with the exact moments."""

import equinox as eqx

from ..._checks.arguments import as_count, check_type
from ..._model.model import Model
from ...laws import AbstractLaw, Local
from ...quadrature import Unscented
from .base import AbstractGaussianFilter
from .gate import as_gate
from .updates.matching import MomentMatching


class AssumedDensity(AbstractGaussianFilter):
    """A Gaussian filter for outliers, counts and any other sensor, on a state (n,).

    For each reading in turn, with predicted value N(ŷ, s), it takes the exact mean
    ŷ + s g and variance s - s² c of that value given the reading (Masreliez, 1975):

        m ← m + P Hᵀ g,    P ← P - c P Hᵀ H P.

    c is negative for a reading that may or may not be an outlier, so P can grow. With
    Normal noise this is the Kalman update. For a `Likelihood`, or a `scale` that depends
    on the state, it matches moments over the directions that each reading depends on.

    A row's readings are matched together where that is cheap. Otherwise the most credible
    goes first, so the order of the columns never matters. It warns if its quadrature
    cannot resolve a likelihood.

    | The row | How its moments are found |
    |---|---|
    | Mixture noise of K components, with m = 1 or Kᵐ d² ≤ 2048 (128 for m = 2) | exactly |
    | Other noise or a `Likelihood`, in one direction of the state | by quadrature |
    | A `Likelihood` of several directions | by a Gauss-Hermite rule on its peak |
    | Readings of one state: a `Likelihood`, or up to 16 linear ones | as one likelihood |
    | Any other row of several readings | one at a time |

    Args:
        model: Any model.
        law: Makes the model's functions linear. By default `laws.Local()`, with the
            unscented rule above two states. `laws.Jacobian()` is cheaper.
        directions: The most directions of the state that one reading's likelihood may
            depend on. It warns if there are more.
        gate: A chance such as 0.999, to leave out far readings as `Kalman` does.
    """

    law: AbstractLaw
    directions: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        law: AbstractLaw | None = None,
        *,
        directions: int = 3,
        gate: float | None = None,
    ):
        self.model = model
        self.gate = as_gate(gate)
        self.directions = as_count(directions, "directions")
        check_type(model, Model, "model", "an fx.Model")
        self.law = (
            Local(Unscented() if model.dimension > 2 else None) if law is None else law
        )

    @property
    def updater(self) -> MomentMatching:  # type: ignore[override]
        return MomentMatching(self.directions)
