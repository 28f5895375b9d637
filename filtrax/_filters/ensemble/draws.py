"""The members' random numbers. They are those of any `Stream`, drawn at less cost."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

from ..._engine import map_rows
from ..._model.model import Model
from ..._model.priors import Gaussian
from ..._numerics.loops import anywhere
from ..._numerics.random import Stream, to_normal

_QUICKLY_FACTORISED = 128  # States.


class MemberStream(Stream):
    """XLA vectorises only along the last axis, which one member's draws may not fill."""

    def normal(
        self, count: int, dtype: DTypeLike, fold: Array | int = 0
    ) -> Float[Array, " count"]:
        return _to_normal_in_one_row(self.uniform(count, dtype, fold=fold))


@custom_vmap
def _to_normal_in_one_row(uniform: Float[Array, " k"]) -> Float[Array, " k"]:
    # The barriers keep XLA from fusing this loop into one of another shape.
    barrier = jax.lax.optimization_barrier
    return barrier(to_normal(barrier(uniform)))


@_to_normal_in_one_row.def_vmap
def _(size: int, batched: list[bool], uniform: Array) -> tuple[Array, bool]:
    return _to_normal_in_one_row(uniform.ravel()).reshape(uniform.shape), batched[0]


def first_members(
    model: Model, seed: UInt32[Array, "2"], count: int
) -> Float[Array, "N n"]:
    """Draws from the prior."""
    prior = model.prior
    is_matrix = isinstance(prior, Gaussian) and prior.cov.ndim == 2
    is_large = is_matrix and model.dimension > _QUICKLY_FACTORISED
    return (_drawn_sparingly if is_large else _drawn)(model, seed, count)


def _drawn(model: Model, seed: Array, count: int) -> Array:
    return map_rows(lambda i: model.draw_start(Stream(seed, i, 0 * i)), jnp.arange(count))


@eqx.filter_custom_jvp
def _drawn_sparingly(model: Model, seed: Array, count: int) -> Array:
    """To factorise a matrix can take longer than the whole run. A diagonal needs none."""
    cov = model.prior.cov
    is_full = jnp.any((cov != 0) & ~jnp.eye(len(cov), dtype=bool))
    independent = eqx.tree_at(lambda x: x.prior.cov, model, jnp.diag(cov))
    return jax.lax.cond(
        anywhere(is_full),
        lambda: _drawn(model, seed, count),
        lambda: _drawn(independent, seed, count),
    )


# The zeros of a diagonal matrix have slopes too.
_drawn_sparingly.def_jvp(
    lambda primals, tangents: eqx.filter_jvp(_drawn, primals, tangents)
)
