"""A model's natural units, so that a network sees numbers near one."""

import contextlib
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arguments import as_positive
from .model import Model
from .shapes import FunctionError


class Units(eqx.Module):
    origin: Float[Array, " n"]
    state: Float[Array, " n"]
    time: Float[Array, ""]
    timeless: Literal[True] | None  # `None` if the network reads t.

    def __init__(
        self, model: Model, horizon: float, clock: bool | None = True, inputs: Any = None
    ):
        variances = model.prior.variances
        self.origin = model.prior.mean
        self.state = jnp.sqrt(jnp.where(variances > 0, variances, 1))
        if model.space.angles is None:
            self.state = model.space.in_entries(self.origin, self.state)
            self.state = jnp.maximum(self.state, 0.1 * jnp.median(self.state))
        self.time = as_positive(horizon, "horizon", max_ndim=0)
        if clock is None:
            with contextlib.suppress(FunctionError):  # It is waiting for inputs.
                clock = model.uses_time(
                    None if inputs is None else jnp.asarray(inputs)[0]
                )
        self.timeless = None if clock else True

    def features(self, t: Array, x: Float[Array, " n"]) -> tuple[Array, Array]:
        clock = jnp.zeros_like(t) if self.timeless else 2 * t / self.time - 1
        return clock, (x - self.origin) / self.state
