"""Random numbers as a pure function of (key, path, step).

Results therefore do not depend on block size or device count. The generator is JAX's own, Threefry,
but written out so that it fuses with the step that uses it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._checks.host import to_device
from .._checks.tracing import concrete, is_tracing
from .._engine.functions.threefry import threefry as _rounds

threefry = jax.jit(_rounds)  # Its hundred operations are then traced only once.

# Two uses of one `Stream` are independent only if their folds differ. The sub-steps of a
# move count up from 0, so every other use has a number far above those. These decide what
# a key draws: add new ones, and never change one.
PRIOR_FOLD = 2**30  # The state at the first time.
JITTER_FOLD = 2**30 + 1  # What spreads particles out after resampling.
BACKWARD_FOLD = 2**30 + 2  # The particle smoother's choice of ancestors.
DETECTION_FOLD = 2**30 + 3  # Misses, which so leave a reading's noise as it was.
CLUTTER_FOLD = 2**30 + 4  # False alarms.
MODE_FOLD = 2**30 + 5  # A switching signal's next mode.
COMPONENT_FOLD = 2**30 + 6  # The part of a prior that is a mixture.
KICK_FOLD = 2**30 + 7  # Process noise that is not Gaussian, and the sizes of jumps.
WAIT_FOLD = 2**30 + 8  # The time to the next jump.
OWN_SIGNAL_FOLD = 2**30 + 9  # The key of a user's own signal.
HIDDEN_FOLD = 2**30 + 10  # The hidden scale of a reading's noise.
SENSOR_FOLD = 2**30 + 20  # Each member of `Sensors` that misses, or draws by a key.

WORLD_STEP = 2**32 - 1  # No row has this number. Its key draws the path's model.

_STRATA = 17  # A prime, so that every stride visits them all.

# Folded into a user's key. Path k folds in k, so these lie at the far end of that range.
_FILTER_KEY = 2**31 - 1  # A filter's own draws.
OPTIMUM_KEY = 2**31 - 2  # The paths on which the optimum is bracketed.


def seed_from(key: PRNGKeyArray) -> UInt32[Array, "2"]:
    """`jax.random.bits(key, (2,))` under JAX's default settings, whatever they are now."""
    known = concrete(jax.random.key_data(key))
    if known is not None and not is_tracing():
        return to_device(np.bitwise_xor(*_on_host(known, np.arange(2, dtype=np.uint32))))
    words = jax.random.key_data(key)
    counters = jnp.arange(2, dtype=jnp.uint32)
    return jnp.bitwise_xor(*threefry((words[0], words[1]), 0 * counters, counters))


