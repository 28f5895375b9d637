"""Interacting multiple models (Blom and Bar-Shalom, 1988), on the public interface alone."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._checks.arguments import as_positive, check_type
from ..._checks.capabilities import Feature, filters_for
from ..._checks.constraints import PROBABILITIES
from ..._checks.tracing import concrete
from ..._model.times import Step, Times
from ..base import AbstractFilter, Notes, State

_LARGEST_LOG = 30.0


class InteractingModels(AbstractFilter):
    """A bank of K filters for a state (n,) that switches between K ways of moving.

    Before each step, each filter starts from a mixture of all the estimates. After it,
    each is weighed by its likelihood. With `extras=True`, `run` returns the models'
    `probabilities` (T, K).

    Args:
        filters: Filters that keep only a mean and a covariance, on one state and sensor.
        transition: (K, K). Row i holds the chances of each model following model i, at
            each row. It sums to one.
        probabilities: Of the models at the first time, (K,). By default they are equal.
    """

    filters: tuple[AbstractFilter, ...]
    transition: Float[Array, "K K"] = eqx.field(metadata=PROBABILITIES)
    probabilities: Float[Array, " K"] = eqx.field(metadata=PROBABILITIES)

    def __init__(
        self,
        filters: Sequence[AbstractFilter],
        transition: ArrayLike,
        probabilities: ArrayLike | None = None,
    ):
        check_type(filters, Sequence, "filters", "a list of filters")
        for filter in filters:
            check_type(filter, AbstractFilter, "Each filter", "such as fx.Kalman(model)")
            filter.model.prior.check_proper("InteractingModels")
            if not filter.is_gaussian:
                raise ValueError(
                    f"InteractingModels mixes means and covariances, and a {type(filter).__name__} "
                    f"keeps something else. Use {filters_for(Feature.BANK)}."
                )
        if (
            len(
                {
                    (f.model.size, f.model.dimension, f.model.sensor.reads_increments)
                    for f in filters
                }
            )
            != 1
        ):
            raise ValueError(
                "InteractingModels needs one or more filters with one state and one kind "
                "of sensor. Pad the smaller states with components that stay at zero."
            )
        count = len(filters)
        self.model = filters[0].model
        self.filters = tuple(filters)
        self.transition = _as_chances(transition, "transition", (count, count))
        even = jnp.full(count, 1 / count, self.transition.dtype)
        self.probabilities = _as_chances(
            even if probabilities is None else probabilities, "probabilities", (count,)
        )

    def validate_run(self, times: Times) -> None:
        for filter in self.filters:
            filter.validate_run(times)

    def _mixed(self, members: Sequence[State], weights: Array) -> tuple[Array, Array]:
        mean, between = self.model.space.moments(
            jnp.stack([s.mean for s in members]), weights
        )
        return mean, between + sum(
            w * jnp.asarray(s.cov_matrix) for w, s in zip(weights, members, strict=True)
        )

    def _state(
        self, members: Sequence[State], logs: Array, notes: Notes | None = None
    ) -> State:
        bare = tuple(State(s.mean, s.cov_matrix, s.memory) for s in members)
        return State(*self._mixed(bare, jnp.exp(logs)), (bare, _packed(logs)), notes)

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        members = [f.init(times, key) for f in self.filters]
        return self._state(members, _logs_of(self.probabilities))

    def predict(self, state: State, step: Step) -> State:
        members = state.memory[0]
        logs = _logs_of(state.memory[1])[:, None]
        # Each column is scaled by its largest entry, so that none underflows as a whole.
        top = jax.lax.stop_gradient(jnp.max(logs + jnp.log(self.transition), axis=0))
        top = jnp.where(jnp.isfinite(top), top, 0)
        joint = self.transition * jnp.exp(jnp.minimum(logs - top[None], _LARGEST_LOG))
        moved = []
        for j, (filter, own) in enumerate(zip(self.filters, members, strict=True)):
            # A model that nothing leads to keeps its own estimate.
            own_only = jnp.eye(len(members), dtype=joint.dtype)[j]
            shares = jnp.where(jnp.sum(joint[:, j]) == 0, own_only, joint[:, j])
            moved.append(
                filter.predict(
                    State(*self._mixed(members, shares / jnp.sum(shares)), own.memory),
                    step,
                )
            )
        return self._state(
            moved, top + _logs_of(jnp.sum(joint, axis=0)), _troubles(moved)
        )

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        members = state.memory[0]
        before = _logs_of(state.memory[1])
        members = [
            f.update(own, y, step) for f, own in zip(self.filters, members, strict=True)
        ]
        notes = [member.notes or Notes() for member in members]
        logs = jnp.stack([x.log_likelihood for x in notes])  # type: ignore[arg-type]
        possible = before > -jnp.inf
        top = jax.lax.stop_gradient(jnp.max(jnp.where(possible, logs, -jnp.inf)))
        joint = jnp.where(possible, before + (logs - top), -jnp.inf)
        total = jax.nn.logsumexp(joint)
        innovation = None
        if all(x.innovation is not None for x in notes):
            innovation = jnp.exp(before) @ jnp.stack([x.innovation for x in notes])  # type: ignore[arg-type]
        after = joint - total
        own = Notes(
            innovation, None, top + total, extras={"probabilities": jnp.exp(after)}
        )
        return self._state(members, after, _troubles(members).then(own))


def _packed(logs: Float[Array, " K"]) -> Float[Array, " K"]:
    """Probabilities, or where they would underflow their logarithms, which are negative.

    A model that has long been out of favour can then still come back.
    """
    return jnp.where((logs > -_LARGEST_LOG) | jnp.isneginf(logs), jnp.exp(logs), logs)


def _logs_of(packed: Float[Array, " K"]) -> Float[Array, " K"]:
    logs = jnp.log(jnp.where(packed > 0, packed, 1))
    return jnp.where(packed > 0, logs, jnp.where(packed == 0, -jnp.inf, packed))


def _troubles(members: Sequence[State]) -> Notes:
    notes = functools.reduce(Notes.then, (member.notes or Notes() for member in members))
    return Notes(code=notes.code, cautions=notes.cautions)


def _as_chances(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    array = as_positive(value, name, max_ndim=2, zero=True)
    if array.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} for {shape[0]} filters; got {array.shape}."
        )
    known = concrete(value)
    if known is not None and not np.allclose(known.sum(-1), 1, atol=1e-5):
        raise ValueError(
            f"Each row of {name} must sum to 1; got {known.sum(-1)}. If its columns do, "
            f"transpose it."
        )
    return array
