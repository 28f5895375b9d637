"""Draws by rejection. Each splits its key as JAX does, so both engines draw the same.

JAX keeps these samplers as single primitives, and writes them out only when it lowers to
XLA. So they are written again here, in JAX, and translated like any other program.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

from ..arrays import Array
from ..interpreter import RULES, ResultSpec, expand, rule

_FEW_EVENTS = 10  # Below this rate, a Poisson draw counts events one by one.
_MOST_TERMS = 2000


class _Proposed(NamedTuple):
    key: jax.Array
    value: jax.Array
    is_rejected: jax.Array | bool


class _Arrivals(NamedTuple):
    key: jax.Array
    events: jax.Array
    minus_time: jax.Array


class _ProposedCounts(NamedTuple):
    key: jax.Array
    events: jax.Array
    is_accepted: jax.Array


class _Series(NamedTuple):
    k: jax.Array  # The number of the next term.
    state: tuple  # The total, and then what the recurrence needs.
    slopes: tuple  # Their derivatives.
    is_moving: jax.Array | bool


def _for_each_key(
    out: ResultSpec, draw: Callable, keys: Array, rates: Array
) -> list[Array]:
    """`draw(key, rates)`, where each key has a block of the rates to itself."""
    words: Any = RULES["random_unwrap"](out, keys)

    def every(words: jax.Array, rates: jax.Array) -> jax.Array:
        own = random.wrap_key_data(words.reshape(-1, 2), impl="threefry2x32")
        blocks = rates.reshape(keys.size, *rates.shape[len(keys.shape) :])
        return lax.map(lambda pair: draw(*pair), (own, blocks)).reshape(out.shape)

    return expand(out.graph, every, [words, rates])


def _gamma(key: jax.Array, shape: jax.Array, in_logs: bool) -> jax.Array:
    """Marsaglia and Tsang (2000). A shape a < 1 is drawn as Γ(a + 1) U^(1/a)."""
    dtype = shape.dtype
    is_small = shape < 1
    d = jnp.where(is_small, shape + 1, shape) - 1 / 3
    spread = 1 / 3 / jnp.sqrt(d)

    def redraw(last: tuple) -> tuple:
        key, _ = last
        rest, own = random.split(key)
        return rest, random.normal(own, dtype=dtype)

    def is_negative(last: tuple) -> jax.Array:
        _, z = last
        return 1 + z * spread <= 0

    def attempt(at: _Proposed) -> _Proposed:
        rest, for_normal, for_uniform = random.split(at.key, 3)
        _, z = lax.while_loop(is_negative, redraw, redraw((for_normal, None)))
        cube = (1 + z * spread) ** 3
        u = random.uniform(for_uniform, dtype=dtype)
        exact = jnp.log(u) >= z**2 / 2 + d * (1 - cube + jnp.log(cube))
        return _Proposed(rest, cube, (u >= 1 - 0.0331 * z**4) & exact)

    key, for_small = random.split(key)
    start = _Proposed(key, jnp.ones_like(d), is_rejected=True)
    cube = lax.while_loop(lambda at: at.is_rejected, attempt, start).value
    if in_logs:
        fall = random.exponential(for_small, dtype=dtype)
        return jnp.log(d * cube) - jnp.where(is_small & (fall != 0), fall / shape, 0)
    share = (1 - random.uniform(for_small, dtype=dtype)) ** (1 / shape)
    return d * cube * jnp.where(is_small, share, 1)


@rule("random_gamma")
def _(out: ResultSpec, keys: Array, shapes: Array, *, log_space: bool) -> list[Array]:
    def draw(key: jax.Array, shapes: jax.Array) -> jax.Array:
        pairs = (random.split(key, shapes.size), shapes.ravel())
        return lax.map(lambda pair: _gamma(*pair, in_logs=log_space), pairs)

    return _for_each_key(out, draw, keys, shapes)


def _gamma_slope(a: jax.Array, x: jax.Array) -> jax.Array:
    """How a draw x moves with its shape a: -∂P/∂a over the density (Figurnov et al., 2018).

    P(a, x) is a series, or past the mode a continued fraction (Lentz's form).
    """

    def settled(step: Callable, start: Callable) -> tuple[jax.Array, jax.Array]:
        """The total and its derivative in a, once neither moves any more."""

        def advance(at: _Series) -> _Series:
            following = functools.partial(step, at.k)
            state, slopes = jax.jvp(following, (a, at.state), (one, at.slopes))
            old = jnp.stack([at.state[0], at.slopes[0]])
            now = jnp.stack([state[0], slopes[0]])
            moved = jnp.abs(now - old) > 2 * jnp.finfo(now.dtype).eps * jnp.abs(now)
            return _Series(at.k + 1, state, slopes, moved.any() & (at.k < _MOST_TERMS))

        state, slopes = jax.jvp(start, (a,), (one,))
        first = _Series(jnp.ones_like(state[0]), state, slopes, is_moving=True)
        last = lax.while_loop(lambda at: at.is_moving, advance, first)
        return last.state[0], last.slopes[0]

    def term(k: jax.Array, a: jax.Array, state: tuple) -> tuple:
        total, last = state
        following = last * x / (a + k)
        return total + following, following

    def level(k: jax.Array, a: jax.Array, state: tuple) -> tuple:
        total, upper, lower = state
        top = k * (a - k)
        bottom = x + 1 - a + 2 * k
        upper = 1 / (bottom + top * upper)
        lower = 1 / (bottom + top * lower)
        return total * lower / upper, upper, lower

    def below() -> jax.Array:
        total, slope = settled(term, lambda a: (1 / a, 1 / a))
        return -x * (slope + total * score)

    def above() -> jax.Array:
        total, slope = settled(level, lambda a: (1 / (x + 1 - a), 0 * a, 1 / (x + 1 - a)))
        return x * (slope + total * score)

    one = jnp.ones_like(a)
    score = jnp.log(x) - lax.digamma(a)
    value = jnp.where(x == 0, 0, lax.cond(x > a + 1, above, below))
    return jnp.where((x < 0) | (a <= 0), math.nan, value)


@rule("random_gamma_grad")
def _(out: ResultSpec, shapes: Array, draws: Array) -> list[Array]:
    def every(*both: jax.Array) -> jax.Array:
        pairs = [jnp.broadcast_to(x, out.shape).ravel() for x in both]
        return lax.map(lambda pair: _gamma_slope(*pair), pairs).reshape(out.shape)

    return expand(out.graph, every, [shapes, draws])


def _count_events(key: jax.Array, rate: jax.Array) -> jax.Array:
    """Knuth's method: how many exponential waits fit into the rate."""

    def wait(at: _Arrivals) -> _Arrivals:
        key, own = random.split(at.key)
        step = jnp.log(random.uniform(own, rate.shape, np.float32))
        return _Arrivals(key, at.events + (at.minus_time > -rate), at.minus_time + step)

    none = jnp.full(rate.shape, -1, np.int32)  # The wait that overshoots is counted too.
    start = _Arrivals(key, none, jnp.zeros(rate.shape, np.float32))
    return lax.while_loop(lambda at: jnp.any(at.minus_time > -rate), wait, start).events


def _many_events(key: jax.Array, rate: jax.Array) -> jax.Array:
    """Hörmann's (1993) transformed rejection, with his constants."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = 0.02483 * b - 0.059
    scale = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(at: _ProposedCounts) -> _ProposedCounts:
        key, *own = random.split(at.key, 3)
        u, v = (random.uniform(x, rate.shape, rate.dtype) for x in own)
        margin = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / margin + b) * (u - 0.5) + rate + 0.43)
        surely = (margin >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        possibly = (k >= 0) & ((margin >= 0.013) | (v <= margin))
        log_mass = -rate + k * jnp.log(rate) - lax.lgamma(k + 1)
        fits = jnp.log(v * scale / (a / margin**2 + b)) <= log_mass
        events = jnp.where(at.is_accepted, at.events, k)
        return _ProposedCounts(key, events, at.is_accepted | surely | (possibly & fits))

    start = _ProposedCounts(key, jnp.full_like(rate, -1), jnp.zeros(rate.shape, bool))
    return lax.while_loop(lambda at: ~jnp.all(at.is_accepted), attempt, start).events


@rule("random_poisson")
def _(out: ResultSpec, keys: Array, rates: Array) -> list[Array]:
    def draw(key: jax.Array, rate: jax.Array) -> jax.Array:
        few = rate < _FEW_EVENTS
        many = (rate >= _FEW_EVENTS) & (rate < math.inf)
        # Each method is given a harmless rate where the other applies, so that it ends.
        small = _count_events(key, jnp.where(few, rate, 0)).astype(out.dtype)
        large = lax.cond(
            jnp.any(many),
            lambda: _many_events(key, jnp.where(many, rate, 1e5)).astype(out.dtype),
            lambda: small,
        )
        return jnp.where(rate == 0, 0, jnp.where(many, large, small))

    return _for_each_key(out, draw, keys, rates)
