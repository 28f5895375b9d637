"""One marginalised particle: exact in the states that are sampled, Gaussian in the rest.

Its factor is triangular with the sampled states first. Drawing them, and conditioning the
others on the draw, is then only to spend the first columns (Schön, Gustafsson and
Nordlund, 2005).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.maps import with_fields
from ..._model.model import Model
from ..._model.sensors.additive import AbstractAdditive
from ..._model.sensors.several import Sensors, Share, of_silence, only_if, shares_of
from ..._model.signals.motion import Piece, Vector
from ..._model.times import Step
from ..._numerics.conditioning import condition
from ..._numerics.factor import AbstractFactor, Diagonal, Factor
from ..._numerics.linalg import matmul, matvec, safe_sqrt, solve_unit_lower
from ..._numerics.random import KICK_FOLD, SENSOR_FOLD, Stream, to_normal
from ...noise import AbstractNoise
from ...noise._hidden import hypotheses, is_hidden_gaussian
from ...noise._normal import normal_log_density

_T = TypeVar("_T")


class Marginal(NamedTuple):
    """One particle, or a cloud of them."""

    mean: Float[Array, "*N n"]
    factor: Factor  # With its rows in the `order` of the split.
    log_weight: Float[Array, "*N"]


def is_marginalisable(model: Model) -> bool:
    """Whether a reading is Gaussian given a draw. If not, it may read only what is sampled."""
    sensor = model.sensor
    return isinstance(sensor, AbstractAdditive) and is_hidden_gaussian(sensor.noise)


class Split(NamedTuple):
    """A model's states, parted into the sampled and the linear. It is a `Walker`."""

    model: Model
    sampled: tuple[int, ...]

    @property
    def order(self) -> np.ndarray:
        return np.array([*self.sampled, *np.delete(range(self.model.size), self.sampled)])

    @property
    def _is_linear(self) -> np.ndarray:
        """Of the states in that order."""
        return np.arange(self.model.size) >= len(self.sampled)

    def ordered(self, rows: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return _rows(rows, self.order)

    def restored(self, rows: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return _rows(rows, np.argsort(self.order))

    def _ordered_noise(self, noise: AbstractFactor) -> AbstractFactor:
        if isinstance(noise, Diagonal):
            return Diagonal(self.ordered(noise.scales), self.ordered(noise.weights))
        return noise.with_columns(self.ordered(noise.columns))

    def spent(self, factor: Factor) -> Factor:
        """Given the sampled states. Its zeros are constants, which cost a kernel nothing."""
        n = self.model.size
        is_free = np.tri(n, k=-1, dtype=bool) & self._is_linear[None]
        return Factor(
            jnp.where(is_free, factor.columns, jnp.eye(n, dtype=factor.weights.dtype)),
            jnp.where(self._is_linear, factor.weights, 0),
        )

    def drawn(
        self,
        mean: Vector,
        factor: Factor,
        log_weight: Array,
        stream: Stream,
        fold: Array | int,
    ) -> Marginal:
        """From a Gaussian with a triangular factor, once the sampled states are drawn."""
        if k := len(self.sampled):
            normals = to_normal(stream.stratified(k, mean.dtype, fold))
            sizes = safe_sqrt(factor.weights[:k]) * normals
            shift = self.restored(matvec(factor.columns[:, :k], sizes))
            mean = self.model.space.plus(mean, shift)
        return Marginal(mean, self.spent(factor), log_weight)

    def first(
        self, mean: Vector, cov: Array, log_weight: Array, stream: Stream, fold: int
    ) -> Marginal:
        factor = Factor.of(self.ordered(self.ordered(cov).T))
        return self.drawn(
            self.model.space.canonical(mean), factor, log_weight, stream, fold
        )

    def through(
        self, function: Callable[[Vector], tuple[Array, _T]], own: Marginal
    ) -> tuple[Array, Float[Array, "k n"], _T]:
        """A function's value, what it does to the factor's columns, and what it adds."""

        def twice(x: Vector) -> tuple[Array, tuple[Array, _T]]:
            value, other = function(x)
            return value, (value, other)

        slope, (value, other) = jax.jacfwd(twice, has_aux=True)(own.mean)
        slope = jnp.where(self._is_linear[None], self.ordered(slope.T).T, 0)
        return value, matmul(slope, self.spent(own.factor).columns), other

    def move(
        self, carry: Marginal, piece: Piece, stream: Stream, j: Array | int
    ) -> Marginal:
        mean, spread, noise = self.through(piece, carry)
        carried = self.spent(carry.factor).with_columns(self.ordered(spread))
        factor = carried.triangular(self._ordered_noise(noise))
        mean = self.model.space.canonical(mean)
        return self.drawn(mean, factor, carry.log_weight, stream, j)

    def kick(
        self, carry: Marginal, noise: AbstractNoise, through: Array | None, stream: Stream
    ) -> Marginal:
        x = carry.mean
        uniforms = (stream.apart(KICK_FOLD, 1).stratified(len(x), x.dtype) + 1) / 2
        log_weights, shift, variances = hypotheses(noise, x, stream).chosen(0.0, uniforms)
        added = noise.cov_factor(variances)
        if through is not None:
            shift = matvec(through, shift)
            added = added.with_columns(matmul(through, added.columns))
        factor = self.spent(carry.factor).triangular(self._ordered_noise(added))
        log_weight = carry.log_weight + jnp.sum(log_weights)
        mean = self.model.space.plus(x, shift)
        return self.drawn(mean, factor, log_weight, stream, KICK_FOLD)

    def reading(self, own: Marginal, step: Step) -> tuple[Array, Float[Array, "m n"]]:
        """The sensor's function at the mean, and what it does to the factor's columns."""
        return self.through(lambda x: (self.model.read(x, step), None), own)[:2]

    def updated(
        self, own: Marginal, y: Array, step: Step, stream: Stream
    ) -> tuple[Marginal, Float[Array, ""]]:
        """After the readings y (m,), with its old weight; and their log-likelihood.

        The hidden draw of each reading's noise is chosen by how well it explains that
        reading.
        """
        model = self.model
        x = own.mean
        if isinstance(model.sensor, Sensors):
            return self._by_sensor(own, y, step, stream)
        if not is_marginalisable(model):
            return own, model.log_likelihood(x, y, step)
        sensor = model.additive("RaoBlackwellised")
        seen = step.seen
        factor = self.spent(own.factor)
        value, spread = self.reading(own, step)
        spread = jnp.where(seen[:, None], spread, 0)
        miss = sensor.residual(y, value, step)
        stretch = jnp.where(seen, sensor.spread(x, step), 1)
        noise = sensor.at(step).noise

        options = hypotheses(noise, miss / stretch, stream, near=True)
        doubt = factor.with_columns(spread).variances / stretch**2
        fits = normal_log_density(
            (miss / stretch)[:, None] - options.centres,
            doubt[:, None] + options.variances,
        )
        uniforms = (stream.stratified(len(y), x.dtype) + 1) / 2
        log_weights, centres, variances = options.chosen(fits, uniforms)
        stretch = jnp.where(seen, stretch, 0)
        after = condition(factor, spread, noise.cov_factor(variances).scaled(stretch))

        whitened = solve_unit_lower(after.reading.columns, miss - stretch * centres)
        logs = normal_log_density(whitened, jnp.where(seen, after.reading.weights, 1))
        log_likelihood = jnp.sum(jnp.where(seen, logs + log_weights, 0))
        if sensor.misses_tell(x, step.u):
            read = jnp.sum(sensor.log_terms(x, value, step))
            log_likelihood += sensor.log_likelihood(x, value, step) - read
        mean = model.space.plus(x, self.restored(matvec(after.gain, whitened)))
        return Marginal(mean, self.spent(after.factor), own.log_weight), log_likelihood

    def _by_sensor(
        self, own: Marginal, y: Array, step: Step, stream: Stream
    ) -> tuple[Marginal, Float[Array, ""]]:
        """Each member is linear given the draws, so one after another is exact."""

        def after(share: Share, own: Marginal, i: int) -> tuple[Marginal, Array]:
            alone = self._replace(model=with_fields(self.model, sensor=share.sensor))

            def heard() -> tuple[Marginal, Array]:
                row = (share.sample(y, step), share.step(step))
                updated, log = alone.updated(own, *row, stream.apart(SENSOR_FOLD, i))
                return updated, log - jnp.sum(share.log_stretch(step), dtype=y.dtype)

            return only_if(
                share.is_heard(step),
                heard,
                lambda: (own, of_silence(share, own.mean, step)),
            )

        total = jnp.zeros((), y.dtype)
        shares = sorted(shares_of(self.model.sensor), key=lambda share: share.name)
        for i, share in enumerate(shares):
            own, log = after(share, own, i)
            total += log
        return own, total


def _rows(array: Array, order: np.ndarray) -> Array:
    if np.array_equal(order, np.arange(len(order))):
        return array
    return jnp.stack([array[k] for k in order])
