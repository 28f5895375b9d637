"""Bounds from a cone of slopes (Saydy and Blankenship, 1987)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_count
from .._checks.errors import require
from .._checks.precision import cast
from .._cones.cone import Cone, Limit, Limits, as_limits, is_scalar, limits_at
from .._cones.jacobians import as_box, ranges_over
from .._cones.scalar import (
    check_diffusion,
    densities,
    has_one_of_each,
    jumps_in,
    slope_range,
)
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.setup import model_and_times
from .._engine import compiled
from .._model.model import Model
from .._model.times import Times
from .._numerics.jumps import JUMP
from .._numerics.linalg import divide
from ..gains import Table
from ..gains._base import GainLike
from ..gains._envelope import Envelope, as_envelope
from . import _matrix
from ._equations import check_no_angles, checked, cone_problem, solve


class ConeBounds(eqx.Module):
    """`lower` ≤ the optimal error ≤ the error of `BoundOptimal` ≤ `upper`.

    For a cone of numbers each is a mean-square error (T,). For one of matrices each is
    (T, n, n), and limits E[e eᵀ] in every direction.
    """

    lower: Float[Array, "T *nn"]
    upper: Float[Array, "T *nn"]


def cone(
    model: Model,
    cone: Cone,
    ts: TimesLike,
    *,
    sharp: bool = False,
    inputs: NumbersLike = None,
) -> ConeBounds:
    """A lower and an upper bound, which both start at the prior's covariance.

    For a cone of numbers they have shape (T,):

        u' = σ² + 2 α_hi u - β_lo² u² / ρ²
        l' = σ² + 2 α_lo l - (β_hi² / ρ² + 4 Δα² / σ²) l²,    Δα = (α_hi - α_lo) / 2

    For matrices, with ∂f/∂x in A ± D and ∂h/∂x in C ± E, they have shape (T, n, n):

        P' = A P + P Aᵀ + (aᵀ D s + bᵀ E s) P + Q + diag(D s / a) - K R̃ Kᵀ
        K = P Cᵀ R̃⁻¹,    R̃ = R + diag(E s / b),    s = sqrt(diag P)

    The weights a and b are the cone's `factors` times sqrt((P⁻¹)ᵢᵢ / n) and
    sqrt(Kₖᵀ P⁻¹ Kₖ / n). A cone too wide for P to stay finite raises, or warns if P has not
    yet overflowed. The lower bound is Van Trees' for the worst model in the cone, and
    `bounds.information` is tighter. It is zero if a state has an uncertain drift and no
    noise of its own. Derivatives are in reverse mode only.

    Args:
        model: An SDE with a `Continuous` sensor and Normal noise.
        cone: Limits on its slopes. One that the model visibly violates is refused.
        ts: The times, (T,).
        sharp: For a cone of numbers, replace the paper's 4 by 1. A slope confined to a
            width of 2 Δα has a variance of at most Δα², so this bound holds too.
        inputs: Known inputs, (T, ...).
    """
    model, cone, times = cone_problem(model, cone, ts, inputs, "bounds.cone")
    if is_scalar(cone):
        return checked(_both(model, cone, times, sharp))
    upper = _matrix.vetted(_matrix.upper(model, cone, times), times)
    return ConeBounds(_matrix.lower(model, cone, times), upper)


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
) -> Float[Array, "T *nn"]:
    """The most that the error of `GainFilter(model, gain)` can be.

    For a cone of numbers it is Saydy and Blankenship's u_k, of shape (T,), and for σ = 0
    Bird's (1969) bound (4.8):

        c' = σ² + ρ² sup k² + 2 (α_hi - β_lo inf k) c

    For one of matrices it limits E[e eᵀ], and has shape (T, n, n). In the terms of `cone`:

        P' = (A - K C) P + P (A - K C)ᵀ + (aᵀ D s + bᵀ E s) P + Q + diag(D s / a) + K R̃ Kᵀ

    Args:
        model: An SDE with a `Continuous` sensor and Normal noise.
        cone: Limits on its slopes.
        gain: A number or a matrix (n, m), a function of t or a `gains.Table`; a tuple
            (low, high) of those, for a gain known only to lie between them; or
            `gains.Bounding`. A cone of matrices also takes `gains.Scheduled`, and one of
            numbers `gains.PathDependent`, whose slopes are taken to stay in the cone.
        ts: The times, (T,).
        inputs: Known inputs, (T, ...).
    """
    model, cone, times = cone_problem(model, cone, ts, inputs, "bounds.gain")
    dtype = times.ts.dtype
    if is_scalar(cone):
        return checked(_for_gain(model, cone, times, cast(as_envelope(gain), dtype)))
    bound = _matrix.for_gain(model, cone, times, cast(_matrix.as_range(gain), dtype))
    return _matrix.vetted(bound, times, " under this gain")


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
    region: tuple[ArrayLike, ArrayLike],
    ts: TimesLike,
    *,
    points: int = 2049,
    inputs: NumbersLike = None,
) -> Cone:
    """The tightest cone that the model's slopes fill on a box of states, by autodiff.

    It is found at each time (T,) and is linear between them. Its limits are numbers for
    one state and one reading, and otherwise matrices. It guarantees nothing about a path
    that leaves the region, and a search can miss a narrow peak.

    Args:
        model: An SDE with a `Continuous` sensor and Normal noise.
        region: The states (low, high), each a number or of shape (n,).
        ts: The times, (T,), at least two.
        points: How many states to try. For matrices, the best are then improved.
        inputs: Known inputs, (T, ...).
    """
    model, times = model_and_times(model, ts, inputs)
    check_diffusion(model, "bounds.estimate_cone", times.input(0))
    check_no_angles(model, "bounds.estimate_cone")
    points = as_count(points, "points", 2)
    if not has_one_of_each(model, times.input(0)):
        return _estimate_matrices(model, region, times, points)
    ends = limits_at(as_limits(region, "region"), times.ts[0])
    states = jnp.linspace(*ends, points)
    found = require(
        _ranges(model, times, states), ~jumps_in(model, times, *ends), JUMP, ValueError
    )
    drift, sensor = ([Table(times.ts, x) for x in found[:, part].T] for part in (0, 1))
    return Cone(tuple(drift), tuple(sensor), region=region)  # type: ignore[arg-type]


@compiled
def _ranges(model: Model, times: Times, states: Array) -> Float[Array, "T 2 2"]:
    rows = jnp.arange(len(times))
    return jax.lax.map(lambda row: slope_range(model, times, row, states), rows)


def _estimate_matrices(
    model: Model, region: tuple[ArrayLike, ArrayLike], times: Times, points: int
) -> Cone:
    found, jumps = _matrix_ranges(model, times, as_limits(region, "region", 1), points)
    found = require(found, ~jumps, JUMP, ValueError)
    message = "The model's Jacobians are not finite in this region. Make it smaller."
    found = require(found, jnp.isfinite(found), message, ValueError)

    def limits(part: Float[Array, "rows 2 k n"]) -> Limits:
        low, high = (
            x[0] if len(x) == 1 else Table(times.ts, x) for x in part.swapaxes(0, 1)
        )
        return low, high

    return Cone(*map(limits, jnp.split(found, [model.size], axis=2)), region=region)


@compiled
def _matrix_ranges(
    model: Model, times: Times, region: tuple[Limit, Limit], points: int
) -> tuple[Array, Array]:
    box = as_box(region, times.ts[0], model.size)
    return ranges_over(model, times, jnp.arange(len(times)), box, points)
