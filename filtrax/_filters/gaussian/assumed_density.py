"""The assumed-density filter: after each reading, the Gaussian with the exact moments."""

import equinox as eqx
from jaxtyping import Array

from ..._checks.arguments import as_count, check_type
from ..._model.model import Model
from ..._model.sensors.additive import AbstractAdditive
from ..._model.times import Step
from ..._numerics.factor import Factor
from ...laws import AbstractLaw, Local
from ...noise import Normal
from ...quadrature import Unscented
from ..base import State, belief_of
from ..fitting import fit_sensor
from .base import AbstractCovarianceFilter
from .updates.kalman import Correction, take_reading
from .updates.likelihood import match_likelihood
from .updates.moments import match_noise


class AssumedDensity(AbstractCovarianceFilter):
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

    Args:
        model: Any model.
        law: Makes the model's functions linear. By default `laws.Local()`, with the
            unscented rule above two states. `laws.Jacobian()` is cheaper.
        directions: The most directions of the state that one reading's likelihood may
            depend on. It warns if there are more.
    """

    law: AbstractLaw
    directions: int = eqx.field(static=True)

    def __init__(
        self, model: Model, law: AbstractLaw | None = None, *, directions: int = 3
    ):
        self.model = model
        self.directions = as_count(directions, "directions")
        check_type(model, Model, "model", "an fx.Model")
        self.law = (
            Local(Unscented() if model.dimension > 2 else None) if law is None else law
        )

    def __check_init__(self) -> None:
        check_type(self.law, AbstractLaw, "law", "a law such as fx.laws.Local()")
        self.model.prior.check_proper("AssumedDensity")
        if self.law.guide_model(self.model) is not None:
            raise ValueError("AssumedDensity cannot use laws.Decomposed. Use TwoStep.")

    def law_at(self, state: State) -> AbstractLaw:
        return self.law

    def correct(self, state: State, frame: Factor, y: Array, step: Step) -> Correction:
        model = self.model
        sensor = self.model.sensor
        belief = belief_of(state)
        if not isinstance(sensor, AbstractAdditive) or sensor.scale_takes_state:
            return match_likelihood(model, belief, frame, y, step, self.directions)
        fit = fit_sensor(model, self.law, belief, step)
        if isinstance(sensor.noise, Normal):
            return take_reading(
                model, belief, frame, fit, sensor.noise_factor(belief.mean, step), y, step
            )
        return match_noise(model, belief, frame, fit, y, step)
