"""A filter whose estimate drives the system that it watches."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks.arguments import check_type, takes
from .._checks.errors import Cautions, Result, require
from .._checks.host import numpy_if_known
from .._display.words import describe, lines
from .._engine import compiled
from .._filters.base import AbstractFilter, State
from .._model.model import Model
from .._model.times import Step, Times, count_rows, take

_T = TypeVar("_T")
POLICY_FAILED = Result.POLICY_FAILED.advice  # Its key among the cautions.


class Feedback(eqx.Module):
    """A filter and a policy, which together close the loop: uₖ = policy(tₖ, meanₖ, covₖ).

    The policy sees the estimate of row k. The signal holds its u until row k + 1, whose
    sensor sees it too. The sensor of row 0 sees the policy at the filter's prior.

    It stands for a filter in `monte_carlo`, `tune`, `run`, `smooth`, `replay`, `Stepper`,
    `Online`, `save` and `export_c`. `simulate` takes it as `feedback=`.

    Attributes:
        filter: Any filter.
        policy: A function of (t (), mean (n,), cov (d, d)) that returns the input u. For
            `tune` to move its numbers, write it as an equinox module.
    """

    filter: AbstractFilter
    policy: Callable[[Array, Array, Array], ArrayLike]

    def __check_init__(self) -> None:
        check_type(
            self.filter, AbstractFilter, "filter", "a filter such as fx.Kalman(model)"
        )
        check_type(self.policy, Callable, "policy", "a function of (t, mean, cov)")
        if not takes(self.policy, 3):
            raise TypeError("The policy must take three arguments: policy(t, mean, cov).")

    def __repr__(self) -> str:
        return f"Feedback by {lines(describe(self.policy), {})}, from {self.filter!r}"

    @property
    def model(self) -> Model:
        """The filter's model."""
        return self.filter.model

    def control(self, t: Float[Array, ""], state: State) -> Array:
        """The input u for this estimate, of mean (n,)."""
        given = self.policy(t, state.mean, state.cov_matrix)  # type: ignore[arg-type]
        if given is None:
            raise TypeError("The policy returned None. It must return the input u.")
        u = jnp.asarray(given)
        return u.astype(t.dtype) if jnp.issubdtype(u.dtype, jnp.floating) else u


Entrant = AbstractFilter | Feedback


def check_entrant(entrant: object, name: str = "filter") -> None:
    wanted = "a filter such as fx.Kalman(model), or an fx.Feedback"
    check_type(entrant, (AbstractFilter, Feedback), name, wanted)


def filter_of(entrant: Entrant) -> AbstractFilter:
    return entrant.filter if isinstance(entrant, Feedback) else entrant


@compiled
def first_control(feedback: Feedback, t: Float[Array, ""]) -> Array:
    prior = feedback.model.prior
    mean = feedback.model.space.canonical(prior.mean)
    return feedback.control(t, State(mean.astype(t.dtype), prior.cov.astype(t.dtype)))


def as_seen_by(entrant: Entrant | None, times: Times) -> Times:
    """Under feedback the first input fills every row, so that shapes can be checked."""
    if not isinstance(entrant, Feedback):
        return times
    u = first_control(entrant, first_time(times.ts))
    return dataclasses.replace(times, inputs=_repeated(u, count_rows(times)))


@numpy_if_known
def first_time(xp: ModuleType, ts: Array) -> Array:
    return take(ts, 0) if xp is jnp else ts[0]


@numpy_if_known
def _repeated(xp: ModuleType, u: Array, rows: int) -> Array:
    return xp.broadcast_to(u, (rows, *u.shape))


def with_input(step: Step, u: Array | None) -> Step:
    """The step over which the signal holds a policy's u, and whose sensor sees it too."""
    return step if u is None else dataclasses.replace(step, u=u, u_before=u)


class LoopTimes(Times):
    """The times of a closed loop's log. Each row's input was held on the way to it."""

    @classmethod
    def of(cls, times: Times, applied: Array) -> "LoopTimes":
        fields = {x.name: getattr(times, x.name) for x in dataclasses.fields(times)}
        fields["inputs"] = applied
        return cls(**fields)

    def step(self, row: Array | int, seen: Bool[Array, " m"]) -> Step:
        step = super().step(row, seen)
        return with_input(step, step.u)


@numpy_if_known
def as_applied(xp: ModuleType, first: Array, us: Array, axis: int) -> Array:
    """The input on the way to each row, from those chosen after each, along this axis."""
    us = xp.moveaxis(us, axis, 0)
    first = xp.broadcast_to(first, us.shape[1:]).astype(us.dtype)
    return xp.moveaxis(xp.concatenate([first[None], us[:-1]]), 0, axis)


def has_failed(u: Array, state: State) -> Bool[Array, ""]:
    """Whether the policy is to blame. A loop that is unstable overflows by itself."""
    is_moderate = jnp.all(jnp.abs(state.mean) < jnp.finfo(state.mean.dtype).max ** 0.25)
    return jnp.any(jnp.isnan(u)) & is_moderate


def policy_caution(entrant: Entrant | None, result: Array) -> Cautions:
    """A flag that can be counted over paths, for `require_control`."""
    if not isinstance(entrant, Feedback):
        return {}
    return {POLICY_FAILED: result == int(Result.POLICY_FAILED)}


def require_control(value: _T, name: str, cautions: Cautions) -> _T:
    """`value`, unless these cautions say that a policy failed."""
    if POLICY_FAILED not in cautions:
        return value
    return require(value, cautions[POLICY_FAILED] == 0, f"{name}: {POLICY_FAILED}")
