"""A kernel that is told its number of rows only when it runs.

A plain call is traced with `ROWS`, a symbolic dimension, as the length of its arrays. JAX
then refuses any code that needs the number itself, so such a trace holds for every length.

The translator works with ordinary integers. To it that length is `LONG`, which is far more
than any real array's. Every size is then a `LONG` + b, and so still tells its a and its b.
"""

from typing import Any

import jax.export

(ROWS,) = jax.export.symbolic_shape("rows")
LONG = 2**40
MOST_ROWS = 2**31 - 2  # A row's number has 32 bits.


def is_rows(size: object) -> bool:
    return jax.export.is_symbolic_dim(size) and size == ROWS  # type: ignore[arg-type]


def as_integer(size: Any) -> int:
    """A size as the translator sees it. Any but `ROWS` + b is far too long to be taken."""
    if not jax.export.is_symbolic_dim(size):
        return size
    offset: Any = size - ROWS
    return LONG**2 if jax.export.is_symbolic_dim(offset) else LONG + offset


def is_long(size: int) -> bool:
    return size >= LONG // 2


def terms_of(size: int) -> tuple[int, int]:
    """The a and the b of a `LONG` + b."""
    per_row = (size + LONG // 2) // LONG
    return per_row, size - per_row * LONG


def at_length(size: int, rows: int) -> int:
    per_row, rest = terms_of(size)
    return per_row * rows + rest
