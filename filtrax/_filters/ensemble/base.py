"""What the ensemble filters share: all but the analysis, which moves the members."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._checks.errors import Caution, Cautions
from ..._checks.tracing import concrete
from ..._engine import map_rows
from ..._model.signals.gaussian import AbstractAdditiveSignal
from ..._model.signals.switching import Switching
from ..._model.times import Step, Times
from ..._numerics.factor import Diagonal
from ..._numerics.linalg import divide, safe_sqrt, solve_unit_lower
from ..._numerics.random import own_seed
from ...noise import AbstractNoise, Normal
from ...spaces._flat import Wrapped
from ..base import AbstractFilter, Notes, State
from ..limiting import check_limiter
from ..signs import sign_notes
from ..standardised import standardised
from ..weighting import check_density, function_moments
from .analysis import Analysed
from .draws import MemberStream, first_members

_LARGEST_COVARIANCE = 256
_CORRELATED = Caution(
    14,
    "Localisation needs independent readings, and this noise is correlated. Give the "
    "noise as a diagonal, or use EnsembleKalman without localisation=.",
)


class Ensemble(NamedTuple):
    members: Float[Array, "N n"]
    seed: Array
    layout: PyTree  # Which readings each state listens to. It is worked out once.


class Background(NamedTuple):
    """The ensemble before a reading, and the reading in units of its noise."""

    mean: Float[Array, " n"]
    offsets: Float[Array, "N d"]
    scatter: Float[Array, "N m"]  # The anomalies of the readings, over sqrt(N - 1).
    e: Float[Array, " m"]  # The innovation. Like the scatter, it is 0 where not seen.


class AbstractEnsemble(AbstractFilter):
    members: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        name = type(self).__name__
        noise = self.model.additive(name).noise
        check_limiter(None, noise)
        check_density(self.model, name)
        if isinstance(self.model.signal, AbstractAdditiveSignal | Switching):
            self.model.check_moments(name)
        if self._is_local and concrete(_is_correlated(noise)):
            raise ValueError(_CORRELATED)

    @property
    @abc.abstractmethod
    def _is_local(self) -> bool:
        """Whether each state has an analysis of its own."""

    @abc.abstractmethod
    def _layout(self, readings: int) -> PyTree: ...

    @abc.abstractmethod
    def _analysed(
        self, background: Background, ensemble: Ensemble, step: Step
    ) -> tuple[Analysed, Cautions]: ...

    @property
    def is_linear_in_readings(self) -> bool:
        return True

    @property
    def _even(self) -> Float[Array, " N"]:
        return jnp.full(self.members, 1 / self.members, self.model.prior.mean.dtype)

    def _state(self, ensemble: Ensemble, notes: Notes | None = None) -> State:
        mean, offsets = self.model.space.spread(ensemble.members, self._even)
        small = offsets.shape[1] <= _LARGEST_COVARIANCE
        cov = offsets.T @ offsets if small else self._even @ offsets**2 * self.members
        return State(mean, cov / (self.members - 1), ensemble, notes)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        model = self.model
        seed = own_seed(key, type(self).__name__)
        members = first_members(model, seed, self.members)
        layout = self._layout(model.count_readings(times.input(0)))
        return self._state(Ensemble(members, seed, layout))

    def predict(self, state: State, step: Step) -> State:
        ensemble = state.memory

        def move(x: Array, i: Array) -> Array:
            stream = MemberStream(ensemble.seed, i, step.index)
            return self.model.motion.sample(x, step, stream)

        members = map_rows(move, ensemble.members, jnp.arange(self.members))
        return self._state(ensemble._replace(members=members))

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        space = self.model.space
        sensor = self.model.sensor
        ensemble = state.memory
        mean, offsets = space.spread(ensemble.members, self._even)
        expected, scatter, variances = self._read(ensemble.members, mean, step)
        innovation = sensor.residual(y, expected + sensor.bias(mean, step), step)
        (e,), log_volume = self._whitened(innovation[None], mean, step)

        background = Background(mean, offsets, scatter, e)
        analysis, cautions = self._analysed(background, ensemble, step)
        if self._is_local and not sensor.noise.is_independent:
            # Its values may have been hidden until now.
            cautions = cautions | {_CORRELATED: _is_correlated(sensor.noise)}

        def placed(offset: Array) -> Array:
            offset = space.transport(mean, analysis.shift, offset)
            return space.plus(space.plus(mean, analysis.shift), offset)

        nis, log_determinant = analysis.surprise
        log_likelihood = -(nis + log_determinant + log_volume) / 2
        variances += sensor.noise_factor(mean, step).variances
        scaled = standardised(sensor, innovation, expected, variances, step.seen)
        notes = Notes(
            innovation, nis, log_likelihood, cautions=cautions, standardised=scaled
        )
        return self._state(
            ensemble._replace(members=jax.vmap(placed)(analysis.offsets)),
            sign_notes(self.model, mean, y, step).then(notes),
        )

    def _read(
        self, members: Float[Array, "N n"], mean: Array, step: Step
    ) -> tuple[Float[Array, " m"], Float[Array, "N m"], Float[Array, " m"]]:
        """The members' mean reading, their scatter for a `Background`, and its variances."""
        sensor = self.model.sensor
        readings = map_rows(lambda x: sensor.read(x, step), members)
        expected, anomalies = Wrapped(sensor.angles).spread(readings, self._even)
        scatter, _ = self._whitened(anomalies / math.sqrt(self.members - 1), mean, step)
        return expected, scatter, jnp.sum(anomalies**2, axis=0) / (self.members - 1)

    def _whitened(self, rows: Array, mean: Array, step: Step) -> tuple[Array, Array]:
        """Rows (k, m) in units of the noise, and the log determinant of 2π R."""
        noise = self.model.sensor.noise_factor(mean, step)
        noise = noise.scaled(step.seen.astype(rows.dtype))
        rows = jnp.where(step.seen[None], rows, 0)
        variances = noise.variances
        if not isinstance(noise, Diagonal):
            noise = noise.triangular()
            rows = solve_unit_lower(noise.columns, rows.T).T
            variances = noise.weights
        volume = jnp.sum(jnp.log(jnp.where(step.seen, math.tau * variances, 1)))
        return rows * divide(1.0, safe_sqrt(variances))[None], volume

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
