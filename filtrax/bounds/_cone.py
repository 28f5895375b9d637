"""Bounds from a cone of slopes (Saydy and Blankenship, 1987)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arguments import as_count
from .._checks.errors import require
from .._checks.precision import cast
from .._cones.cone import Cone, as_limits, limits_at
from .._cones.scalar import densities, jumps_in, slope_range
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._engine import compiled
from .._model.model import Model
from .._model.times import Times
from .._numerics.jumps import JUMP
from .._numerics.linalg import divide
from ..gains import Table
from ..gains._base import GainLike
from ..gains._envelope import Envelope, as_envelope
from ._scalar import checked, cone_problem, scalar_problem, solve


class ConeBounds(eqx.Module):
    """`lower` (T,) ≤ the optimal MSE ≤ the MSE of `BoundOptimal` ≤ `upper` (T,)."""

    lower: Float[Array, " T"]
    upper: Float[Array, " T"]


def cone(
    model: Model,
    cone: Cone,
    ts: TimesLike,
    *,
    sharp: bool = False,
    inputs: NumbersLike = None,
) -> ConeBounds:
    """The bounds l and u, of shape (T,), which both start at the prior's variance:

        u' = σ² + 2 α_hi u - β_lo² u² / ρ²
        l' = σ² + 2 α_lo l - (β_hi² / ρ² + 4 Δα² / σ²) l²,    Δα = (α_hi - α_lo) / 2

    With σ = 0 and Δα > 0 the lower bound is zero. Derivatives are in reverse mode only.

    Args:
        model: A scalar SDE with a `Continuous` sensor and Normal noise.
        cone: Limits on its slopes. One that the model visibly violates is refused.
        ts: The times, (T,).
        sharp: Replace the paper's 4 by 1. A slope confined to a width of 2 Δα has a
            variance of at most Δα², so this bound holds too.
        inputs: Known inputs, (T, ...).
    """
    both = _both(*cone_problem(model, cone, ts, inputs, "bounds.cone"), sharp)
    return checked(both)


@compiled
def _both(model: Model, cone: Cone, times: Times, sharp: bool) -> ConeBounds:
    def rate(t: Array, p: Array, sigma2: Array, rho2: Array) -> Array:
        a_lo, a_hi, b_lo, b_hi = cone.at(t)
        spread = divide((a_hi - a_lo) ** 2 / (4 if sharp else 1), sigma2)
        most = jnp.maximum(b_lo**2, b_hi**2) / rho2 + spread
        precisions = jnp.stack([most, cone.weakest(t) ** 2 / rho2])
        return sigma2 + 2 * jnp.stack([a_lo, a_hi]) * p - precisions * p**2

    def void(row: Array) -> Array:
        t = times.ts[row]
        a_lo, a_hi, _, _ = cone.at(t)
        return (densities(model, t, times.input(row))[0] == 0) & (a_hi > a_lo) & (row > 0)

    lower, upper = solve(rate, model, times, (2,)).T
    voided = jnp.cumsum(jax.vmap(void)(jnp.arange(len(times)))) > 0
    return ConeBounds(jnp.where(voided, 0, lower), upper)


def gain(
    model: Model, cone: Cone, gain: GainLike, ts: TimesLike, *, inputs: NumbersLike = None
) -> Float[Array, " T"]:
    """The most that the MSE of `GainFilter(model, gain)` can be, of shape (T,):

        c' = σ² + ρ² sup k² + 2 (α_hi - β_lo inf k) c

    This is Saydy and Blankenship's u_k, and for σ = 0 Bird's (1969) bound (4.8).

    Args:
        model: A scalar SDE with a `Continuous` sensor and Normal noise.
        cone: Limits on its slopes.
        gain: A number, a function of t or a `gains.Table`; a pair (low, high) of those,
            for a gain known only to lie between them; `gains.Bounding`; or
            `gains.PathDependent`, whose slopes are taken to stay in the cone.
        ts: The times, (T,).
        inputs: Known inputs, (T, ...).
    """
    problem = cone_problem(model, cone, ts, inputs, "bounds.gain")
    return checked(_for_gain(*problem, cast(as_envelope(gain), problem[2].ts.dtype)))


@compiled
def _for_gain(model: Model, cone: Cone, times: Times, envelope: Envelope) -> Array:
    def rate(t: Array, p: Array, sigma2: Array, rho2: Array) -> Array:
        _, a_hi, b_lo, b_hi = cone.at(t)
        gains, moves = envelope(cone, t, p[1:], sigma2, rho2)
        # The least pull over all gains and slopes, which a wrong sign makes negative.
        pull = jnp.min(jnp.outer(gains, jnp.stack([b_lo, b_hi])))
        bound = sigma2 + rho2 * jnp.max(gains**2) + 2 * (a_hi - pull) * p[0]
        return jnp.concatenate([bound[None], moves])

    return solve(rate, model, times, (3,))[:, 0]


def estimate_cone(
    model: Model,
    region: tuple[float, float],
    ts: TimesLike,
    *,
    points: int = 2049,
    inputs: NumbersLike = None,
) -> Cone:
    """The tightest cone that the model's slopes fill on a range of states, by autodiff.

    It is found at each time (T,) and is linear between them. It guarantees nothing
    about a path that leaves the region.

    Args:
        model: A scalar SDE with a `Continuous` sensor and Normal noise.
        region: The states (low, high).
        ts: The times, (T,), at least two.
        points: How many states to try.
        inputs: Known inputs, (T, ...).
    """
    model, times = scalar_problem(model, ts, inputs, "bounds.estimate_cone")
    ends = limits_at(as_limits(region, "region"), times.ts[0])
    states = jnp.linspace(*ends, as_count(points, "points", 2))
    found = require(
        _ranges(model, times, states), ~jumps_in(model, times, *ends), JUMP, ValueError
    )
    drift, sensor = ([Table(times.ts, x) for x in found[:, part].T] for part in (0, 1))
    return Cone(tuple(drift), tuple(sensor), region=region)  # type: ignore[arg-type]


@compiled
def _ranges(model: Model, times: Times, states: Array) -> Float[Array, "T 2 2"]:
    rows = jnp.arange(len(times))
    return jax.lax.map(lambda row: slope_range(model, times, row, states), rows)
