"""Interacting multiple models (Blom and Bar-Shalom, 1988)."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._checks.arguments import as_chances, as_rates, check_type
from ..._checks.capabilities import Feature, filters_for
from ..._checks.constraints import PROBABILITIES, SCALE
from ..._engine import select
from ..._model.aligning import AbstractBank, aligned
from ..._model.maps import with_fields
from ..._model.model import Model
from ..._model.sensors.additive import AbstractAdditive
from ..._model.signals.switching import Switching
from ..._model.times import Step, Times, count_rows, member_step, member_times
from ..._numerics.angles import mask
from ..._numerics.discretise import chances_over
from ..._numerics.factor import Diagonal, Factor
from ..._numerics.quaternions import entries_of
from ..base import AbstractFilter, AbstractSmoother, Notes, Rows, State
from ..standardised import mixed
from .gate import AbstractGatedFilter, gated, update_together
from .imm_smoother import Gaussians, step_back
from .iterated import IteratedKalman
from .kalman import ExtendedKalman, needs_period
from .overshoot import OVERSHOT

_LARGEST_LOG = 30.0
_RULED_OUT = 0.01  # A model's chance.


class _Bank(NamedTuple):
    members: tuple[State, ...]
    chances: Float[Array, " K"]  # As `_packed` gives them.


class _Switch(NamedTuple):
    """The models' chances across one step."""

    shares: Float[Array, "K K"]  # Column j: of each model before, given model j after.
    logs: Float[Array, " K"]  # Of each model after.


