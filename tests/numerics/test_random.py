import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from filtrax._numerics.random import Stream, seed_from, threefry
from tests.helpers import KEY


@pytest.mark.parametrize(
    "key, counter, expected",
    [  # The known answers that Random123 publishes for Threefry-2x32-20.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_published_answers(key, counter, expected):
    words = threefry(tuple(map(jnp.uint32, key)), *map(jnp.uint32, counter))
    assert tuple(map(int, words)) == expected


def test_bit_for_bit_with_jax():
    key, counters = seed_from(KEY), jax.random.bits(KEY, (2, 1000), jnp.uint32)
    theirs = jax.extend.random.threefry_2x32(key, counters)
    np.testing.assert_array_equal(threefry(tuple(key), *counters), theirs)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
@pytest.mark.optimised
def test_moments_tails_and_independence(dtype):
    draw = jax.vmap(
        lambda path, step: Stream(seed_from(KEY), path, step).normal(4, dtype), (None, 0)
    )
    z = np.asarray(
        jax.jit(jax.vmap(draw, (0, None)))(jnp.arange(1024), jnp.arange(1024)), float
    )

    def is_typical(values, expected):
        return abs(values.mean() - expected) < 4 * values.std() / np.sqrt(values.size)

    assert all(is_typical(z**k, m) for k, m in enumerate([0, 1, 0, 3, 0, 15], start=1))
    assert all(is_typical(abs(z) > c, 2 * scipy.stats.norm.sf(c)) for c in (2, 3, 4))
    for axis in range(3):  # Paths, steps and components.
        for lag in (1, 2):
            other = np.roll(z, lag, axis)
            mirrored = np.s_[..., :2] if (axis, lag) == (2, 2) else np.s_[...]
            assert is_typical((z * other)[mirrored], 0)
            assert is_typical(((z**2 - 1) * (other**2 - 1))[mirrored], 0)
