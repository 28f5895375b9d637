"""Ways to write f = A(x) x and h = H(x) x."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks.arguments import as_count
from ..._checks.constraints import FROZEN
from ..._checks.precision import full_precision
from ..._model.maps import Function, Map, apply, matrix_of, value_at
from ..._model.model import Model
from ..._model.units import Units
from ..._numerics.network import Perceptron

Matrices = tuple[Float[Array, "n n"], Float[Array, "m n"]]


class AbstractFactorisation(eqx.Module):
    """A factorisation. Subclasses give `matrices`."""

    @abc.abstractmethod
    def matrices(
        self, model: Model, t: Array, x: Float[Array, " n"], u: Array | None
    ) -> Matrices:
        """A (n, n) and H (m, n) at the state x (n,)."""


class Factorisation(AbstractFactorisation):
    """Your matrices where you give them; elsewhere A(x) = ∫₀¹ f'(s x) ds.

    Attributes:
        drift: A function of (t, x, u) that returns A, of shape (n, n).
        sensor: A function of (t, x, u) that returns H, of shape (m, n).
        order: The number of Gauss-Legendre nodes for the integral.
    """

    drift: Function | None = None
    sensor: Function | None = None
    order: int = eqx.field(static=True, default=8)

    def __check_init__(self) -> None:
        as_count(self.order, "order")

    def matrices(self, model: Model, t: Array, x: Array, u: Array | None) -> Matrices:
        def matrix(given: Function | None, function: Map) -> Array:
            if given is None:
                return self._averaged_jacobian(function, t, x, u)
            value = value_at(given, t, x, u)
            shape = (len(apply(function, t, x, u)), len(x))
            if value.size != shape[0] * shape[1] or value.shape[1:] not in (
                (),
                shape[1:],
            ):
                raise ValueError(
                    f"The factorisation must return shape {shape}; got {value.shape}."
                )
            return value.reshape(shape)

        drift = model.signal.function
        sensor = model.sensor.function
        return matrix(self.drift, drift), matrix(self.sensor, sensor)

    def _averaged_jacobian(
        self, function: Map, t: Array, x: Array, u: Array | None
    ) -> Array:
        constant = matrix_of(function, len(x))
        if constant is not None:
            return constant
        nodes, weights = np.polynomial.legendre.leggauss(self.order)
        jacobian = jax.jacfwd(lambda x: apply(function, t, x, u))
        along = jnp.asarray((nodes + 1) / 2, x.dtype)[:, None] * x[None]
        shares = jnp.asarray(weights / 2, x.dtype)[:, None, None]
        return jnp.sum(shares * jax.vmap(jacobian)(along), axis=0)


class LearnedFactorisation(AbstractFactorisation):
    """A factorisation plus N(x), of shape (n, n), with N(x) x = 0 whatever is learned.

    N starts at zero. Train it with `where=lambda f: f.factorisation`.

    Args:
        model: Gives the size n ≥ 2, and through its prior the units of the state.
        key: Draws the hidden layer.
        start: The factorisation to start from. By default `Factorisation()`.
        horizon: The unit of time.
        width: The number of hidden units.
    """

    start: AbstractFactorisation
    network: Perceptron
    _units: Units = eqx.field(metadata=FROZEN)

    def __init__(
        self,
        model: Model,
        *,
        key: PRNGKeyArray,
        start: AbstractFactorisation | None = None,
        horizon: float = 1.0,
        width: int = 16,
    ):
        n = model.size
        if n < 2:
            raise ValueError(
                "A scalar model has only one factorisation. Tune its design noise."
            )
        self.start = Factorisation() if start is None else start
        self.network = Perceptron(n, (n, n, n), width, key)
        self._units = Units(model, horizon)

    @full_precision
    def matrices(self, model: Model, t: Array, x: Array, u: Array | None) -> Matrices:
        a, h = self.start.matrices(model, t, x, u)
        units = self._units.state
        output = self.network(x / units)
        # Antisymmetric in its last two axes, so it vanishes on x twice.
        null = jnp.sum((output - output.mT) * (x / units)[None, None], axis=-1)
        return a + null * units[:, None] / units[None] / self._units.time, h
