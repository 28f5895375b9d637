"""The examples of Saydy and Blankenship (1987)."""

import math
from functools import partial
from operator import attrgetter

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import bounds, gains
from .._cones.asymptotic import AsymptoticallyLinear, Term
from .._filters.gain import BoundOptimal, GainFilter
from .._filters.gaussian.kalman import Kalman
from .._model.priors import Gaussian
from ._problem import Problem


def _flutter(t: Array) -> Array:
    return jnp.exp(-t) * jnp.sin(50 * t) ** 2


def _slow_fade(t: Array) -> Array:
    return 1 / (1 + t**2)


def _fade(t: Array) -> Array:
    return jnp.exp(-t)


def _saturation(x: Array) -> Array:
    return jnp.tanh(x)


def _bump(x: Array) -> Array:
    return x * jnp.exp(-(x**2))


def _push(x: Array) -> Array:
    return 0.4 * x + jnp.sin(0.2 * x)


def _dull(x: Array) -> Array:
    return -0.5 * x + jnp.arctan(0.25 * x)


def saydy_1(step: float = 0.005) -> Problem:
    """A stable scalar system whose nonlinearities fade, between its cone bounds."""
    terms = (
        [Term(_flutter, _saturation, (0.0, 1.0))],
        [Term(_slow_fade, _bump, (-2 * math.exp(-1.5), 1.0))],
    )
    return _problem(AsymptoticallyLinear(-1, 1, 0.2, 0.2, Gaussian(0, 0.2), *terms), step)


def saydy_2(step: float = 0.005) -> Problem:
    """An unstable one, where the bound-optimal filter is still optimal in the end."""
    terms = [Term(_fade, _push, (0.2, 0.6))], [Term(_fade, _dull, (-0.5, -0.25))]
    return _problem(
        AsymptoticallyLinear(0.5, 1, 0.2, 0.2, Gaussian(0, 0.01), *terms), step
    )


def _limits(system: AsymptoticallyLinear, ts: np.ndarray) -> dict[str, Array]:
    both = bounds.cone(system.model, system.cone, ts)
    return {"upper bound": both.upper, "lower bound": both.lower}


def _problem(system: AsymptoticallyLinear, step: float) -> Problem:
    model = system.model
    cone = system.cone
    ts = np.linspace(0, 5, round(5 / step) + 1)
    best = BoundOptimal(model, cone)
    return Problem(
        model,
        ts,
        {
            "bound-optimal": best,
            "Kalman": Kalman(system.limit),
            "steady Kalman": Kalman(system.limit, steady=True),
        },
        bounds=partial(_limits, system, ts),
        reference="lower bound",
        tunable=GainFilter(
            model, gains.Scheduled(best.gain, 5 * np.linspace(0, 1, 12) ** 2)
        ),
        where=attrgetter("gain"),
        paths=50_000,
        cone=cone,
        system=system,
        seconds=4.0,  # A few hundred particles close the bracket to about 1%.
    )
