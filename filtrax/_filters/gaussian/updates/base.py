"""What an update is given, and what it returns.

The smoother never inverts a covariance. It writes the predicted state as x = m ⊞ L z, and
needs each correction as a change of z. A plain run needs it as a change of x. So an update
works in a `frame` that it is handed: the factor of x, or that of z. The library's updates
do so directly, and `Prediction.corrected` does it for one that is written with matrices.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...._model.model import Model
from ...._model.sensors.additive import AbstractAdditive
from ...._model.times import Step
from ...._numerics.factor import AbstractFactor, Factor
from ...._numerics.linalg import matvec, solve_unit_lower
from ....laws import AbstractLaw, Belief, Fit
from ...base import Notes
from ...fitting import Linearising, fit_sensor


class Change(NamedTuple):
    """What a row's readings do to a Gaussian. Make one with `Prediction.corrected`."""

    shift: Float[Array, " d"]
    factor: Factor
    notes: Notes


class LinearReading(NamedTuple):
    """innovation = slope (x ⊟ mean) + an error of covariance `noise`.

    A reading that is missing has an innovation and a slope of zero, and a variance of one.
    """

    innovation: Float[Array, " m"]
    slope: Float[Array, "m d"]
    noise: Float[Array, "m m"]


class Prediction(eqx.Module):
    """A Gaussian filter's belief just before a row's readings.

    Attributes:
        model: The filter's model. In clutter, its sensor reads the target alone.
        step: The row. `step.seen` says which readings are there.
        constants: What the update's `prepare` returned.
    """

    model: Model
    step: Step
    constants: PyTree
    law: AbstractLaw
    belief: Belief
    frame: Factor
    # Whether the frame is that of z.
    is_for_smoother: bool = eqx.field(static=True, default=False)
    fit: Fit | None = None  # Of the sensor's function, if it has one.

    @property
    def mean(self) -> Float[Array, " n"]:
        """The predicted state, (n,)."""
        return self.belief.mean

    @property
    def cov(self) -> Float[Array, "d d"]:
        """Its covariance, (d, d)."""
        return self.belief.cov

    def linearise(self, y: Float[Array, " m"]) -> LinearReading:
        """The readings y (m,) as the law sees them. The noise includes the law's error."""
        sensor = self.model.additive("Prediction.linearise")
        assert self.fit is not None
        seen = self.step.seen
        noise = self.averaged(lambda x: sensor.noise_factor(x, self.step))
        noise = noise.plus(self.fit.residual).matrix
        expected = self.fit.value + sensor.bias(self.mean, self.step)
        return LinearReading(
            sensor.residual(y, expected, self.step),
            jnp.where(seen[:, None], self.fit.slope, 0),
            jnp.where(seen[:, None] & seen[None], noise, jnp.eye(len(y), dtype=y.dtype)),
        )

    def corrected(
        self,
        shift: Float[Array, " d"],
        cov: Float[Array, "d d"],
        notes: Notes | None = None,
    ) -> Change:
        """The change that moves the mean by `shift` (d,), and leaves `cov` (d, d).

        Unless `notes` has a likelihood, the filter reports the Kalman update's.
        """
        d = self.model.dimension
        if jnp.shape(shift) != (d,) or jnp.shape(cov) != (d, d):
            raise ValueError(
                f"corrected takes a shift of shape ({d},) and a cov of shape ({d}, {d}); "
                f"got {jnp.shape(shift)} and {jnp.shape(cov)}."
            )
        shift = jnp.asarray(shift, self.mean.dtype)
        factor = Factor.of(jnp.asarray(cov, self.mean.dtype))
        if self.is_for_smoother:
            lower = self.belief.factor.columns
            shift = solve_unit_lower(lower, shift)
            factor = factor.with_columns(solve_unit_lower(lower, factor.columns))
        return Change(shift, factor, notes or Notes())

    def with_sensor(self, model: Model, step: Step) -> "Prediction":
        """The same belief before the readings of this model's sensor, which the law fits."""
        fit = None
        if isinstance(model.sensor, AbstractAdditive):
            fit = fit_sensor(model, self.law, self.belief, step)
        return dataclasses.replace(self, model=model, step=step, fit=fit)

    def averaged(self, noise: Callable[[Array], AbstractFactor]) -> AbstractFactor:
        """The sensor's noise as the law takes it, should it depend on the state."""
        if not self.model.additive("A Gaussian noise").scale_takes_state:
            return noise(self.mean)
        law = Linearising(self.model, self.law, self.step.u)
        return law.noise(noise, self.mean, self.belief.factor)

    def out_of_frame(self, shift: Float[Array, " d"]) -> Float[Array, " d"]:
        """A `Change.shift` as a change (d,) of the state itself."""
        if not self.is_for_smoother:
            return shift
        return matvec(self.belief.factor.columns, shift)


class AbstractUpdate(eqx.Module):
    """How a Gaussian takes in a row's readings. Subclasses give `correct`.

    `GaussianFilter` adds the prediction, the smoother and the handling of false alarms.
    """

    @abc.abstractmethod
    def correct(self, prediction: Prediction, y: Float[Array, " m"]) -> Change:
        """What the readings y (m,) do to the prediction. They are NaN where missing."""

    def check(self, model: Model, name: str) -> None:
        """Refuse a model that this update cannot take, for the filter of this name."""
        model.prior.check_proper(f"{name} with {type(self).__name__}")

    def prepare(self, model: Model) -> PyTree:
        """Arrays to work out once in a run, which every `Prediction` then holds."""
        return None

    def noise(self, prediction: Prediction) -> AbstractFactor:
        """The covariance (m, m) of the Gaussian noise that the real one is worth."""
        sensor = prediction.model.additive(type(self).__name__)
        return prediction.averaged(lambda x: sensor.noise_factor(x, prediction.step))

    def _of_columns(self, columns: Sequence[int], m: int) -> "AbstractUpdate":
        """The update for one member of `Sensors`, which has these of the m columns."""
        return self

    @property
    def is_linear_in_readings(self) -> bool:
        """If so, noise of infinite variance gives the filter an infinite error."""
        return False
