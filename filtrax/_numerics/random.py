"""Random numbers as a pure function of (key, path, step).

Results therefore do not depend on block size or device count. The generator is JAX's own, Threefry,
but written out so that it fuses with the step that uses it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._engine.threefry import threefry


def seed_from(key: PRNGKeyArray) -> UInt32[Array, "2"]:
    return jax.random.bits(key, (2,), jnp.uint32)


class Stream(NamedTuple):
    """The random numbers of one path at one step: a row of them for each `fold`."""

    seed: UInt32[Array, "2"]
    path: Array
    step: Array

    def uniform(
        self, count: int, dtype: Any, start: int = 0, fold: Array | int = 0
    ) -> Float[Array, " count"]:
        """Entries `start` to `start + count` of a row, uniform on (-1, 1)."""
        pairs = jnp.arange(start // 2, (start + count + 1) // 2, dtype=jnp.uint32)
        shift, path, step = (
            jnp.asarray(x).astype(jnp.uint32) for x in (fold, self.path, self.step)
        )
        key = (self.seed[0] + pairs, self.seed[1] + shift)
        halves = threefry(key, path, step)
        if count == 1:
            return to_uniform(halves[start % 2], dtype)
        words = jnp.stack(halves, axis=1).ravel()
        return to_uniform(words[start % 2 :][:count], dtype)

    def normal(
        self, count: int, dtype: Any, fold: Array | int = 0
    ) -> Float[Array, " count"]:
        return to_normal(self.uniform(count, dtype, fold=fold))


def to_uniform(words: UInt32[Array, "..."], dtype: Any) -> Float[Array, "..."]:
    """Midpoints of 2³² cells of (-1, 1), or of the 2²⁴ that float32 can tell apart."""
    signed = jax.lax.bitcast_convert_type(words, jnp.int32)
    if dtype == jnp.float64:
        return (signed.astype(dtype) + 0.5) * 2.0**-31
    return ((signed >> 8).astype(dtype) + 0.5) * 2.0**-23


def to_normal(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    return math.sqrt(2) * jax.lax.erf_inv(uniform)