class InteractingModels(AbstractSmoother, AbstractBank):
    """A bank of K filters for a state (n,) that switches between K ways of moving.

    Before each step, each filter starts from a mixture of all the estimates. After it,
    each is weighed by its likelihood. With `extras=True`, `run` returns the models'
    `probabilities` (T, K). The innovation and the NIS are those of the mixture of the
    models' predictions. `smooth` goes back as Lopez and Danès (2017) do.

    If all models have names, their states are matched by those. The bank has the states of
    the largest model, and then any others. A model holds still what it does not have.

    Args:
        filters: Gaussian filters, with one kind of sensor. If they have gates,
            a reading is left out only when every one of them would reject it.
        transition: (K, K). Row i holds the chances of each model following model i, at
            each row. It sums to one.
        probabilities: Of the models at the first time, (K,). By default they are equal.
        rates: Instead of `transition`, (K, K): how often model i turns into model j, per
            unit of time. The diagonal is zero, or minus the rest of its row.
    """

    filters: tuple[AbstractFilter, ...]
    transition: Float[Array, "K K"] | None = eqx.field(metadata=PROBABILITIES)
    probabilities: Float[Array, " K"] = eqx.field(metadata=PROBABILITIES)
    rates: Float[Array, "K K"] | None = eqx.field(metadata=SCALE)

    def __init__(
        self,
        filters: Sequence[AbstractFilter],
        transition: ArrayLike | None = None,
        probabilities: ArrayLike | None = None,
        *,
        rates: ArrayLike | None = None,
    ):
        check_type(filters, Sequence, "filters", "a list of filters")
        for filter in filters:
            check_type(filter, AbstractFilter, "Each filter", "such as fx.Kalman(model)")
            filter.model.prior.check_proper("InteractingModels")
            if not (filter.is_gaussian or isinstance(filter, IteratedKalman)):
                raise ValueError(
                    f"InteractingModels mixes means and covariances, and a {type(filter).__name__} "
                    f"keeps something else. Use {filters_for(Feature.BANK)}."
                )
        models = aligned([filter.model for filter in filters])
        if len({(x.size, x.dimension, x.sensor.reads_increments) for x in models}) != 1:
            raise ValueError(
                "InteractingModels needs one or more filters with one state and one kind "
                "of sensor. If their states differ, give each model names=, and they are "
                "matched by those."
            )
        if 0 < len(gated(filters)) < len(filters):
            raise ValueError(
                "A bank leaves a reading out only when all of its filters would, so that "
                "their likelihoods stay comparable. Give gate= to all of them, or to none."
            )
        count = len(filters)
        pairs = zip(filters, models, strict=True)
        if any(needs_period(x) and x.model.size < model.size for x, model in pairs):
            raise ValueError(
                "A steady filter in a bank must have every state, since one that it only "
                "holds never settles. Drop steady=True."
            )
        self.model = models[0]
        self.filters = tuple(filters)
        if (transition is None) == (rates is None):
            raise ValueError(
                "InteractingModels takes either transition=, for each row, or rates=, per "
                "unit of time."
            )
        self.transition = None
        if transition is not None:
            self.transition = as_chances(transition, "transition", (count, count))
        self.rates = None if rates is None else as_rates(rates, count)
        if probabilities is None:
            chain = self.rates if self.transition is None else self.transition
            probabilities = np.full(count, 1 / count, chain.dtype)  # type: ignore[union-attr]
        self.probabilities = as_chances(probabilities, "probabilities", (count,))

    @classmethod
    def of(
        cls, model: Model, filter: Callable[[Model], AbstractFilter] = ExtendedKalman
    ) -> "InteractingModels":
        """The bank for a model whose signal is a `Switching` one, of K modes.

        Args:
            model: Gives the chances (K, K) or the rates, and the modes at the start.
            filter: Makes the filter of one mode from that mode's model.
        """
        check_type(model, Model, "model", "an fx.Model")
        signal = model.signal
        check_type(signal, Switching, "The model's signal", "an fx.Switching")
        assert isinstance(signal, Switching)
        filters = [
            filter(eqx.tree_at(lambda x: x.signal, model, own)) for own in signal.signals
        ]
        return cls(filters, signal.chances, signal.start, rates=signal.rates)

    def _aligned(self) -> "InteractingModels":
        models = aligned([filter.model for filter in self.filters])
        filters = [
            x if x.model is model else eqx.tree_at(lambda x: x.model, x, model)
            for x, model in zip(self.filters, models, strict=True)
        ]
        return with_fields(self, filters=tuple(filters))

    def _models(self) -> list[Model]:
        return [filter.model for filter in self.filters]

    def validate_run(self, times: Times) -> None:
        for filter in self.filters:
            filter.validate_run(times)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        members = [
            x.init(member_times(times, j), key) for j, x in enumerate(self.filters)
        ]
        return self._state(members, _logs_of(self.probabilities))

    def predict(self, state: State, step: Step) -> State:
        bank: _Bank = state.memory
        shares, logs = self._switch(bank, step)
        moved = []
        for j, (filter, own) in enumerate(zip(self.filters, bank.members, strict=True)):
            mean, cov = Gaussians.of(bank.members, shares[:, j]).merged(self.model.space)
            mixed = State(mean, cov, own.memory)
            if isinstance(filter, IteratedKalman):
                # Its window tells of its own past, which is no longer that of the mixture.
                is_mixed = jnp.any(jnp.delete(shares[:, j], j) > 0)
                mixed = select(is_mixed, filter.restarted(mixed), mixed)
            moved.append(filter.predict(mixed, member_step(step, j)))
        return self._state(moved, logs, _troubles(moved))

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        bank: _Bank = state.memory
        before = _logs_of(bank.chances)
        members = update_together(self.filters, bank.members, y, step)
        notes = [member.notes or Notes() for member in members]
        rejected = notes[0].rejected
        if rejected is not None:
            step = dataclasses.replace(step, seen=step.seen & ~rejected)
        logs = jnp.stack([jnp.asarray(x.log_likelihood) for x in notes])
        possible = before > -jnp.inf
        top = jax.lax.stop_gradient(jnp.max(jnp.where(possible, logs, -jnp.inf)))
        joint = jnp.where(possible, before + (logs - top), -jnp.inf)
        total = jax.nn.logsumexp(joint)
        after = joint - total
        innovation, nis, scaled = self._surprise(bank, notes, step)
        scaled = mixed([x.standardised for x in notes], jnp.exp(after), scaled)
        own = Notes(
            innovation,
            nis,
            top + total,
            extras={"probabilities": jnp.exp(after)},
            rejected=rejected,
            standardised=scaled,
        )
        members = [_excused(x, after[k]) for k, x in enumerate(members)]
        return self._state(members, after, _troubles(members).then(own))

    def retrace(self, states: State, rows: Rows) -> State:
        if any(isinstance(x, IteratedKalman) and x.constraints for x in self.filters):
            raise ValueError(
                "A bank's smoother would break its filters' constraints. Smooth with one "
                "IteratedKalman alone."
            )
        space = self.model.space
        last = count_rows(rows.times) - 1

        def back(later: Gaussians, row: tuple[_Bank, Array]) -> tuple[Gaussians, State]:
            bank, k = row
            step = rows.times.step(k + 1, rows[k][1].seen)

            def across() -> Gaussians:
                shares = self._switch(bank, step).shares
                return step_back(self.filters, bank.members, shares, later, step)

            # Where time stands still, as it does past the last row, nothing switches.
            now = jax.lax.cond(step.dt != 0, across, lambda: later)
            notes = Notes(extras={"probabilities": now.weights})
            return now, State(*now.merged(space), notes=notes)

        end: _Bank = jax.tree.map(lambda x: x[last], states.memory)
        first = Gaussians.of(end.members, jnp.exp(_logs_of(end.chances)))
        return jax.lax.scan(back, first, (states.memory, rows.numbers), reverse=True)[1]

    def _state(
        self, members: Sequence[State], logs: Array, notes: Notes | None = None
    ) -> State:
        bare = tuple(State(s.mean, s.cov_matrix, s.memory) for s in members)
        mean, cov = Gaussians.of(bare, jnp.exp(logs)).merged(self.model.space)
        return State(mean, cov, _Bank(bare, _packed(logs)), notes)

    def _switch(self, bank: _Bank, step: Step) -> _Switch:
        logs = _logs_of(bank.chances)[:, None]
        if self.transition is None:
            assert self.rates is not None
            chances = chances_over(self.rates, step.dt)
        else:
            chances = step.once_a_row(self.transition)
        # Each column is scaled by its largest entry, so that none underflows as a whole.
        top = jax.lax.stop_gradient(jnp.max(logs + jnp.log(chances), axis=0))
        top = jnp.where(jnp.isfinite(top), top, 0)
        joint = chances * jnp.exp(jnp.minimum(logs - top[None], _LARGEST_LOG))
        totals = jnp.sum(joint, axis=0)
        # A model that nothing leads to keeps its own estimate.
        shares = jnp.where(totals[None] == 0, jnp.eye(len(logs), dtype=logs.dtype), joint)
        return _Switch(shares / jnp.sum(shares, axis=0)[None], top + _logs_of(totals))

    def _surprise(
        self, bank: _Bank, notes: Sequence[Notes], step: Step
    ) -> tuple[
        Float[Array, " m"] | None, Float[Array, ""] | None, Float[Array, " m"] | None
    ]:
        """The innovation, the NIS and the residuals, by the moments of the next reading."""
        innovations = [x.innovation for x in notes if x.innovation is not None]
        if len(innovations) < len(notes):
            return None, None, None
        weights = jnp.exp(_logs_of(bank.chances))
        each = jnp.stack(innovations)
        innovation = weights @ each
        if not all(isinstance(f.model.sensor, AbstractAdditive) for f in self.filters):
            return innovation, None, None
        covs = [
            _reading_cov(filter, bank.members[j], member_step(step, j))
            for j, filter in enumerate(self.filters)
        ]
        apart = each - innovation[None]
        covs = jnp.stack(covs) + apart[:, :, None] * apart[:, None]
        cov = jnp.sum(weights[:, None, None] * covs, axis=0)
        # A reading whose noise has no finite variance is never surprising.
        counts = step.seen & jnp.isfinite(jnp.diagonal(cov))
        cov = jnp.where(counts[:, None] & counts[None], cov, 0)
        is_plain = counts & ~mask(entries_of(self.model.sensor.quaternions), len(counts))
        is_plain &= jnp.diagonal(cov) > 0
        spreads = jnp.sqrt(jnp.where(is_plain, jnp.diagonal(cov), 1))
        scaled = jnp.where(is_plain, innovation / spreads, jnp.nan)
        return innovation, Factor.nearest(cov).mahalanobis(innovation), scaled