def fold_in(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    """`jax.random.fold_in`, which outside `jit` would compile for a fifth of a second."""
    known = None if is_tracing() else concrete(jax.random.key_data(key))
    if known is None:
        return jax.random.fold_in(key, number)
    words = np.concatenate(_on_host(known, np.array([number], np.uint32)))
    return jax.random.wrap_key_data(to_device(words), impl="threefry2x32")


def _on_host(words: np.ndarray, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _rounds((words[:1], words[1:]), 0 * counters, counters)


def own_seed(key: PRNGKeyArray | None, user: str) -> UInt32[Array, "2"]:
    """A filter's seed. Given the key that made the data, it must not replay those paths."""
    if key is None:
        raise ValueError(f"{user} draws random numbers. Pass key=jax.random.key(0).")
    return seed_from(jax.random.fold_in(key, _FILTER_KEY))


class Choice(NamedTuple):
    """One of several outcomes. It has no derivative, so a gradient must use its chance."""

    index: Int[Array, ""]  # type: ignore[assignment]
    log_chance: Float[Array, ""]


class Stream(NamedTuple):
    """The random numbers of one path at one step: a row of them for each `fold`."""

    seed: UInt32[Array, "2"]
    path: Array
    step: Array

    def words(
        self, count: int, start: int = 0, fold: Array | int = 0
    ) -> UInt32[Array, " count"]:
        """Entries `start` to `start + count` of a row."""
        pairs = jnp.arange(start // 2, (start + count + 1) // 2, dtype=jnp.uint32)
        shift = jnp.asarray(fold).astype(jnp.uint32)
        path, step = (jnp.asarray(x).astype(jnp.uint32) for x in (self.path, self.step))
        # The place in the row goes into the key, as the path and the step fill the counter.
        key = (self.seed[0] + pairs, self.seed[1] + shift)
        halves = threefry(key, path, step)
        if count == 1:
            return halves[start % 2]
        return jnp.stack(halves, axis=1).ravel()[start % 2 :][:count]

    def uniform(
        self, count: int, dtype: DTypeLike, start: int = 0, fold: Array | int = 0
    ) -> Float[Array, " count"]:
        """The same entries, uniform on (-1, 1)."""
        return to_uniform(self.words(count, start, fold), dtype)

    def key(self) -> PRNGKeyArray:
        """A JAX key of this path and step, apart from every row of numbers."""
        path, step = (jnp.asarray(x).astype(jnp.uint32) for x in (self.path, self.step))
        words = threefry((self.seed[0], self.seed[1] - 1), path, step)
        return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")

    def stratified(
        self, count: int, dtype: DTypeLike, fold: Array | int = 0
    ) -> Float[Array, " count"]:
        """As `uniform`, but each block of neighbouring paths covers the range evenly.

        A block is a Latin hypercube (McKay, Beckman and Conover, 1979). Its order changes
        with the entry, the fold and the step, or the paths would move in lockstep.
        """
        path = jnp.asarray(self.path).astype(jnp.uint32)
        block = self._replace(path=path // _STRATA)
        shifts, orders = block.uniform(2 * count, dtype, fold=fold).reshape(2, count)
        strides = 1 + jnp.floor((orders + 1) / 2 * (_STRATA - 1))
        places = (
            jnp.minimum(strides, _STRATA - 1) * (path % _STRATA).astype(dtype) / _STRATA
        )
        points = shifts + 2 * (places - jnp.floor(places))
        edge = 1 - float(jnp.finfo(dtype).epsneg)
        return jnp.clip(jnp.where(points < 1, points, points - 2), -edge, edge)

    def apart(self, fold: int, number: Array | int = 0) -> "Stream":
        """An independent stream for each number, for a use that needs many folds."""
        counters = (jnp.asarray(x).astype(jnp.uint32) for x in (fold, number))
        words = threefry((self.seed[0], self.seed[1] - 2), *counters)
        return self._replace(seed=jnp.stack(words))

    def choice(self, chances: Float[Array, " K"], fold: int) -> Choice:
        """Never an outcome whose chance is zero."""
        edges = jnp.cumsum(jax.lax.stop_gradient(chances))
        place = (self.uniform(1, chances.dtype, fold=fold)[0] + 1) / 2 * edges[-1]
        index = jnp.sum(place > edges[:-1], dtype=jnp.int32)
        own = jnp.sum(jnp.where(jnp.arange(len(chances)) == index, chances, 0))
        return Choice(index, jnp.log(own / jnp.sum(chances)))

    def normal(
        self, count: int, dtype: DTypeLike, fold: Array | int = 0
    ) -> Float[Array, " count"]:
        return to_normal(self.uniform(count, dtype, fold=fold))


def stream_of(key: PRNGKeyArray) -> Stream:
    """The numbers of a user's key, for a draw that belongs to no path and no step."""
    zero = jnp.zeros((), jnp.int32)
    return Stream(seed_from(key), zero, zero)


def to_uniform(words: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """Midpoints of 2³² cells of (-1, 1), or of the 2²⁴ that float32 can tell apart."""
    signed = jax.lax.bitcast_convert_type(words, jnp.int32)
    if dtype == jnp.float64:
        return (signed.astype(dtype) + 0.5) * 2.0**-31
    return ((signed >> 8).astype(dtype) + 0.5) * 2.0**-23


def to_normal(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    return math.sqrt(2) * jax.lax.erf_inv(uniform)
