"""The particle filter (Gordon, Salmond and Smith, 1993)."""

import dataclasses
import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._checks.arguments import as_count, as_positive
from ..._checks.constraints import SCALE
from ..._checks.derivatives import with_derivative_of
from ..._checks.errors import Caution
from ..._checks.memory import check_fits
from ..._engine import leave_to_xla, map_rows, select
from ..._model.model import Model
from ..._model.priors import draw
from ..._model.signals.motion import Draw
from ..._model.signals.one_move import tabulated
from ..._model.signals.switching import Switching
from ..._model.times import Step, Times
from ..._numerics.angles import mask
from ..._numerics.factor import Factor
from ..._numerics.loops import anywhere
from ..._numerics.random import JITTER_FOLD, Stream, own_seed
from ..._numerics.resampling import sample_size, systematic
from ..base import AbstractSmoother, Notes, Rows, State
from ..signs import sign_notes
from ..weighting import check_density, function_moments, reweigh
from .degeneracy import WORN_DOWN, Families, SamplingError
from .proposal import Draft, drafted, guided
from .smoother import drawn_back, traced_back

_COLLAPSED = Caution(
    9,
    "nearly all the weight fell on a few particles, so the estimate and its covariance "
    'mean little. Add particles, or try regularisation= or proposal="guided".',
)


class Cloud(NamedTuple):
    points: Float[Array, "N n"]
    log_weights: Float[Array, " N"]
    seed: Array
    moves: Int[Array, ""]
    wear: Families | SamplingError  # What resampling has cost so far.
    draft: Draft | None = None  # The last move, for a guided proposal to redo.
    ancestors: Int[Array, " N"] | None = None  # Kept only for the smoother.
    modes: Int[Array, " N"] | None = None  # Of a signal that switches.


class _Resampled(NamedTuple):
    points: Float[Array, "N n"]
    log_weights: Float[Array, " N"]
    ancestors: Int[Array, " N"]
    wear: Families | SamplingError
    alarm: Bool[Array, ""]  # The families are few, or the sampling error is large.


def _scored(log_weights: Array, log_chances: Array | None) -> Float[Array, " N"]:
    """A mode or a jump has no derivative, so each weight takes that of its chance."""
    if log_chances is None:
        return log_weights
    # A chance's derivative is zero on average. Taking the average out lessens the noise.
    twin = log_weights + (log_chances - jax.lax.stop_gradient(log_chances))
    return with_derivative_of(log_weights, jax.nn.log_softmax(twin))


