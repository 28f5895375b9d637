"""A model's natural units, so that a network sees numbers near one."""

import contextlib
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arguments import as_positive
from .model import Model
from .shapes import FunctionError

_T = TypeVar("_T")


class Units(eqx.Module):
    origin: Float[Array, " n"]
    state: Float[Array, " n"]
    time: Float[Array, ""]
    timeless: (
        Literal[True] | None
    )  # A file that does not say stands for a network that reads t.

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


def with_clocks(tree: _T, reads: Callable[[str], bool] = lambda path: True) -> _T:
    """With the networks at the chosen paths reading the time."""

    def one(path: tuple, node: Any) -> Any:
        if (
            isinstance(node, Units)
            and node.timeless
            and reads(jax.tree_util.keystr(path))
        ):
            return eqx.tree_at(lambda units: units.timeless, node, None)
        return node

    return jax.tree.map_with_path(one, tree, is_leaf=lambda node: isinstance(node, Units))
