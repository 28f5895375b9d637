"""What the exported functions compute, in JAX. The engine turns each into C."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from .._checks.errors import Cautions, Result, numbers_of
from .._driver.feedback import Feedback, filter_of
from .._learning.parameters import Parameters
from .._numerics.factor import Factor
from .._numerics.linalg import safe_sqrt
from .._verbs.live.states import AnyState
from .._verbs.live.stepper import Stepper, restarted
from .tunables import Tunable, tunables_of, with_values

_ROUNDING = 1e-3  # Of a correlation, in a covariance that was stored or typed in.


class Row(NamedTuple):
    dt: Float[Array, ""]
    y: Float[Array, " m"]
    looks: Bool[Array, " m"]
    u: Array | None  # In reals, even where the model wants whole numbers.


class Firmware(eqx.Module):
    """A `Stepper` whose tunable parameters arrive as a list of `values`."""

    stepper: Stepper
    start: AnyState
    parameters: Parameters | None
    places: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)
    # Those of the carry that a filter works out from the parameters once, at its start.
    derived: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, stepper: Stepper, where: Callable[[Any], Any] | None) -> "Firmware":
        start = jax.tree.map(np.asarray, stepper.init())
        if not np.isfinite(start.mean).all():
            raise ValueError(
                "The filter's first state is not finite. Run it, to see why."
            )
        if where is None:
            return cls(stepper, start, None, ())
        parameters = Parameters(stepper.entrant, where, start.mean.dtype)
        places = tuple(
            None if mask is None else tuple(np.flatnonzero(mask).tolist())
            for mask in parameters.masks
        )
        return cls(stepper, start, parameters, places)

    @property
    def tunables(self) -> list[Tunable]:
        return [] if self.parameters is None else tunables_of(self.parameters)

    def stepper_at(self, values: list[Array]) -> Stepper:
        if self.parameters is None:
            return self.stepper
        entrant = with_values(self.parameters, self.places, values)
        policy = entrant.policy if isinstance(entrant, Feedback) else None
        return eqx.tree_at(
            lambda stepper: (stepper.filter, stepper.policy),
            self.stepper,
            (filter_of(entrant), policy),
            is_leaf=lambda x: x is None,
        )

    def noted_step(
        self, state: AnyState, values: list[Array], row: Row
    ) -> tuple[AnyState, Cautions]:
        stepper = self.stepper_at(values)
        if self.derived:
            fresh = stepper.init().carry
            carry = (
                fresh[k] if k in self.derived else x for k, x in enumerate(state.carry)
            )
            state = state._replace(carry=tuple(carry))
        u = row.u
        if u is not None and stepper.u is not None and u.dtype != stepper.u.dtype:
            # An index that is no whole number must not pass for one.
            whole = u.astype(stepper.u.dtype)
            failed = Result.NON_FINITE.when(jnp.any(whole.astype(u.dtype) != u))
            state = state._replace(result=jnp.where(state.result, state.result, failed))
            u = whole
        state, notes = stepper.noted_step(state, row.dt, row.y, u, looks=row.looks)
        return state, notes.cautions

    def step(
        self, state: AnyState, values: list[Array], row: Row
    ) -> tuple[AnyState, UInt32[Array, ""]]:
        """The next state, and a bit for each warning."""
        state, cautions = self.noted_step(state, values, row)
        bits = jnp.zeros((), jnp.uint32)
        for text, bit in numbers_of(cautions).items():
            bits |= cautions[text].astype(jnp.uint32) << bit
        return state, bits

    def set(
        self,
        state: AnyState,
        values: list[Array],
        mean: Float[Array, " n"],
        cov: Float[Array, "d d"],
    ) -> tuple[AnyState, Bool[Array, ""]]:
        """The state with this belief, and whether that is a valid one."""
        stepper = self.stepper_at(values)
        if self.start.cov is None:  # Such a filter has no use for one.
            cov = jnp.diag(stepper.filter.model.prior.variances)
        elif cov.ndim == 1:
            cov = jnp.diag(cov)
        state = restarted(stepper, state, mean, cov)
        return state, jnp.isfinite(state.mean).all() & _is_covariance(cov)

    def with_derived(self, derived: tuple[int, ...]) -> "Firmware":
        return dataclasses.replace(self, derived=derived)


def _is_covariance(cov: Float[Array, "d d"]) -> Bool[Array, ""]:
    """Whether it is symmetric, with no direction of negative variance. NaN never is."""
    deviations = safe_sqrt(jnp.diag(cov))
    error = jnp.abs(Factor.nearest(cov).matrix - cov)
    return jnp.all(error <= _ROUNDING * deviations[:, None] * deviations[None])
