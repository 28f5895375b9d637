"""Where a live filter stands on the clock of a `Discrete` signal with a period.

A run counts ticks from the times themselves. A live filter is told only each step, rounded,
and may go on for years. So it carries the share of a period that has passed, and whenever a
row falls on a tick, takes out what rounding can have added since the last such row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._data.ticks import ON_TICK
from ..._numerics.totals import Total


class Phase(NamedTuple):
    """In periods, for each of P clocks."""

    passed: Total  # Since the last tick, (P,).
    slack: Float[Array, " P"]  # How wrong that may be.

    @classmethod
    def first(cls, periods: tuple[float, ...], t: Float[Array, ""]) -> "Phase | None":
        zeros = jnp.zeros(len(periods), t.dtype)
        return cls(Total(zeros, zeros), zeros) if periods else None

    def after(
        self,
        periods: tuple[float, ...],
        t: Float[Array, ""],
        dt: Float[Array, ""],
        rounding: Float[Array, ""] | None,
    ) -> tuple["Phase", Float[Array, "P 2"]]:
        """The phase after the step from t, and the count and the start of its ticks.

        `rounding` is that of the times whose difference is dt, if it is known.
        """
        t, dt = jax.lax.stop_gradient((t, dt))
        period = jnp.asarray(periods, dt.dtype)
        eps = jnp.finfo(dt.dtype).eps
        if rounding is None:
            vagueness = jnp.clip(2 * eps * (jnp.abs(t) + dt) / period, 1e-4, 1e-2)
        else:
            vagueness = rounding / period
        passed = self.passed.plus(dt / period)
        slack = self.slack + 2 * eps * dt / period
        tolerance = jnp.minimum(ON_TICK + slack + vagueness, 0.25)
        count = jnp.maximum(jnp.floor(passed.value + tolerance), 0)
        rest = (passed.value - count) + passed.lost
        is_on = (count > 0) & (jnp.abs(rest) <= tolerance)
        rest = jnp.where(is_on, rest - jnp.clip(rest, -slack, slack), rest)
        passed = Total(
            jnp.where(count > 0, rest, passed.value), jnp.where(count > 0, 0, passed.lost)
        )
        ticks = jnp.stack([count, t - self.passed.value * period], axis=1)
        return Phase(passed, jnp.where(is_on, 0, slack)), ticks
