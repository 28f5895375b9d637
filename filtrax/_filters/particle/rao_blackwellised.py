"""The marginalised particle filter (Chen and Liu, 2000; Schön et al., 2005).

A rare mode or a jump is seldom drawn, and is then missed just when it matters. So neither
is drawn. Each particle goes down every *branch*: each mode, with and without a jump. The
reading weighs them all, and only the next prediction cuts them back to N. Each mode keeps
its own share of those N and exactly its own weight, so none is ever lost by chance.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._checks.arguments import as_count, check_indices, check_type
from ..._checks.capabilities import Feature, filters_for
from ..._checks.derivatives import with_derivative_of
from ..._checks.errors import Caution, Cautions, Result
from ..._checks.memory import check_fits
from ..._checks.tracing import is_tracing
from ..._engine import leave_to_xla, map_rows, select
from ..._model.model import Model
from ..._model.priors import GaussianMixture, Uniform
from ..._model.sensors.additive import AbstractAdditive
from ..._model.shapes import FunctionError
from ..._model.signals.drawn import Modal
from ..._model.signals.gaussian import SDE, AbstractAdditiveSignal
from ..._model.signals.kicked import Jumping, Kicked, walk_pieces
from ..._model.signals.motion import AbstractMotion
from ..._model.signals.one_move import tabulated
from ..._model.signals.switching import Switching
from ..._model.times import Step, Times
from ..._numerics.factor import Factor
from ..._numerics.linalg import safe_log, symmetrise
from ..._numerics.loops import anywhere
from ..._numerics.random import HIDDEN_FOLD, PRIOR_FOLD, Stream, own_seed
from ..._numerics.resampling import sample_size, systematic
from ...spaces._flat import Wrapped
from ..base import AbstractFilter, Notes, State
from ..weighting import bayes, check_density
from .degeneracy import WORN_DOWN, Families
from .linearity import bends_here, check_linear, signals_of
from .marginal import Marginal, Split

_COLLAPSED = Caution(
    26,
    "nearly all the weight fell on a few marginalised particles, so the estimate and its "
    "covariance mean little. Add particles, or sample fewer states.",
)
_Branch = Callable[[Marginal, Stream], Marginal]


class _Branched(NamedTuple):
    """N particles for each branch, one branch after another, and so mode by mode."""

    particles: Marginal
    seed: Array
    moves: Int[Array, ""]
    readings: Int[Array, ""]  # The rows so far in which something was seen.
    families: (
        Families | None
    )  # Of the N that went down the branches, if states are sampled.


class RaoBlackwellised(AbstractFilter):
    """Particles that each carry a Kalman filter, for a state (n,) that is partly linear.

    It samples only what makes the model nonlinear or not Gaussian: modes, jumps, the parts
    and scales of noises, and the states in `sampled`. Given those, the rest is Gaussian,
    and is worked out exactly. So it needs far fewer particles than `Particle`.

    `run` needs a key for it. With `extras=True` it returns the effective sample size `ess`
    (T,), and for a `Switching` signal the modes' `probabilities` (T, K). The gradient of its
    likelihood tends to the true one as the particles grow in number.

    Args:
        model: Its functions must be affine in the states that are not sampled, and its
            noises must not depend on them. A `Likelihood`, clutter or `Custom` noise may
            read only sampled states. A state that breaks this is refused by name.
        particles: How many, N. At each row, each is tried in every mode, and with and
            without a jump.
        sampled: The states to sample, by their names or their numbers.
        threshold: Without modes or jumps, resample when the effective sample size falls
            below this share.
    """

    particles: int = eqx.field(static=True)
    sampled: tuple[int, ...] = eqx.field(static=True)
    threshold: float = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        particles: int,
        sampled: str | int | Sequence[str | int] = (),
        *,
        threshold: float = 0.5,
    ):
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must lie in [0, 1]; got {threshold}.")
        check_type(model, Model, "A filter's model", "an fx.Model")
        self.model = model
        parts = (
            len(model.prior.weights) if isinstance(model.prior, GaussianMixture) else 1
        )
        least = max(len(signals_of(model)), parts)  # Each needs a particle of its own.
        self.particles = as_count(particles, "particles", least)
        self.sampled = _numbers_of(sampled, model)
        self.threshold = float(threshold)

    def __check_init__(self) -> None:
        model = self.model
        for signal in signals_of(model):
            if not isinstance(signal, AbstractAdditiveSignal):
                signal.refuse("RaoBlackwellised")
        model.check_flat("RaoBlackwellised", filters_for(Feature.CURVED))
        check_density(model, "RaoBlackwellised")
        size = 32 * sum(self._sizes) * (model.size + 1) ** 2
        check_fits(size, f"{self.particles:,} marginalised particles", "Use fewer.")
        if not is_tracing() and model.past is None:
            with contextlib.suppress(FunctionError):  # It may be waiting for inputs.
                model.count_readings(None)
                check_linear(model, self.sampled, 0.0, None)

    def validate_run(self, times: Times) -> None:
        waited = times.inputs is not None or self.model.past is not None
        if waited and not is_tracing():
            t = np.asarray(times.ts).ravel()[0]
            u = None if times.inputs is None else np.asarray(times.inputs)[0]
            check_linear(self.model, self.sampled, t, u)

    @property
    def _split(self) -> Split:
        return Split(self.model, self.sampled)

    @property
    def _sizes(self) -> list[int]:
        """How many particles each mode has, between a prediction and the next."""
        jumps = (
            isinstance(x, SDE) and x.jumps is not None for x in signals_of(self.model)
        )
        return [self.particles * (1 + has_jumps) for has_jumps in jumps]

    def _by_mode(self, values: Float[Array, " C"]) -> list[Array]:
        return jnp.split(values, list(itertools.accumulate(self._sizes))[:-1])

    def _state(self, cloud: _Branched, notes: Notes | None = None) -> State:
        split = self._split
        particles = cloud.particles
        weights = jnp.exp(particles.log_weight)
        mean, between = self.model.space.moments(particles.mean, weights)
        covs = map_rows(lambda factor: split.spent(factor).matrix, particles.factor)
        within = jnp.tensordot(weights, covs, 1)
        within = symmetrise(split.restored(split.restored(within).T))
        return State(mean, between + within, cloud, notes)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        leave_to_xla("it differentiates through resampling", only_derivative=True)
        model = self.model
        prior = model.prior
        seed = own_seed(key, "RaoBlackwellised")
        zero = jnp.zeros((), jnp.int32)
        dtype = prior.mean.dtype
        is_mixture = isinstance(prior, GaussianMixture)
        weights = prior.weights if is_mixture else jnp.ones(1, dtype)
        signal = model.signal
        start = signal.start if isinstance(signal, Switching) else jnp.ones(1, dtype)

        # No mode and no part of the prior is drawn. Each has its block of particles.
        parts = []
        log_weights = []
        for size, log_start in zip(self._sizes, safe_log(start), strict=True):
            for part, block in enumerate(np.array_split(range(size), len(weights))):
                log_weight = log_start + safe_log(weights[part]) - math.log(len(block))
                parts.append(jnp.full(len(block), part, jnp.int32))
                log_weights.append(jnp.full(len(block), log_weight))

        def first(part: Array, log_weight: Array, i: Array) -> Marginal:
            stream = Stream(seed, i, zero)
            mean = prior.mean
            cov = prior.cov
            if isinstance(prior, GaussianMixture):
                mean = prior.means[part]
                cov = prior.covs[part]
            if isinstance(prior, Uniform):  # It is Gaussian only given its own value.
                mean = model.draw_start(stream)
                cov = jnp.zeros_like(cov)
            return self._split.first(mean, cov, log_weight, stream, PRIOR_FOLD)

        numbers = jnp.arange(sum(self._sizes), dtype=jnp.int32)
        particles = map_rows(
            first, jnp.concatenate(parts), jnp.concatenate(log_weights), numbers
        )
        families = Families.founded(self.particles) if self.sampled else None
        return self._state(_Branched(particles, seed, zero, zero, families))

    def _resampled(
        self, log_weights: Float[Array, " C"], stream: Stream
    ) -> tuple[Int[Array, " N"], Float[Array, " N"]]:
        """Which particles go on, mode by mode, and with what weights."""
        groups = self._by_mode(log_weights)
        offsets = (stream.uniform(len(groups), log_weights.dtype) + 1) / 2
        chosen = []
        new = []
        first = 0
        for logs, count, offset in zip(groups, self._quotas, offsets, strict=True):
            # A mode that is ruled out keeps any of its particles, with no weight.
            is_possible = jnp.any(logs != -jnp.inf)
            logs = jnp.where(is_possible, logs, 0)
            total = jax.nn.logsumexp(logs)
            own = systematic(jnp.exp(logs - total), offset, count)
            # Each keeps the derivative of its chance of being chosen (Ścibior and Wood,
            # 2021), and all together that of the mode's weight.
            twin = total + logs[own] - jnp.mean(logs[own])
            even = with_derivative_of(jnp.full(count, total - math.log(count)), twin)
            chosen.append(first + own)
            new.append(jnp.where(is_possible, even, -jnp.inf))
            first += len(logs)
        return jnp.concatenate(chosen), jnp.concatenate(new)

    @property
    def _quotas(self) -> list[int]:
        """How many of each mode's particles go on."""
        return [len(x) for x in np.array_split(range(self.particles), len(self._sizes))]

    def _survivors(
        self, cloud: _Branched, moves: Array
    ) -> tuple[Marginal, Families | None, Array]:
        """N of the particles, their families, and whether those have become few."""
        particles = cloud.particles
        no_alarm = jnp.zeros((), bool)

        def resampled() -> tuple[Marginal, Families | None, Array]:
            stream = Stream(cloud.seed, jnp.asarray(sum(self._sizes)), moves)
            chosen, log_weights = self._resampled(particles.log_weight, stream)
            kept = jax.tree.map(lambda x: x[chosen], particles)
            kept = kept._replace(log_weight=log_weights)
            if cloud.families is None:
                return kept, None, no_alarm
            return kept, *cloud.families.resampled(chosen % self.particles)

        if sum(self._sizes) > self.particles:
            return resampled()
        as_it_is = (particles, cloud.families, no_alarm)
        depleted = sample_size(particles.log_weight) < self.threshold * self.particles
        return jax.lax.cond(
            anywhere(depleted),
            lambda: select(depleted, resampled(), as_it_is),
            lambda: as_it_is,
        )

    def _branches(self, motion: AbstractMotion, step: Step) -> list[_Branch]:
        """The ways in which one mode's motion can take a particle over the step."""
        split = self._split
        if isinstance(motion, Kicked):
            return [lambda own, stream: motion.walk(split, own, step, stream)[0]]
        if not isinstance(motion, Jumping):
            return [lambda own, stream: walk_pieces(motion, split, own, step, stream)]
        expected = motion.expected(step)

        def without_jumps(own: Marginal, stream: Stream) -> Marginal:
            own = walk_pieces(motion.smooth, split, own, step, stream)
            return own._replace(log_weight=own.log_weight - expected)

        def with_jumps(own: Marginal, stream: Stream) -> Marginal:
            own, log_chance = motion.walk(split, own, step, stream, at_least_one=True)
            log_any = with_derivative_of(safe_log(-jnp.expm1(-expected)), log_chance)
            return own._replace(log_weight=own.log_weight + log_any)

        return [without_jumps, with_jumps]

    def predict(self, state: State, step: Step) -> State:
        cloud: _Branched = state.memory
        moves = cloud.moves + 1
        parents, families, alarm = self._survivors(cloud, moves)
        motion = tabulated(self.model.motion, step)
        motions = motion.motions if isinstance(motion, Modal) else (motion,)
        numbers = jnp.arange(self.particles, dtype=jnp.int32)

        def down(branch: _Branch, own: Marginal, i: Array) -> Marginal:
            return branch(own, Stream(cloud.seed, i, moves))

        moved = []
        for mode, own_motion in enumerate(motions):
            entering = parents
            if isinstance(motion, Modal):
                pairs = zip(self._quotas, motion.chances(step)[:, mode], strict=True)
                logs = jnp.concatenate([jnp.full(k, safe_log(p)) for k, p in pairs])
                entering = parents._replace(log_weight=parents.log_weight + logs)
            for branch in self._branches(own_motion, step):
                own = numbers + len(moved) * self.particles
                moved.append(map_rows(functools.partial(down, branch), entering, own))
        particles = jax.tree.map(lambda *xs: jnp.concatenate(xs), *moved)
        # The weights sum to one already. Their derivative sums to zero only on average.
        particles = particles._replace(
            log_weight=jax.nn.log_softmax(particles.log_weight)
        )

        cautions = {}
        if families is not None:
            sampled = np.array(self.sampled)
            space = Wrapped(
                tuple(np.flatnonzero(np.isin(sampled, self.model.angles)).tolist())
            )
            before = cloud.particles.mean[:, sampled]
            after = moved[0].mean[:, sampled]
            families, cautions[WORN_DOWN] = families.judged(alarm, space, before, after)
        cloud = cloud._replace(particles=particles, moves=moves, families=families)
        return self._state(cloud, Notes(cautions=cautions))

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        model = self.model
        cloud: _Branched = state.memory
        count = sum(self._sizes)

        def take_in(own: Marginal, i: Array) -> tuple[Marginal, Array]:
            stream = Stream(cloud.seed, i, cloud.readings).apart(HIDDEN_FOLD)
            after, log = self._split.updated(own, y, step, stream)
            return select(jnp.isnan(log), own, after), log

        particles, logs = map_rows(
            take_in, cloud.particles, jnp.arange(count, dtype=jnp.int32)
        )
        log_weights, notes = bayes(particles.log_weight, logs)
        innovation = None
        if isinstance(model.sensor, AbstractAdditive):
            expected, _ = self.expected_function(state, step)
            expected += model.sensor.bias(state.mean, step)
            innovation = model.residual(y, expected, step)
        variances = jnp.diag(jnp.asarray(state.cov))
        known = jax.lax.stop_gradient((state.mean, variances, y))
        bends = bends_here(model, self.sampled, *known, step)
        assert notes.code is not None
        code = jnp.where(bends, int(Result.NOT_LINEAR), notes.code)

        size = sample_size(log_weights)
        extras = {"ess": size}
        if isinstance(model.signal, Switching):
            groups = self._by_mode(jnp.exp(log_weights))
            extras["probabilities"] = jnp.stack([jnp.sum(x) for x in groups])
        fewest = self._quotas[-1]  # All the weight may rightly lie in one mode.
        cautions: Cautions = {_COLLAPSED: size < min(fewest / 50, max(2, fewest / 1000))}
        cloud = cloud._replace(
            particles=particles._replace(log_weight=log_weights),
            readings=cloud.readings + jnp.any(step.seen).astype(jnp.int32),
        )
        notes = Notes(innovation, None, notes.log_likelihood, code, extras, cautions)
        return self._state(cloud, notes)

    def expected_function(self, state: State, step: Step) -> tuple[Array, Array]:
        particles: Marginal = state.memory.particles
        split = self._split

        def one(own: Marginal) -> tuple[Array, Array]:
            value, spread = split.reading(own, step)
            return value, Factor(spread, split.spent(own.factor).weights).matrix

        values, covs = map_rows(one, particles)
        is_defined = ~jnp.any(jnp.isnan(values) & step.seen[None], axis=1)
        weights = jnp.where(is_defined, jnp.exp(particles.log_weight), 0)
        weights = weights / jnp.sum(weights)
        values = jnp.where(is_defined[:, None], values, 0)
        covs = jnp.where(is_defined[:, None, None], covs, 0)
        mean, between = Wrapped(self.model.sensor.angles).moments(values, weights)
        return mean, between + jnp.tensordot(weights, covs, 1)


def _numbers_of(states: str | int | Sequence[str | int], model: Model) -> tuple[int, ...]:
    names = model.names or ()
    numbers = []
    for state in states if np.ndim(states) else [states]:  # type: ignore[union-attr]
        if not isinstance(state, str):
            numbers.append(as_count(state, "Each number in sampled", 0))
        elif state in names:
            numbers.append(names.index(state))
        else:
            known = f"only {list(names)}" if names else "as it was given no names="
            raise ValueError(
                f"sampled names {state!r}, but the model has no such state, {known}."
            )
    check_indices(tuple(numbers), model.size, "sampled")
    return tuple(sorted(set(numbers)))
