"""A signal, a sensor and a prior together."""

import contextlib
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arguments import as_indices, check_indices, check_type
from .._checks.tracing import is_affine
from .._numerics.angles import wrap
from .flow import Flow
from .gaussian import Gaussian
from .maps import Map, apply, matrix_of
from .motion import AbstractMotion, Euler, Exact, Jump, Vector
from .sensors import AbstractSensor, Continuous, Sampled
from .shapes import FunctionError, check_sensor, check_signal
from .signals import SDE, Discrete
from .times import Step, Times

_T = TypeVar("_T")


class Model(eqx.Module):
    """What the world is: a state (n,) that moves, and readings (m,) of it.

    Its methods serve filters, which receive the `Step` that they need.

    Args:
        signal: An `SDE` or a `Discrete` signal.
        sensor: A `Continuous` or a `Sampled` sensor.
        prior: The state at the first time.
        angles: The components of the state that are angles, in radians. They wrap in
            estimates and in errors, so the model's functions must be periodic in them.
    """

    signal: SDE | Discrete
    sensor: Continuous | Sampled
    prior: Gaussian
    angles: tuple[int, ...] = eqx.field(static=True)
    _prepared: AbstractMotion | None = eqx.field(repr=False)

    def __init__(
        self,
        signal: SDE | Discrete,
        sensor: Continuous | Sampled,
        prior: Gaussian,
        *,
        angles: int | Sequence[int] = (),
    ):
        check_type(signal, SDE | Discrete, "signal", "an fx.SDE or an fx.Discrete")
        check_type(sensor, AbstractSensor, "sensor", "an fx.Continuous or an fx.Sampled")
        check_type(prior, Gaussian, "prior", "an fx.Gaussian")
        self.signal, self.sensor, self.prior = signal, sensor, prior
        self.angles = as_indices(angles, "angles")
        self._prepared = None
        check_indices(self.angles, len(prior.mean), "The model's angles")
        for check, part in ((check_signal, signal), (check_sensor, sensor)):
            with contextlib.suppress(FunctionError):  # It may be waiting for inputs.
                check(part, prior.mean, None)  # type: ignore[arg-type]

    def advance(self, x: Vector, step: Step) -> Vector:
        """Where the state x (n,) goes over the step, without noise."""
        return self._motion.mean(x, step)

    def process_cov(self, x: Vector, step: Step) -> Float[Array, "n n"]:
        """The covariance (n, n) that the step adds to a state at x (n,)."""
        return self._motion.noise(x, step).matrix

    def read(self, x: Vector, step: Step) -> Float[Array, " m"]:
        """The reading h(t, x, u), of shape (m,), without noise."""
        return apply(self.sensor.function, step.t, x, step.u)

    def reading_cov(self, step: Step) -> Float[Array, "m m"]:
        """The covariance (m, m) of the noise on the reading that `update` is given."""
        ones = jnp.ones(step.seen.shape, step.dt.dtype)
        noise = self.sensor.noise._factor(self.sensor.noise.variance * ones)
        return noise.scaled(self.sensor._spread(step) * ones).matrix

    def residual(
        self, y: Float[Array, " m"], expected: Float[Array, " m"], step: Step
    ) -> Float[Array, " m"]:
        """y - expected, of shape (m,): angles wrapped, and 0 where y is missing."""
        difference = jnp.where(step.seen, y, 0) - expected
        return jnp.where(step.seen, wrap(difference, self.sensor.angles), 0)

    @property
    def _size(self) -> int:
        return len(self.prior.mean)

    @property
    def _motion(self) -> AbstractMotion:
        if self._prepared is None:
            raise TypeError(
                "A model can only be stepped inside a filter that run, monte_carlo or "
                "another verb is driving. Keep it in a field of the filter."
            )
        return self._prepared

    def _readings(self, u: Any) -> int:
        """Check every shape for an input like u, and return m."""
        check_signal(self.signal, self.prior.mean, u)
        return check_sensor(self.sensor, self.prior.mean, u)

    def _is_affine(self, function: Map, u: Any) -> bool:
        t = jnp.zeros((), self.prior.mean.dtype)
        return matrix_of(function, self._size) is not None or is_affine(
            lambda x: apply(function, t, x, u), self.prior.mean
        )

    def _is_linear(self, u: Any) -> bool:
        parts = (self.signal._function, self.sensor.function)
        return all(self._is_affine(part, u) for part in parts)

    def _log_likelihood(self, x: Vector, y: Float[Array, " m"], step: Step) -> Array:
        """log p(y | x), over the components that were seen."""
        spread = self.sensor._spread(step)
        z = self.residual(y, self.read(x, step), step) / spread
        stretch = jnp.sum(jnp.where(step.seen, jnp.log(spread), 0))
        return self.sensor.noise._log_likelihood(z, step.seen) - stretch

    def _with_motion(self, motion: AbstractMotion) -> "Model":
        return eqx.tree_at(
            lambda model: model._prepared, self, motion, is_leaf=lambda x: x is None
        )


def choose_motion(model: Model, times: Times) -> AbstractMotion:
    signal = model.signal
    if isinstance(signal, Discrete):
        return Jump(signal, model._size)
    is_matrix = matrix_of(signal.drift, model._size) is not None
    if is_matrix and not callable(signal.diffusion):
        return Exact(signal, model.prior, times)
    by_default = signal.substeps is None and signal.tolerance is None
    if by_default and isinstance(model.sensor, Continuous):
        return Euler(signal)
    return Flow(signal, model.prior)


def prepare(tree: _T, times: Times) -> _T:
    """Check each model in the tree, and give it its motion over the given times."""

    def one(node: Any) -> Any:
        if not isinstance(node, Model):
            return node
        node._readings(times.input(0))
        return node._with_motion(choose_motion(node, times))

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Model))
