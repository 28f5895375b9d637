"""The ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._checks.arguments import as_count, as_positive, check_type
from ..._checks.constraints import GENTLE_SCALE
from ..._checks.errors import Caution
from ..._checks.tracing import concrete
from ..._engine import leave_to_xla
from ..._model.model import Model
from ..._model.signals.gaussian import AbstractAdditiveSignal
from ..._model.signals.switching import Switching
from ..._model.times import Step, Times
from ..._numerics.factor import Diagonal, Factor
from ..._numerics.linalg import divide, is_small, safe_sqrt, solve_unit_lower
from ..._numerics.random import Stream, own_seed
from ..._numerics.roots import analyse
from ...noise import AbstractNoise, Normal
from ...spaces._flat import Wrapped
from ..base import AbstractFilter, Notes, State
from ..limiting import check_limiter
from ..signs import sign_notes
from ..weighting import check_density, function_moments
from .localisation import GaspariCohn

_LARGEST_COVARIANCE = 256
_CUT_SHORT = Caution(
    13,
    "more readings lie within reach of a state than it may use. Raise "
    "GaspariCohn(neighbours=).",
)
_CORRELATED = Caution(
    14,
    "Localisation needs independent readings, and this noise is correlated. Give the "
    "noise as a diagonal, or drop localisation=.",
)


class _Ensemble(NamedTuple):
    members: Float[Array, "N n"]
    seed: Array
    nearest: tuple[Array, Array] | None


class EnsembleKalman(AbstractFilter):
    """A square-root filter on N members, in memory linear in the state's size n.

    With the anomalies X (N, d) of the members, and Y (N, m) of their readings in units of
    the noise, both over sqrt(N - 1), and the innovation e in those units:

        T = (I + Y Yᵀ)^(-1/2),    m ← m + Xᵀ T² Y e,    X ← (I + (inflation - 1) Π) T X.

    Π projects on the columns of Y, so what the readings do not touch is not inflated.

    `run` needs a key for it. Above 256 states an `Estimate` holds `variances` and `std`
    in place of `cov`. With too few members for a full covariance, the NEES uses the
    variances alone.

    Args:
        model: Any model with a `Sampled` or `Continuous` sensor.
        members: N.
        inflation: Multiplies the anomalies that a row reads, (). `tune` can train it.
        localisation: A `GaspariCohn`. Each state then has an update of its own, from
            the readings near it.
        rotate: Whether to turn the anomalies at random after each reading, which keeps
            their mean and covariance and stops one member from carrying all the spread.
    """

    members: int = eqx.field(static=True)
    inflation: Float[Array, ""] = eqx.field(metadata=GENTLE_SCALE)
    localisation: GaspariCohn | None
    rotate: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        members: int,
        inflation: ArrayLike = 1.0,
        localisation: GaspariCohn | None = None,
        *,
        rotate: bool = True,
    ):
        self.model = model
        self.members = as_count(members, "members", 2)
        self.inflation = as_positive(inflation, "inflation", 0)
        self.localisation = localisation
        self.rotate = bool(rotate)

    def __check_init__(self) -> None:
        noise = self.model.additive("EnsembleKalman").noise
        check_limiter(None, noise)
        check_density(self.model, "EnsembleKalman")
        if isinstance(self.model.signal, AbstractAdditiveSignal | Switching):
            self.model.check_moments("EnsembleKalman")
        if self.localisation is not None:
            example = "an fx.GaspariCohn(half_width, distance)"
            check_type(self.localisation, GaspariCohn, "localisation", example)
            if concrete(_is_correlated(noise)):
                raise ValueError(_CORRELATED)

    @property
    def is_linear_in_readings(self) -> bool:
        return True

    @property
    def _even(self) -> Array:
        return jnp.full(self.members, 1 / self.members, self.model.prior.mean.dtype)

    def _state(self, ensemble: _Ensemble, notes: Notes | None = None) -> State:
        mean, offsets = self.model.space.spread(ensemble.members, self._even)
        small = offsets.shape[1] <= _LARGEST_COVARIANCE
        cov = offsets.T @ offsets if small else jnp.sum(offsets**2, axis=0)
        return State(mean, cov / (self.members - 1), ensemble, notes)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        leave_to_xla("EnsembleKalman takes singular vectors")
        model = self.model
        seed = own_seed(key, "EnsembleKalman")
        nearest = None
        members = jax.vmap(lambda i: model.draw_start(Stream(seed, i, 0 * i)))(
            jnp.arange(self.members)
        )
        if self.localisation is not None:
            nearest = self.localisation.nearest(
                model.dimension, model.count_readings(times.input(0))
            )
        return self._state(_Ensemble(members, seed, nearest))

    def predict(self, state: State, step: Step) -> State:
        members, seed, nearest = state.memory

        def move(x: Array, i: Array) -> Array:
            return self.model.motion.sample(x, step, Stream(seed, i, step.index))

        return self._state(
            _Ensemble(jax.vmap(move)(members, jnp.arange(self.members)), seed, nearest)
        )

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        model = self.model
        sensor = self.model.sensor
        members, seed, nearest = state.memory
        root = math.sqrt(self.members - 1)
        mean, offsets = model.space.spread(members, self._even)
        readings = jax.vmap(lambda x: sensor.read(x, step))(members)
        expected, scatter = Wrapped(sensor.angles).spread(readings, self._even)
        innovation = sensor.residual(y, expected + sensor.bias(mean, step), step)
        whitened, log_volume = self._whitened(
            mean, step, jnp.concatenate([innovation[None], scatter / root])
        )
        e = whitened[0]
        scatter = whitened[1:]

        # Whether a reading touches the anomalies does not depend on how sharp it is.
        touched = scatter * divide(1.0, safe_sqrt(jnp.sum(scatter**2, axis=0)))[None]

        def analysed(
            offsets: Array, scatter: Array, touched: Array, e: Array
        ) -> tuple[Array, Array]:
            analysis = analyse(scatter, e)
            shift = analysis.weights @ offsets / root
            offsets = analysis.shrink(offsets)
            return shift, offsets + (self.inflation - 1) * _projected(touched, offsets)

        def locally(state: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            offsets, near, weights = state
            own, reach = (x[:, near] * weights[None] for x in (scatter, touched))
            return analysed(offsets, own, reach, e[near] * weights)

        cautions = {}
        if self.localisation is None:
            shift, offsets = analysed(offsets, scatter, touched, e)
        else:
            weights = safe_sqrt(self.localisation.weights(nearest[1]))
            shift, offsets = jax.lax.map(
                locally, (offsets.T, nearest[0], weights), batch_size=256
            )
            offsets = offsets.T
            cautions[_CUT_SHORT] = jnp.any(weights[:, -1] > 0.03) & (
                weights.shape[1] < len(y)
            )
            if (
                not sensor.noise.is_independent
            ):  # Its values may have been hidden till now.
                cautions[_CORRELATED] = _is_correlated(sensor.noise)
        any_seen = jnp.any(step.seen)
        if self.rotate:
            offsets = jnp.where(any_seen, self._turned(offsets, seed, step), offsets)
        offsets = jax.vmap(model.space.transport, (None, None, 0))(mean, shift, offsets)
        members = jax.vmap(model.space.plus, (None, 0))(
            model.space.plus(mean, shift), offsets
        )
        whole = analyse(scatter, e)
        log_likelihood = -(whole.nis + whole.log_determinant + log_volume) / 2
        return self._state(
            _Ensemble(members, seed, nearest),
            sign_notes(model, mean, y, step).then(
                Notes(innovation, whole.nis, log_likelihood, cautions=cautions)
            ),
        )

    def _whitened(self, mean: Array, step: Step, rows: Array) -> tuple[Array, Array]:
        """Rows (k, m) in units of the noise, and the log determinant of 2π R."""
        noise = self.model.sensor.noise_factor(mean, step).scaled(
            step.seen.astype(rows.dtype)
        )
        rows = jnp.where(step.seen[None], rows, 0)
        variances = noise.variances
        if not isinstance(noise, Diagonal):
            noise = noise.triangular()
            rows = solve_unit_lower(noise.columns, rows.T).T
            variances = noise.weights
        volume = jnp.sum(jnp.log(jnp.where(step.seen, math.tau * variances, 1)))
        return rows * divide(1.0, safe_sqrt(variances))[None], volume

    def _turned(self, offsets: Array, seed: Array, step: Step) -> Float[Array, "N d"]:
        """The anomalies (N, d) after a random rotation that leaves their sum at zero."""
        count, d = offsets.shape
        if is_small(d) and not is_small(count - 1):
            # They span only d directions, so only d columns of the rotation are needed.
            factor = Factor(offsets.T, jnp.ones(count, offsets.dtype)).triangular()
            coordinates = safe_sqrt(factor.weights)[:, None] * factor.columns.T
        else:
            basis = jnp.linalg.qr(jnp.eye(count, dtype=offsets.dtype).at[:, 0].set(1))[0]
            coordinates = basis[:, 1:].T @ offsets
        stream = Stream(seed, jnp.asarray(count), step.index)
        draws = stream.normal(count * (len(coordinates) + 1), offsets.dtype)
        turn, upper = jnp.linalg.qr(draws.reshape(count, -1).at[:, 0].set(1))
        return (turn * jnp.sign(jnp.diag(upper))[None])[:, 1:] @ coordinates

    def expected_function(self, state: State, step: Step) -> tuple[Array, Array | None]:
        mean, cov = function_moments(self.model, state.memory.members, self._even, step)
        small = max(len(mean), self.model.dimension) <= _LARGEST_COVARIANCE
        return mean, cov * (self.members / (self.members - 1)) if small else None

    def normalised_error(self, state: State, error: Array) -> Array | None:
        if self.members > 2 * len(error) + 2:
            return super().normalised_error(state, error)
        cov = jnp.asarray(state.cov_matrix)
        return jnp.sum(divide(error**2, jnp.diag(cov) if cov.ndim == 2 else cov))


def _is_correlated(noise: AbstractNoise) -> Array:
    if noise.is_independent or not isinstance(noise, Normal) or noise.cov is None:
        return jnp.asarray(not noise.is_independent)
    return jnp.any(jnp.triu(noise.cov, 1) != 0)


def _projected(
    columns: Float[Array, "N k"], x: Float[Array, "N *d"]
) -> Float[Array, "N *d"]:
    """The part of x in the span of the columns, which are no longer than one."""
    is_tall = columns.shape[1] < len(x)  # The smaller Gram matrix serves.
    gram = columns.T @ columns if is_tall else columns @ columns.T
    ridge = float(jnp.finfo(x.dtype).eps) ** (2 / 3) * jnp.maximum(jnp.trace(gram), 1)
    factor = Factor.nearest(gram + ridge * jnp.eye(len(gram), dtype=x.dtype))

    def solved(b: Array) -> Array:
        b = solve_unit_lower(factor.columns, b) / factor.weights[:, None]
        return solve_unit_lower(factor.columns, b, transpose=True)

    flat = x.reshape(len(x), -1)
    part = columns @ solved(columns.T @ flat) if is_tall else flat - ridge * solved(flat)
    return part.reshape(x.shape)
