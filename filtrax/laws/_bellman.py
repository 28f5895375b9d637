"""The bilinear law that looks ahead, from Bellman's equation solved on a grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from .._checks.arguments import as_count
from .._checks.constraints import FROZEN
from .._checks.errors import require
from .._checks.memory import check_fits
from .._checks.precision import cast, working_dtype
from .._cones.scalar import check_scalar, densities, slope
from .._data.times import TimesLike, as_times
from .._engine import compiled
from .._model.maps import apply
from .._model.model import Model
from ..quadrature import GaussHermite
from ._base import AbstractLaw, Belief, Fit, Target
from ._bilinear import AbstractBilinear
from ._local import Local


class Bellman(AbstractBilinear):
    """Halawani's bilinear law for a scalar state, optimal over the whole horizon.

    It minimises E ∫ (f - u x)² dt by u = (E[x f] - Γ V_Γ - m V_m / 2) / (m² + Γ), where
    V(t, m, Γ) solves his equation (2-19) with V = 0 at the last time. That cost is the
    model's misfit, not the filter's error. Beyond the grid, V is extended from its edge.

    Args:
        model: A scalar SDE with a linear `Continuous` sensor, and no inputs.
        ts: The times (T,) to solve on.
        means: The range (low, high) of m on the grid.
        variances: The range (low, high) of Γ.
        points: The grid's size in m and in Γ.
        law: Takes the expectations while the filter runs.

    Attributes:
        cost: V, of shape (T, *points).
    """

    cost: Float[Array, "T M G"] = eqx.field(metadata=FROZEN)
    _foresight: Float[Array, "T M G"] = eqx.field(metadata=FROZEN)
    _ts: Float[Array, " T"] = eqx.field(metadata=FROZEN)
    _ranges: Float[Array, "2 2"] = eqx.field(metadata=FROZEN)

    def __init__(
        self,
        model: Model,
        ts: TimesLike,
        means: tuple[float, float],
        variances: tuple[float, float],
        *,
        points: tuple[int, int] = (201, 61),
        law: AbstractLaw | None = None,
    ):
        check_scalar(model, "Bellman")
        if not model.is_affine(model.sensor.function, None):
            raise ValueError("Bellman needs a linear sensor. Use Bilinear or Local.")
        if not (means[0] < means[1] and 0 < variances[0] < variances[1]):
            raise ValueError(
                "Bellman needs means (low, high) with low < high, and variances with "
                f"0 < low < high; got {means} and {variances}."
            )
        dtype = working_dtype(model)
        size = (as_count(points[0], "points", 3), as_count(points[1], "points", 3))
        self.law = Local() if law is None else law
        self._ts = jnp.asarray(as_times(ts, None, dtype).ts)
        self._ranges = jnp.asarray([means, variances], dtype)
        cells = len(self._ts) * size[0] * size[1]
        check_fits(16 * cells, "Bellman's table", "Use fewer times or points.")
        tables = _solve(cast(model, dtype), self._ts, self._ranges, size)
        message = "Bellman's equation blew up on this grid. Use shorter time steps."
        self.cost, self._foresight = require(tables, jnp.isfinite(tables[0]), message)

    def fit(self, target: Target, belief: Belief) -> Fit:
        if target.part == "sensor":
            return self.law.fit(target, belief)
        row = jnp.interp(target.t, self._ts, jnp.arange(len(self._ts), dtype=float))
        m = belief.mean[0]
        gamma = belief.factor.weights[0]
        cell = _cell(self._ranges, self.cost.shape[1:], m, gamma)
        change = map_coordinates(self._foresight, [row, *cell], 1, "nearest")
        tilt = -change.astype(m.dtype).reshape(1, 1)
        return self.corrected(self.myopic(target, belief), belief, tilt[0], tilt)


def _cell(ranges: Array, size: tuple[int, ...], *point: Array) -> list[Array]:
    return [
        (x - low) / (high - low) * (count - 1)
        for x, (low, high), count in zip(point, ranges, size, strict=True)
    ]


@compiled
def _solve(
    model: Model, ts: Array, ranges: Array, size: tuple[int, int]
) -> tuple[Array, Array]:
    """Semi-Lagrangian steps backwards: V, and the part of u that V contributes."""
    axes = [jnp.linspace(a, b, k) for (a, b), k in zip(ranges, size, strict=True)]
    m, gamma = jnp.meshgrid(*axes, indexing="ij")
    nodes, weights, _ = (jnp.asarray(x, ts.dtype) for x in GaussHermite(32).nodes(1))
    x = m[..., None] + jnp.sqrt(gamma)[..., None] * nodes[None, None, :, 0]
    second = m**2 + gamma

    def lookup(cost: Array, m: Array, gamma: Array) -> Array:
        # V grows like m², so linear interpolation serves V / (m² + Γ) far better.
        cell = _cell(ranges, size, m, gamma)
        return map_coordinates(cost / second, cell, 1, "nearest") * (m**2 + gamma)

    def back(later: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        t, dt = row
        drift = jax.vmap(lambda x: apply(model.signal.function, t, x[None], None))
        f = drift(x.ravel()).reshape(x.shape)
        sigma2, rho2 = densities(model, t, None)
        precision = slope(model.sensor.function, t, m[0, 0], None) ** 2 / rho2
        by_m, by_gamma = (
            jnp.asarray(jnp.gradient(later, axis=i)) / (axis[1] - axis[0])
            for i, axis in enumerate(axes)
        )
        foresight = (gamma * by_gamma + m * by_m / 2) / second
        u = (x * f) @ weights / second - foresight
        growth = jnp.exp(u * dt)
        predicted = growth**2 * gamma + sigma2 * dt
        updated = predicted / (1 + precision * predicted * dt)
        jump = jnp.sqrt(jnp.maximum(predicted - updated, 0))
        ahead = [lookup(later, growth * m + s * jump, updated) for s in (-1, 1)]
        cost = (f - u[..., None] * x) ** 2 @ weights * dt + (ahead[0] + ahead[1]) / 2
        return cost, (cost, foresight)

    zero = jnp.zeros_like(m)
    tables = jax.lax.scan(back, zero, (ts[:-1], jnp.diff(ts)), reverse=True)[1]
    return jax.tree.map(lambda table: jnp.concatenate([table, zero[None]]), tables)
