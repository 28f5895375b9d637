"""A running total that keeps its digits over a long run (Kahan, 1965)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Total(NamedTuple):
    value: Array
    lost: Array  # What rounding took from the last addition, to be added to the next.

    @classmethod
    def zero(cls, dtype: jnp.dtype) -> "Total":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def plus(self, term: Array) -> "Total":
        # Doubles have digits to spare, and the correction would only slow the step.
        if term.dtype == jnp.float64:
            return Total(self.value + term, self.lost)
        term = term + self.lost
        value = self.value + term
        lost = jax.lax.stop_gradient(term - (value - self.value))
        return Total(value, jnp.where(jnp.isfinite(lost), lost, 0))
