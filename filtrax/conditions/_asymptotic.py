"""Propositions 3-2 and 3-4 of Saydy and Blankenship (1987)."""

import jax
import jax.numpy as jnp
import numpy as np

from .. import bounds
from .._checks.arguments import check_type
from .._cones.asymptotic import AsymptoticallyLinear
from .._cones.cone import Cone
from .._data.times import TimesLike
from ._report import Condition, Report, all_of


def asymptotic_optimality(system: AsymptoticallyLinear, ts: TimesLike) -> Report:
    """Whether the bound-optimal and the limiting Kalman filters are optimal in the end.

    Both need terms that fade and a sensor slope bounded away from zero. The Kalman
    filters then need a < 0; the bound-optimal filter needs that, or l ≥ r throughout.

    Args:
        system: The system.
        ts: The times (T,) on which to look.
    """
    check_type(system, AsymptoticallyLinear, "system", "an fx.AsymptoticallyLinear")
    lower = bounds.cone(system.model, system.cone, ts).lower
    linear = Cone((system.a, system.a), (system.c, system.c))
    kalman = bounds.cone(system.limit, linear, ts).upper
    times = jnp.asarray(ts, lower.dtype)
    weights = np.zeros(len(times))
    for term in system.drift_terms + system.sensor_terms:
        weights = weights + np.abs(jax.vmap(term.weight)(times))
    left = float(weights[-(len(times) // 10 + 1) :].max() / (weights.max() or 1))
    weakest = float(jnp.min(jnp.abs(jax.vmap(system.cone.weakest)(times))))
    margin = float(jnp.min(lower / kalman, where=kalman > 0, initial=1) - 1)
    a = float(system.a)
    is_unclear = 0.1 <= left < 0.9
    conditions = {
        "terms fade": Condition(
            None if is_unclear else left < 0.1,
            left,
            f"{left:.1%} of their peak is left in the last tenth",
        ),
        "sensor keeps a slope": Condition(
            weakest > 0, weakest, f"at least {weakest:.3g}"
        ),
        "a < 0": Condition(a < 0, a, f"a = {a:g}"),
        "l >= r": Condition(
            margin > -1e-5, margin, f"l / r is at least {1 + margin:.4f}"
        ),
    }
    fade, slope, stable, above = (c.holds for c in conditions.values())
    conclusions = {
        "BoundOptimal is asymptotically optimal": all_of([fade, slope, stable or above]),
        "Kalman is asymptotically optimal": all_of([fade, slope, stable]),
    }
    return Report(conditions, conclusions)