def members_of(state: State) -> tuple[tuple[State, ...], Float[Array, " K"]]:
    """The estimates of a bank's K filters, and their probabilities."""
    bank: _Bank = state.memory
    return bank.members, jnp.exp(_logs_of(bank.chances))


def _reading_cov(filter: AbstractFilter, state: State, step: Step) -> Float[Array, "m m"]:
    """The covariance of the innovation, as this filter sees it."""
    _, cov = filter.expected_function(state, step)
    assert cov is not None  # A bank takes only filters that have a covariance.
    if isinstance(filter, AbstractGatedFilter):
        noise = filter.reading_noise(state, step)
    else:
        noise = filter.model.additive("A NIS").noise_factor(state.mean, step)
    # Infinite variances times the zeros beside them would give NaN.
    is_diagonal = isinstance(noise, Diagonal)
    return cov + (jnp.diag(noise.variances) if is_diagonal else noise.matrix)


def _packed(logs: Float[Array, " K"]) -> Float[Array, " K"]:
    """Probabilities, or where they would underflow their logarithms, which are negative.

    A model that has long been out of favour can then still come back.
    """
    return jnp.where((logs > -_LARGEST_LOG) | jnp.isneginf(logs), jnp.exp(logs), logs)


def _logs_of(packed: Float[Array, " K"]) -> Float[Array, " K"]:
    logs = jnp.log(jnp.where(packed > 0, packed, 1))
    return jnp.where(packed > 0, logs, jnp.where(packed == 0, -jnp.inf, packed))


def _excused(member: State, log_chance: Float[Array, ""]) -> State:
    """A model that the reading has ruled out may overshoot, and does no harm."""
    notes = member.notes
    if notes is None or OVERSHOT not in notes.cautions:
        return member
    matters = notes.cautions[OVERSHOT] & (log_chance > math.log(_RULED_OUT))
    notes = dataclasses.replace(notes, cautions=notes.cautions | {OVERSHOT: matters})
    return dataclasses.replace(member, notes=notes)


def _troubles(members: Sequence[State]) -> Notes:
    notes = functools.reduce(Notes.then, (member.notes or Notes() for member in members))
    return Notes(code=notes.code, cautions=notes.cautions)
