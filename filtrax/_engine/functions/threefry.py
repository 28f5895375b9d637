"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as in JAX."""

from typing import Any

import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: tuple[Any, Any], a: Any, b: Any) -> tuple[Any, Any]:
    """Encrypt the counter (a, b). All are uint32: JAX arrays that broadcast, or nodes."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a = a + schedule[0]
    b = b + schedule[1]
    # Five groups of four rounds, with the key added in after each group.
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + schedule[group % 3]
        b = b + (schedule[(group + 1) % 3] + group)
    return a, b
