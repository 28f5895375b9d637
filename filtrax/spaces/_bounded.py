"""States that stay inside bounds, by changing in their logarithm or their logit."""

from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array, as_count
from .._checks.constraints import FROZEN
from .._checks.host import numpy_if_known, to_host
from .._checks.tracing import concrete
from ._base import AbstractSpace, Point, Tangent


class AbstractBounded(AbstractSpace):
    """A flat space in other coordinates. A state on its bounds or beyond becomes NaN."""

    def dimension(self, x: Point) -> int:
        return len(x)

    def transport(self, x: Point, v: Tangent, w: Tangent) -> Tangent:
        return w

    def in_entries(self, x: Point, sizes: Tangent) -> Point:
        return jnp.abs(self.lift(x, sizes))


class Positive(AbstractBounded):
    """Numbers (size,) above zero: x ⊞ v = x exp(v), and y ⊟ x = log(y / x).

    The model's functions and the means are in your units. Noises, covariances and errors
    are in the logarithm, so a standard deviation of 0.1 is about 10%. No state is ever 0.
    """

    entries: int = eqx.field(static=True)

    def __init__(self, size: int = 1):
        self.entries = as_count(size, "Positive's size")

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.entries

    def canonical(self, x: Point) -> Point:
        return jnp.where(x > 0, x, jnp.nan)

    def plus(self, x: Point, v: Tangent) -> Point:
        return jnp.maximum(self.canonical(x) * jnp.exp(v), jnp.finfo(x.dtype).tiny)

    def minus(self, y: Point, x: Point) -> Tangent:
        return _log_ratio(self.canonical(y), self.canonical(x))


class Interval(AbstractBounded):
    """Numbers strictly between `low` and `high`, which are each () or (size,).

    A change v is added to the logit, log((x - low) / (high - x)). The model's functions and
    the means are in your units. Noises, covariances and errors are in the logit.
    """

    low: Float[Array, " n"] = eqx.field(metadata=FROZEN)
    high: Float[Array, " n"] = eqx.field(metadata=FROZEN)

    def __init__(self, low: ArrayLike, high: ArrayLike):
        ends = [as_array(x, "Interval's bound", 1) for x in (low, high)]
        fits = len({x.size for x in ends} - {1}) <= 1
        widths = concrete(to_host(ends[1]) - to_host(ends[0])) if fits else -1
        if widths is not None and not np.all(np.isfinite(widths) & (widths > 0)):
            raise ValueError(
                f"Interval needs finite bounds of one shape, with low below high; got {low} "
                f"and {high}. For one bound only, shift the state and use Positive."
            )
        self.low, self.high = _as_vectors(*ends)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.low.shape[-1]

    def _margins(self, x: Point) -> tuple[Point, Point]:
        x = self.canonical(x)
        return x - self.low.astype(x.dtype), self.high.astype(x.dtype) - x

    def canonical(self, x: Point) -> Point:
        is_inside = (x > self.low.astype(x.dtype)) & (x < self.high.astype(x.dtype))
        return jnp.where(is_inside, x, jnp.nan)

    def plus(self, x: Point, v: Tangent) -> Point:
        low = self.low.astype(x.dtype)
        high = self.high.astype(x.dtype)
        logit = _log_ratio(*self._margins(x)) + v
        # From the nearer bound, so that a state close to it keeps its digits.
        moved = jnp.where(
            logit < 0,
            low + (high - low) * jax.nn.sigmoid(logit),
            high - (high - low) * jax.nn.sigmoid(-logit),
        )
        # Rounding must not put it on a bound, from which no change could bring it back.
        kind = jnp.finfo(x.dtype)
        inside = [jnp.maximum(kind.eps * jnp.abs(end), kind.tiny) for end in (low, high)]
        return jnp.clip(moved, low + inside[0], high - inside[1])

    def minus(self, y: Point, x: Point) -> Tangent:
        below, above = zip(self._margins(y), self._margins(x), strict=True)
        return _log_ratio(*below) - _log_ratio(*above)


@numpy_if_known
def _as_vectors(xp: ModuleType, low: Array, high: Array) -> list[Array]:
    return list(xp.broadcast_arrays(xp.atleast_1d(low), xp.atleast_1d(high)))


def _log_ratio(a: Array, b: Array) -> Array:
    """A difference of logarithms would lose a small change, and a ratio might overflow."""
    is_near = (a < 2 * b) & (b < 2 * a)
    near = jnp.log1p(jnp.where(is_near, a - b, 0) / b)
    return jnp.where(is_near, near, jnp.log(a) - jnp.log(b))
