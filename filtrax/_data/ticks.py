"""Which ticks of a `Discrete` signal's clock fall in each step.

They are counted from the times as they were given, before float32 rounds them. So a log
of any length loses no tick and gains none.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Float

from .._model.times import MOST_TICKS

_Numbers: TypeAlias = Array | np.ndarray
ON_TICK = 1e-6  # Of a period. A time so little before a tick is taken to be on it.


def ticks_between(
    xp: ModuleType,
    first: _Numbers,
    before: _Numbers,
    after: _Numbers,
    periods: Sequence[float],
) -> Float[Array, "*T P 2"]:
    """For each period: how many ticks follow `before` up to `after`, and the one before."""
    is_rounded = xp.issubdtype(after.dtype, xp.floating)

    def passed(ts: _Numbers, period: float) -> _Numbers:
        size = xp.maximum(abs(ts), abs(first))
        rounding = 2 * xp.finfo(ts.dtype).eps * size if is_rounded else 0.0
        elapsed = ts.astype(float) - first if is_rounded else ts - first
        return xp.floor(elapsed / period + xp.minimum(ON_TICK + rounding / period, 0.25))

    def of(period: float) -> _Numbers:
        earlier = passed(before, period)
        count = passed(after, period) - earlier
        if xp is np and (most := count.max()) > MOST_TICKS:
            raise ValueError(
                f"A step spans {most:.3g} periods of the Discrete signal, and it can take "
                f"{MOST_TICKS:,}. Give period={period:g} in the unit of the times, which "
                "for dates is seconds, or add rows of NaN inside the gap."
            )
        return xp.stack([count, first + earlier * period], axis=-1)

    return xp.stack([of(period) for period in periods], axis=-2)


def ticks_of(
    xp: ModuleType, ts: _Numbers, periods: Sequence[float]
) -> Float[Array, "*B T P 2"]:
    """`ticks_between` each row and the one before."""
    first = ts[..., :1]
    before = xp.concatenate([first, ts[..., :-1]], axis=-1)
    return ticks_between(xp, first, before, ts, periods)
