"""Theorems 4.1 and 4.2 of Bird (1969)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.precision import cast
from .._cones.cone import Cone, is_scalar
from .._cones.scalar import densities
from .._data.times import TimesLike
from .._engine import compiled
from .._model.model import Model
from .._model.times import Times
from ..bounds._equations import checked, cone_problem, solve
from ..gains._base import GainLike
from ..gains._envelope import Envelope, as_envelope
from ._report import Condition, Report, all_of

# Over each doubling of time, ∫ t⁻ᵖ gains 2¹⁻ᵖ times what it gained over the last. This
# ratio puts the line between growing and levelling off at p = 1.07.
_GROWING = 0.95


def convergence(model: Model, cone: Cone, gain: GainLike, ts: TimesLike) -> Report:
    """Whether a stochastic-approximation filter finds a signal that has no noise.

    With b = inf |h_x|, G = sup f_x, φ = exp ∫ G and the gain a, it converges

    - almost surely and in mean square if φ is bounded, ∫ b inf |a| diverges and
      ∫ sup a² / φ² converges;
    - in mean square if φ² exp(-2 ∫ b inf |a|) → 0 and ∫ sup a² converges.

    Each verdict is the trend over the last three doublings of time, so use a long `ts`.

    Args:
        model: A scalar SDE with a `Continuous` sensor and Normal noise.
        cone: Limits on its slopes.
        gain: As for `bounds.gain`.
        ts: The times, (T,). They may be spaced geometrically.
    """
    model, cone, times = cone_problem(model, cone, ts, None, "conditions.convergence")
    if not is_scalar(cone):
        raise ValueError(
            "Bird's conditions are for a cone of numbers. For one of matrices, see whether "
            "bounds.gain tends to zero."
        )
    envelope = cast(as_envelope(gain), times.ts.dtype)
    rates = np.asarray(checked(_rates(model, cone, times, envelope)), float)
    growth, pull, square, signed, noise = rates.T
    t = np.cumsum(np.asarray(times.dts, float))

    def integral(rate: np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(np.diff(t) * (rate[1:] + rate[:-1]) / 2))

    def trend(name: str, values: np.ndarray, grows: bool) -> Condition:
        marks = np.interp(t[-1] * 0.5 ** np.arange(3, -1, -1), t, values)
        growing = _keeps_growing(marks)
        holds = None if growing is None else growing == grows
        shown = ", ".join(f"{mark:.3g}" for mark in marks)
        return Condition(holds, marks[-1], f"{name} = {shown} at T/8, T/4, T/2, T")

    log_phi = integral(growth)
    pulled = integral(pull)
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = integral(square * np.exp(-2 * log_phi))
    conditions = {
        "no process noise": Condition(
            not noise.any(), noise.max(), f"σ² ≤ {noise.max():.3g}"
        ),
        "gain has the sensor's sign": Condition(
            bool(signed.min() >= 0), signed.min(), f"least a h_x = {signed.min():.3g}"
        ),
        "φ bounded": trend("log φ", np.maximum.accumulate(log_phi), grows=False),
        "∫ b inf|a| diverges": trend("∫", pulled, grows=True),
        "∫ sup a²/φ² converges": trend("∫", scaled, grows=False),
        "φ² exp(-2 ∫ b inf|a|) vanishes": trend(
            "-log", 2 * (pulled - log_phi), grows=True
        ),
        "∫ sup a² converges": trend("∫", integral(square), grows=False),
    }
    verdicts = [c.holds for c in conditions.values()]
    # Both theorems need the first two. The next three are one's, and the rest the other's.
    surely = all_of(verdicts[:5])
    in_square = surely or all_of(verdicts[:2] + verdicts[5:])
    conclusions = {
        "converges almost surely": surely,
        "converges in mean square": in_square,
    }
    return Report(conditions, conclusions)


def _keeps_growing(marks: np.ndarray) -> bool | None:
    if not np.isfinite(marks[-1]):
        return True
    gains = np.diff(marks)
    if gains[-1] <= 1e-6 * np.abs(marks).max():
        return False
    if (gains <= 0).any():
        return None
    earlier, latest = gains[1:] / gains[:-1]
    # A ratio that is drifting towards the line may yet cross it.
    now = latest >= _GROWING
    next_ = latest * (latest / earlier) >= _GROWING
    return bool(now) if now == next_ else None


@compiled
def _rates(model: Model, cone: Cone, times: Times, envelope: Envelope) -> Array:
    """Per time: G, b inf |a|, sup a², the least a h_x, and σ²."""
    ps = solve(lambda *args: envelope(cone, *args)[1], model, times, (2,))

    def at(t: Array, p: Array) -> Array:
        sigma2, rho2 = densities(model, t, None)
        gains = envelope(cone, t, p, sigma2, rho2)[0]
        _, growth, *slopes = cone.at(t)
        signed = jnp.min(jnp.outer(gains, jnp.stack(slopes)))
        pull = jnp.abs(cone.weakest(t) * jnp.clip(0, jnp.min(gains), jnp.max(gains)))
        return jnp.stack([growth, pull, jnp.max(gains**2), signed, sigma2])

    return jax.vmap(at)(times.ts, ps)
