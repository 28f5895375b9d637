"""The decomposed law, whose fits are taken under a simpler filter's Gaussian."""

from collections.abc import Callable, Sequence

import equinox as eqx
from jaxtyping import Array

from .._checks.arguments import as_indices
from .._model.model import Model
from .._numerics.angles import wrap
from .._numerics.factor import AbstractFactor
from .._numerics.linalg import matmul, matvec
from ._base import AbstractLaw, AbstractWrapper, Belief, Fit, Target
from ._local import Local


class Decomposed(AbstractWrapper):
    """Halawani's chapter 3: a Kalman filter on the linear part of the system runs first.

    Each fit, of value (k,) and slope (k, n), is taken under that filter's Gaussian.
    The second filter then uses all the readings.

    Args:
        readings: The components of the reading that are linear in the state.
        linear: The first filter's model, if the signal is not linear. It has the
            same readings as the real one.
        law: Takes the fits. Pass `Local(residual=False)` for the thesis's form.
    """

    readings: tuple[int, ...] = eqx.field(static=True)
    linear: Model | None

    def __init__(
        self,
        readings: int | Sequence[int],
        *,
        linear: Model | None = None,
        law: AbstractLaw | None = None,
    ):
        self.readings = as_indices(readings, "readings")
        self.linear = linear
        self.law = Local() if law is None else law

    def fit(self, target: Target, belief: Belief) -> Fit:
        return self.law.fit(target, belief)

    def guide_model(self, model: Model) -> tuple[Model, tuple[int, ...]]:
        return model if self.linear is None else self.linear, self.readings


class Guided(AbstractWrapper):
    """Fits under `guide`, restated around the belief that the filter holds."""

    guide: Belief
    angles: tuple[int, ...] = eqx.field(static=True)

    def fit(self, target: Target, belief: Belief) -> Fit:
        target = eqx.tree_at(lambda target: target.around, target, self.guide.mean)
        fit = self.law.fit(target, self.guide)
        offset = wrap(belief.mean - self.guide.mean, self.angles)
        spread = matmul(fit.slope, belief.factor.columns)
        return Fit(fit.value + matvec(fit.slope, offset), fit.slope, spread, fit.residual)

    def average_noise(
        self, noise: Callable[[Array], AbstractFactor], belief: Belief
    ) -> AbstractFactor:
        return self.law.average_noise(noise, self.guide)
