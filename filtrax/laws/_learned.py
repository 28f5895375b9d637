"""Any law, plus a correction that `tune` trains."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.constraints import FROZEN
from .._checks.precision import full_precision
from .._data.arrays import NumbersLike
from .._model.maps import is_matrix
from .._model.model import Model
from .._model.units import Units
from .._numerics.linalg import divide, safe_sqrt
from .._numerics.network import Perceptron
from ._base import AbstractLaw, AbstractWrapper, Belief, Fit, Target


class Learned(AbstractWrapper):
    """A law whose value (k,) and slope (k, n) gain a small network of (t, m, Γ).

    The network starts at zero, so the filter starts as the classical one. Train it
    with `where=lambda f: f.law`.

    Args:
        law: The law to start from.
        model: Gives the sizes, and through its prior the units of the state.
        key: Draws the hidden layer.
        part: Which function's fit to correct: "signal" or "sensor".
        horizon: The length of a run, as the unit of time.
        width: The number of hidden units.
        clock: Whether the network sees t. By default, only if the model does.
        inputs: The inputs (T, ...), if the model's functions need them.
    """

    network: Perceptron
    part: Literal["signal", "sensor"] = eqx.field(static=True)
    _units: Units = eqx.field(metadata=FROZEN)
    _output: Float[Array, " k"] = eqx.field(metadata=FROZEN)

    def __init__(
        self,
        law: AbstractLaw,
        model: Model,
        *,
        key: PRNGKeyArray,
        part: Literal["signal", "sensor"] = "signal",
        horizon: float = 1.0,
        width: int = 16,
        clock: bool | None = None,
        inputs: NumbersLike = None,
    ):
        n = model.size
        self.law = law
        self.part = part
        self._units = Units(model, horizon, clock, inputs)
        model.check_flat("laws.Learned", "fx.Corrected on the model's function")
        if part == "sensor":
            m = model.count_readings(None if inputs is None else jnp.asarray(inputs)[0])
            self._output = jnp.broadcast_to(
                model.additive("A learned fit of the sensor").noise.width, (m,)
            )
        elif part != "signal":
            raise ValueError(f'part must be "signal" or "sensor"; got {part!r}.')
        elif is_matrix(model.signal.function):
            raise ValueError(
                'The signal is linear, so no law is applied to it. Use part="sensor".'
            )
        else:
            self._output = self._units.state / self._units.time
        features = 1 + n + n * (n + 1) // 2
        self.network = Perceptron(features, (len(self._output), 1 + n), width, key)

    @full_precision
    def fit(self, target: Target, belief: Belief) -> Fit:
        fit = self.law.fit(target, belief)
        if target.part != self.part:
            return fit
        spread = safe_sqrt(belief.factor.variances)
        correlations = divide(belief.cov, jnp.outer(spread, spread))
        output = self._output[:, None] * self.network(
            *self._units.features(target.t, belief.mean),
            jnp.log(spread / self._units.state + 1e-6),
            correlations[np.tril_indices(len(spread), -1)],
        )
        shift = output[:, 0]
        tilt = output[:, 1:] / self._units.state[None]
        if target.part == "sensor":  # A wrapped law speaks only for the signal's form.
            return self.corrected(fit, belief, shift, tilt)
        return self.law.corrected(fit, belief, shift, tilt)
