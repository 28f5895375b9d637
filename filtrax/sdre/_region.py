"""Proposition 2.1 of the research note on the state-dependent Riccati filter (1998)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks.arguments import as_count, as_positive, check_type
from .._checks.errors import NumericalError
from .._checks.precision import cast, working_dtype
from .._data.times import as_times
from .._engine import compiled
from .._filters.sdre.filter import StateDependentRiccati
from ._manifold import Manifold, ManifoldPoint


class Region(eqx.Module):
    """The sublevel set S < `level`, from which the unforced filter goes to the origin.

    Attributes:
        level: ().
        boundary: Where each ray leaves the set, (rays, n). In two dimensions the points
            go around it in order.
        bounded: Whether a condition failed. If not, the search radius set the level,
            and the true region may be larger.
    """

    level: Float[Array, ""]
    boundary: Float[Array, "rays n"]
    bounded: bool = eqx.field(static=True)
    _manifold: Manifold
    _stops: int = eqx.field(static=True)

    def _walk(self, x: ArrayLike) -> tuple[ManifoldPoint, tuple[int, ...]]:
        x = jnp.asarray(x, self.boundary.dtype)
        n = self.boundary.shape[1]
        if x.shape[-1:] != (n,):
            raise ValueError(f"x must have shape (..., {n}); got {x.shape}.")
        return _walk(self._manifold, x.reshape(-1, n), self._stops), x.shape[:-1]

    def lyapunov(self, x: ArrayLike) -> tuple[Float[Array, "*b"], Float[Array, "*b n"]]:
        """S, of shape (...), and its gradient λ (..., n), at states (..., n) inside."""
        points, shape = self._walk(x)
        value = points.value[:, -1].reshape(shape)
        return value, points.gradient[:, -1].reshape(*shape, -1)

    def contains(self, x: ArrayLike) -> Bool[Array, "*b"]:
        """Whether each state (..., n) lies inside: an array of shape (...)."""
        points, shape = self._walk(x)
        inside = jnp.all(_sound(points) & (points.value < self.level), axis=1)
        return inside.reshape(shape) | jnp.all(jnp.asarray(x) == 0, axis=-1)

    def __repr__(self) -> str:
        return f"Region(level={self.level:.4g}, bounded={self.bounded})"


def region_of_stability(
    filter: StateDependentRiccati,
    radius: float,
    *,
    rays: int | None = None,
    stops: int = 48,
) -> Region:
    """Where the unforced filter x' = f - V Hᵀ R⁻¹ h is sure to be stable, for a state (n,).

    S solves λᵀ f + ½ λᵀ G Gᵀ λ - ½ hᵀ R⁻¹ h = 0 with λ = ∂S/∂x. The region is its
    largest sublevel set on which S is single-valued and falls along the filter. That is
    tested along rays from the origin, so it is numerical evidence and not a proof.

    Args:
        filter: On a model that has no inputs and does not vary with time.
        radius: How far from the origin to look.
        rays: How many directions to try. By default 2, 64, or 256 in more dimensions.
        stops: How many points to try along each.
    """
    check_type(filter, StateDependentRiccati, "filter", "an fx.StateDependentRiccati")
    dtype = working_dtype(filter.model)
    n = filter.model.size
    filter = cast(filter, dtype)
    stops = as_count(stops, "stops", 4)
    filter.validate_run(as_times([0.0], None, dtype))
    manifold = Manifold(filter)
    variances, axes = np.linalg.eigh(np.asarray(manifold.v))
    if variances[0] <= 0:
        raise ValueError("V(0) is singular. The noise must reach every state at x = 0.")
    count = as_count({1: 2, 2: 64}.get(n, 256) if rays is None else rays, "rays", 2)
    # Even around the level sets near the origin, whatever the units of the state.
    directions = _directions(n, count) @ (axes * np.sqrt(variances)).T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    ends = jnp.asarray(as_positive(radius, "radius", 0) * directions, dtype)

    points = _walk(manifold, ends, stops)
    sound = np.asarray(_sound(points))
    values = np.asarray(points.value)
    last = sound.sum(axis=1) - 1
    if last.min() < 0:
        raise NumericalError(
            "The conditions fail at the very first stop. Use a smaller radius or more stops."
        )
    reached = values[np.arange(len(ends)), last]
    level = reached.min()
    shares = []
    for row, k in zip(values, last, strict=True):
        # S is nearly quadratic along a ray, so its root interpolates well.
        roots = np.sqrt(np.append(0, row[: k + 1]))
        shares.append(np.interp(np.sqrt(level), roots, np.arange(k + 2) / stops))
    boundary = ends * jnp.asarray(shares, dtype)[:, None]
    bounded = bool(last[reached.argmin()] < stops - 1)
    return Region(jnp.asarray(level), boundary, bounded, manifold, stops)


def _directions(n: int, count: int) -> np.ndarray:
    if n == 1:
        return np.array([[-1.0], [1.0]])
    if n == 2:
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return np.random.default_rng(0).normal(size=(count, n))


@compiled
def _walk(manifold: Manifold, ends: Float[Array, "rays n"], stops: int) -> ManifoldPoint:
    return jax.lax.map(lambda end: manifold.along(end, stops), ends, batch_size=16)


def _sound(points: ManifoldPoint) -> Bool[Array, "rays stops"]:
    """Whether every condition has held from the origin up to each stop."""
    rising = jnp.diff(points.value, axis=1, prepend=0) > 0
    return jnp.cumsum(~(points.smooth & rising & (points.rate < 0)), axis=1) == 0
