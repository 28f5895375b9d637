"""Draws by rejection. Each splits its key as JAX does, so both engines draw the same."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

from ..arrays import Array
from ..interpreter import RULES, ResultSpec, expand, rule

_FEW_EVENTS = 10  # Below this rate, a Poisson draw counts events one by one.
_MOST_TERMS = 2000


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

    def redraw(at: tuple) -> tuple:
        rest, own = random.split(at[0])
        return rest, random.normal(own, dtype=dtype)

    def attempt(at: tuple) -> tuple:
        rest, for_normal, for_uniform = random.split(at[0], 3)
        first = redraw((for_normal,))
        z = lax.while_loop(lambda at: 1 + at[1] * spread <= 0, redraw, first)[1]
        cube = (1 + z * spread) ** 3
        u = random.uniform(for_uniform, dtype=dtype)
        exact = jnp.log(u) >= z**2 / 2 + d * (1 - cube + jnp.log(cube))
        return rest, cube, (u >= 1 - 0.0331 * z**4) & exact

    key, for_small = random.split(key)
    cube = lax.while_loop(lambda at: at[2], attempt, (key, jnp.ones_like(d), True))[1]
    if in_logs:
        fall = random.exponential(for_small, dtype=dtype)
        return jnp.log(d * cube) - jnp.where(is_small & (fall != 0), fall / shape, 0)
    share = (1 - random.uniform(for_small, dtype=dtype)) ** (1 / shape)
    return d * cube * jnp.where(is_small, share, 1)


@rule("random_gamma")
def _(out: ResultSpec, keys: Array, shapes: Array, *, log_space: bool) -> list[Array]:
    def draw(key: jax.Array, shapes: jax.Array) -> jax.Array:
        pairs = (random.split(key, shapes.size), shapes.ravel())
        return lax.map(lambda pair: _gamma(pair[0], pair[1], log_space), pairs)

    return _for_each_key(out, draw, keys, shapes)


def _sum_until_settled(step: Callable[[jax.Array, tuple], tuple], start: tuple) -> Any:
    """Repeat a step until the state's first entry, and its derivative, stop moving."""

    def advance(at: tuple) -> tuple:
        k, state, _ = at
        new = step(k, state)
        old, now = (jnp.stack([x[0][0], x[1][0]]) for x in (state, new))
        moved = jnp.abs(now - old) > 2 * jnp.finfo(now.dtype).eps * jnp.abs(now)
        return k + 1, new, moved.any() & (k < _MOST_TERMS)

    first = (jnp.ones_like(start[0][0]), start, True)
    values, slopes = lax.while_loop(lambda at: at[2], advance, first)[1]
    return values[0], slopes[0]


def _gamma_slope(a: jax.Array, x: jax.Array) -> jax.Array:
    """How a draw x moves with its shape a: -∂P/∂a over the density (Figurnov et al., 2018).

    P(a, x) is a series, or past the mode a continued fraction (Lentz's form).
    """

    def settled(step: Callable, start: Callable) -> Any:
        def both(k: jax.Array, state: tuple) -> tuple:
            return jax.jvp(functools.partial(step, k), (a, state[0]), (one, state[1]))

        return _sum_until_settled(both, jax.jvp(start, (a,), (one,)))

    def term(k: jax.Array, a: jax.Array, state: tuple) -> tuple:
        following = state[1] * x / (a + k)
        return state[0] + following, following

    def level(k: jax.Array, a: jax.Array, state: tuple) -> tuple:
        top = k * (a - k)
        bottom = x + 1 - a + 2 * k
        upper = 1 / (bottom + top * state[1])
        lower = 1 / (bottom + top * state[2])
        return state[0] * lower / upper, upper, lower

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

    def wait(at: tuple) -> tuple:
        key, own = random.split(at[0])
        step = jnp.log(random.uniform(own, rate.shape, np.float32))
        return key, at[1] + (at[2] > -rate), at[2] + step

    start = (key, jnp.full(rate.shape, -1, np.int32), jnp.zeros(rate.shape, np.float32))
    return lax.while_loop(lambda at: jnp.any(at[2] > -rate), wait, start)[1]


def _many_events(key: jax.Array, rate: jax.Array) -> jax.Array:
    """Hörmann's (1993) transformed rejection, with his constants."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = 0.02483 * b - 0.059
    scale = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(at: tuple) -> tuple:
        key, *own = random.split(at[0], 3)
        u, v = (random.uniform(x, rate.shape, rate.dtype) for x in own)
        margin = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / margin + b) * (u - 0.5) + rate + 0.43)
        surely = (margin >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        possibly = (k >= 0) & ((margin >= 0.013) | (v <= margin))
        log_mass = -rate + k * jnp.log(rate) - lax.lgamma(k + 1)
        fits = jnp.log(v * scale / (a / margin**2 + b)) <= log_mass
        return key, jnp.where(at[2], at[1], k), at[2] | surely | (possibly & fits)

    start = (key, jnp.full_like(rate, -1), jnp.zeros(rate.shape, bool))
    return lax.while_loop(lambda at: ~jnp.all(at[2]), attempt, start)[1]


@rule("random_poisson")
def _(out: ResultSpec, keys: Array, rates: Array) -> list[Array]:
    def draw(key: jax.Array, rate: jax.Array) -> jax.Array:
        few = rate < _FEW_EVENTS
        many = (rate >= _FEW_EVENTS) & (rate < math.inf)
        small = _count_events(key, jnp.where(few, rate, 0)).astype(out.dtype)
        large = lax.cond(
            jnp.any(many),
            lambda: _many_events(key, jnp.where(many, rate, 1e5)).astype(out.dtype),
            lambda: small,
        )
        return jnp.where(rate == 0, 0, jnp.where(many, large, small))

    return _for_each_key(out, draw, keys, rates)
