"""One track of many states is first filtered on the covariance itself, which is quicker.

That form gives up where it would lose digits, and then the run is made again with factors.
So every failure that a user sees, and every derivative, comes from the filter they chose.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._engine import leave_to_xla
from .._engine.choice import chosen
from .._engine.jaxprs.reading import read
from .._filters.base import AbstractFilter
from .._filters.gaussian.conventional import Conventional
from .._filters.gaussian.kalman import ExtendedKalman, Kalman
from .._filters.gaussian.settling import Settling, can_settle
from .._model.model import Model, has_history
from .._model.sensors.clutter import Cluttered
from .._model.sensors.several import Sensors
from .._model.signals.one_move import Euler, Exact, Jump
from .._model.times import Step, Times
from .._numerics.loops import anywhere
from .estimate import Estimate

Outcome = tuple[Estimate, dict[str, Bool[Array, ""]]]  # With each caution's flag.
_FEWEST_STATES = 48  # Below this, a long run is quicker in the kernel.


def quicker_form(filter: AbstractFilter, times: Times) -> AbstractFilter | None:
    """What may stand in for a prepared filter, if anything."""
    model = filter.model
    if (
        not isinstance(filter, Kalman | ExtendedKalman)
        or type(filter) not in (Kalman, ExtendedKalman)  # A subclass may do anything.
        or model.size < _FEWEST_STATES
        or filter.limiter is not None
        or filter.gate is not None
        or model.space.angles is None
        or isinstance(model.sensor, Cluttered | Sensors)  # Each has its own update.
        or not isinstance(model.motion, Jump | Euler | Exact)
        or has_history(model)
        or model.prior.diffuse is not None
        or chosen() == "kernel"
    ):
        return None
    step = times.step(0, jnp.ones(model.count_readings(times.input(0)), bool))
    if _calls_python(model, step):
        return None
    leave_to_xla("it filters one track of many states")
    conventional = Conventional(filter, step)
    return Settling(conventional) if can_settle(model, step) else conventional


def _calls_python(model: Model, step: Step) -> bool:
    """A user's print or check must not see a run that may be thrown away."""

    def parts(x: Array) -> tuple:
        moved = model.motion.mean(x, step), model.motion.noise(x, step)
        return moved, model.read(x, step), model.sensor.noise_factor(x, step)

    jaxpr = jax.make_jaxpr(parts)(model.prior.mean)
    names = {equation.name for equation, _ in read(jaxpr).walk()}
    return bool(jaxpr.effects) or "host_call" in names


def by_shortcut(
    run: Callable[[AbstractFilter], Outcome], filter: AbstractFilter, times: Times
) -> Outcome:
    """`run(filter)`, by way of a quicker form where there is one."""
    quicker = quicker_form(filter, times)
    if quicker is None:
        return run(filter)
    # A rule for a derivative must be handed every array that the runs read.
    quick = eqx.filter_closure_convert(lambda: run(quicker))
    careful = eqx.filter_closure_convert(lambda: run(filter))
    return _first_sound(quick, careful)


@eqx.filter_custom_jvp
def _first_sound(quick: Callable[[], Outcome], careful: Callable[[], Outcome]) -> Outcome:
    estimate, cautions = quick()
    cautions = {
        message: cautions.get(message, jnp.asarray(False))
        for message in jax.eval_shape(careful)[1]
    }
    return jax.lax.cond(
        anywhere(estimate.result != 0), lambda: careful(), lambda: (estimate, cautions)
    )


@_first_sound.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    return eqx.filter_jvp(lambda careful: careful(), primals[1:], tangents[1:])