class Particle(AbstractSmoother):
    """A particle filter with systematic resampling: near optimal for any state (n,).

    `run` needs a key for it. With `extras=True` it returns the effective sample size
    `ess` (T,), and it warns when that collapses, or when resampling has worn down the
    spread of a constant. The gradient of its likelihood tends to the true one as the
    particles grow in number (Ścibior and Wood, 2021). `smooth` and `sample` draw paths
    backwards (Dau and Chopin, 2023), or where the steps are not Gaussian follow each
    particle's ancestors. For a `Switching` signal the extras have the modes'
    `probabilities` (T, K).

    Args:
        model: Any model whose readings have a density.
        particles: How many, N.
        threshold: Resample when the effective sample size falls below this share.
        regularisation: For little process noise: after resampling, each particle is
            shaken by this times N^(-1/(d+4)) of the cloud's own spread (Musso, Oudjane
            and Le Gland, 2001), and the cloud is shrunk back to that spread (Liu and
            West, 2001). Try 0.7.
        proposal: "prior" moves particles by the signal alone. For sharp readings,
            "guided" bends each move towards the reading, by a Kalman update.
    """

    particles: int = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    regularisation: Float[Array, ""] | None = eqx.field(metadata=SCALE)
    _guided: Literal[True] | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        particles: int,
        *,
        threshold: float = 0.5,
        regularisation: ArrayLike | None = None,
        proposal: Literal["prior", "guided"] = "prior",
    ):
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must lie in [0, 1]; got {threshold}.")
        if proposal not in ("prior", "guided"):
            raise ValueError(f'proposal must be "prior" or "guided"; got {proposal!r}.')
        self.model = model
        self.threshold = float(threshold)
        self.particles = as_count(particles, "particles", 2)
        self.regularisation = (
            None
            if regularisation is None
            else as_positive(regularisation, "regularisation", 0, zero=True)
        )
        self._guided = proposal == "guided" or None

    def __check_init__(self) -> None:
        size = 32 * self.particles * (self.model.size + 1)
        check_fits(size, f"{self.particles:,} particles", "Use fewer.")
        check_density(self.model, "Particle")
        if self._guided:
            self.model.additive('proposal="guided"')
            if not self.model.has_gaussian_steps:
                raise ValueError(
                    f'proposal="guided" bends a Gaussian step, and cannot take '
                    f"{self.model.signal.words}. Drop it, or use RaoBlackwellised."
                )

    def _state(self, cloud: Cloud, notes: Notes | None = None) -> State:
        mean, cov = self.model.space.moments(cloud.points, jnp.exp(cloud.log_weights))
        return State(mean, cov, cloud, notes)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        leave_to_xla("it differentiates through resampling", only_derivative=True)
        model = self.model
        seed = own_seed(key, "Particle")
        moves = jnp.zeros((), jnp.int32)
        points, modes, log_chances = map_rows(
            lambda i: model.draw_first(Stream(seed, i, moves)), jnp.arange(self.particles)
        )
        even = jnp.full_like(points[:, 0], -math.log(self.particles))
        wear = (
            Families.founded(self.particles)
            if self.regularisation is None
            else SamplingError(points, jnp.zeros((model.dimension,) * 2, points.dtype))
        )
        cloud = Cloud(points, _scored(even, log_chances), seed, moves, wear, modes=modes)
        if self._guided:
            step = times.step(0, jnp.ones(model.count_readings(times.input(0)), bool))
            cloud = cloud._replace(
                draft=Draft.none(
                    points, model.dimension, model.motion.words(points[0], step)
                )
            )
        return self._state(cloud)

    def _resampled(self, state: State, moves: Array) -> _Resampled:
        cloud = state.memory
        count = self.particles
        weights = jnp.exp(cloud.log_weights)
        stream = Stream(cloud.seed, jnp.asarray(count), moves)
        offset = stream.uniform(1, weights.dtype)[0]
        ancestors = systematic(weights, (offset + 1) / 2)
        points = cloud.points[ancestors]
        if self.regularisation is None:
            wear, alarm = cloud.wear.resampled(ancestors)
        else:
            width = self.regularisation * count ** (-1 / (self.model.dimension + 4))
            points = self._shaken(state, points, width, moves)
            wear, alarm = cloud.wear.resampled(
                self.model.space, cloud.points, weights, points
            )
        # The weights are even, but keep the derivative of the chance of being chosen.
        even = jnp.full_like(weights, -math.log(count))
        log_weights = with_derivative_of(even, cloud.log_weights[ancestors])
        return _Resampled(points, log_weights, ancestors, wear, alarm)

    def _shaken(self, state: State, points: Array, width: Array, moves: Array) -> Array:
        """Shaking alone would widen a state that nothing reads, at every resampling."""
        space = self.model.space
        cov = jnp.asarray(state.cov_matrix)
        spread = Factor.nearest(cov)
        # An angle that fills its circle cannot widen, and has no centre to shrink to.
        is_round = mask(space.turning(state.mean), len(cov)) & (jnp.diag(cov) > 1)
        shrinkage = jnp.where(is_round, 1, jax.lax.rsqrt(1 + width**2))

        def shaken(x: Array, i: Array) -> Array:
            shake = width * draw(spread, Stream(state.memory.seed, i, moves), JITTER_FOLD)
            back = (1 - shrinkage) * space.minus(state.mean, x)
            return space.plus(x, shrinkage * shake + back)

        return map_rows(shaken, points, jnp.arange(self.particles))

    def predict(self, state: State, step: Step) -> State:
        cloud = state.memory
        numbers = jnp.arange(self.particles, dtype=jnp.int32)
        moves = cloud.moves + 1
        as_it_is = _Resampled(
            cloud.points, cloud.log_weights, numbers, cloud.wear, jnp.zeros((), bool)
        )
        depleted = sample_size(cloud.log_weights) < self.threshold * self.particles
        points, log_weights, ancestors, wear, alarm = jax.lax.cond(
            anywhere(depleted),
            lambda: select(depleted, self._resampled(state, moves), as_it_is),
            lambda: as_it_is,
        )
        modes = None if cloud.modes is None else cloud.modes[ancestors]
        motion = tabulated(self.model.motion, step)

        def move(x: Array, mode: Array | None, i: Array) -> tuple[Draw, Draft | None]:
            stream = Stream(cloud.seed, i, moves)
            if not self._guided:
                return motion.draw(x, mode, step, stream), None
            x, draft = drafted(self.model, x, step, stream)
            return Draw(x), draft

        (points, modes, log_chances), draft = map_rows(move, points, modes, numbers)
        log_weights = _scored(log_weights, log_chances)
        kept = None if cloud.ancestors is None else ancestors
        if isinstance(wear, Families):
            # Few families do no harm if noise tells their members apart.
            wear, alarm = wear.judged(alarm, self.model.space, cloud.points, points)
        moved = Cloud(points, log_weights, cloud.seed, moves, wear, draft, kept, modes)
        return self._state(moved, Notes(cautions={WORN_DOWN: alarm}))

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        cloud = state.memory
        points = cloud.points
        log_weights = cloud.log_weights
        log_weights, notes = reweigh(self.model, points, log_weights, y, step)
        if cloud.draft is not None:
            points, ratios = map_rows(
                lambda draft: guided(self.model, draft, y, step), cloud.draft
            )
            log_weights, redone = reweigh(
                self.model, points, cloud.log_weights + ratios, y, step
            )
            notes = dataclasses.replace(redone, innovation=notes.innovation)
            # Another reading at the same time finds these particles where they now are.
            cloud = cloud._replace(draft=Draft.none(points, *cloud.draft.roots.shape[1:]))
        size = sample_size(log_weights)
        count = self.particles
        cautions = {_COLLAPSED: size < min(count / 50, max(2, count / 1000))}
        extras = {"ess": size}
        if isinstance(signal := self.model.signal, Switching):
            is_in = cloud.modes[:, None] == jnp.arange(len(signal.signals))[None]
            shares = jnp.where(is_in, jnp.exp(log_weights)[:, None], 0)
            extras["probabilities"] = jnp.sum(shares, axis=0)
        notes = dataclasses.replace(notes, extras=extras, cautions=cautions)
        notes = sign_notes(self.model, state.mean, y, step).then(notes)
        return self._state(cloud._replace(points=points, log_weights=log_weights), notes)

    def expected_function(self, state: State, step: Step) -> tuple[Array, Array]:
        return function_moments(
            self.model, state.memory.points, jnp.exp(state.memory.log_weights), step
        )

    def recording(self, state: State) -> State:
        leave_to_xla("it smooths a cloud of particles")
        own = jnp.arange(self.particles, dtype=jnp.int32)
        return dataclasses.replace(state, memory=state.memory._replace(ancestors=own))

    def retrace(self, states: State, rows: Rows) -> State:
        return traced_back(self.model, states, rows)

    def draw_paths(
        self, states: State, rows: Rows, key: PRNGKeyArray, draws: int
    ) -> State:
        return drawn_back(self.model, states, rows, draws)
