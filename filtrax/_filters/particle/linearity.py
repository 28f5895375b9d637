"""Whether a model is linear and Gaussian in the states that are not sampled.

A trace cannot tell, since it sees the state as one array: sin(x[0]) seems to depend on all
of x. So the functions are probed. Before a run that is done state by state, to name those
at fault. In a run it is done once at each row, for what shows only at some time or input.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._checks.precision import cast
from ..._engine import compiled
from ..._model.maps import apply, is_matrix, with_fields
from ..._model.model import Model
from ..._model.sensors.several import Sensors, shares_of
from ..._model.signals.gaussian import SDE, Discrete
from ..._model.signals.motion import Vector
from ..._model.signals.switching import Switching
from ..._model.times import Step, with_past
from ..._numerics.angles import wrap
from ..._numerics.linalg import matvec, safe_sqrt
from ..._numerics.random import Stream
from .marginal import is_marginalisable

_BEND = 1e-3  # Of a function's change. Less than this passes for linear.
_ROUNDINGS = 64
_REACHES = (0.3, -1.0, 3.0, -3.0, 10.0, -10.0)  # Of the probes, in standard deviations.


class _Part(NamedTuple):
    """A function of the state that must be affine, or constant, in the linear states."""

    fault: str  # What a message says of it if it is not.
    function: Callable[[Vector], Array]
    is_constant: bool = False
    angles: tuple[int, ...] = ()

    def bends(self, origin: Vector, start: Vector, end: Vector) -> Bool[Array, ""]:
        """Whether the change from start to end is not what the slope at the origin says."""

        def flat(x: Vector) -> Array:
            return jnp.ravel(self.function(x))

        before = flat(start)
        after = flat(end)
        miss = after - before
        size = jnp.abs(before) + jnp.nan_to_num(jnp.abs(after), posinf=0)
        allowed = 0
        if not self.is_constant:
            slope = jnp.nan_to_num(jax.jacfwd(flat)(origin), posinf=0, neginf=0)
            miss = wrap(miss - matvec(slope, end - start), self.angles)
            size += matvec(jnp.abs(slope), jnp.abs(start) + jnp.abs(end))
            allowed = _BEND * matvec(jnp.abs(slope), jnp.abs(end - start))
        allowed += _ROUNDINGS * float(jnp.finfo(start.dtype).eps) * size
        return jnp.any(jnp.isfinite(before) & ~(jnp.abs(miss) <= allowed))


def signals_of(model: Model) -> tuple:
    """One for each mode."""
    signal = model.signal
    return signal.signals if isinstance(signal, Switching) else (signal,)


def _parts(model: Model, y: Array, step: Step) -> list[_Part]:
    """Those given as matrices need no probing."""
    parts = []

    def add_signal(signal: SDE | Discrete) -> None:
        (name, function), (noise_name, noise) = signal.parts.items()
        t = step.t_before
        u = step.u_before
        if not is_matrix(function):
            angles = model.angles if isinstance(signal, Discrete) else ()
            fault = f"the {name} is not linear in"
            parts.append(_Part(fault, lambda x: apply(function, t, x, u), False, angles))
        if callable(noise):
            fault = f"the signal's {noise_name} depends on"
            parts.append(
                _Part(fault, lambda x: signal.noise_factor(t, x, u).matrix, True)
            )

    for signal in signals_of(model):
        add_signal(signal.at(step))
    return parts + _sensor_parts(model, y, step)


def _sensor_parts(model: Model, y: Array, step: Step) -> list[_Part]:
    sensor = model.sensor
    if isinstance(sensor, Sensors):
        return [
            part._replace(fault=f"for the sensor {own.name!r}, {part.fault}")
            for own in shares_of(sensor)
            for alone in [with_fields(model, sensor=own.sensor)]
            for part in _sensor_parts(alone, own.sample(y, step), own.step(step))
        ]
    if not is_marginalisable(model):
        fault = "the readings are not Gaussian given any draw, and depend on"
        return [_Part(fault, lambda x: model.log_likelihood(x, y, step), True)]
    parts = []
    if not is_matrix(sensor.function):
        fault = "the sensor's function is not linear in"
        parts.append(_Part(fault, lambda x: sensor.read(x, step), False, sensor.angles))
    if sensor.scale_takes_state:
        parts.append(
            _Part("the sensor's scale depends on", lambda x: sensor.spread(x, step), True)
        )
    return parts


def _is_linear(model: Model, sampled: tuple[int, ...]) -> np.ndarray:
    return ~np.isin(np.arange(model.size), sampled)


def bends_here(
    model: Model,
    sampled: tuple[int, ...],
    x: Vector,
    variances: Vector,
    y: Array,
    step: Step,
) -> Bool[Array, ""]:
    """Within the reach of a belief about x, along a direction that changes with the row."""
    turns = jnp.arange(1, len(x) + 1, dtype=x.dtype) * (1 + step.index % 16).astype(
        x.dtype
    )
    change = 3 * safe_sqrt(variances + model.prior.variances) * jnp.cos(turns)
    end = jnp.where(_is_linear(model, sampled), x + change, x)
    flags = [part.bends(x, x, end) for part in _parts(model, y, step)]
    return jnp.any(jnp.stack([jnp.asarray(False), *flags]))


def _first_step(model: Model, t: Array, u: Array | None) -> Step:
    seen = jnp.ones(model.count_readings(u), bool)
    u = u if model.past is None else with_past(u, model.past.start)
    return Step(jnp.zeros((), jnp.int32), t, jnp.ones_like(t), u, t, u, seen)


def check_linear(
    model: Model, sampled: tuple[int, ...], t: float, u: Array | None
) -> None:
    """Refuse, by their names, the states that are not sampled and should be."""
    matrices = not any(
        callable(x) and not is_matrix(x) for x in model.signal.parts.values()
    )
    if matrices and is_marginalisable(model):
        if is_matrix(model.sensor.function) and not model.sensor.scale_takes_state:
            return
    dtype = model.prior.mean.dtype
    found = _culprits(*cast((model, np.asarray(t, float), u), dtype), sampled)
    for fault, (alone, together) in found.items():
        is_alone = np.asarray(alone).any()
        states = np.flatnonzero(alone if is_alone else together).tolist()
        if not states:
            continue
        labels = model.names or range(model.size)
        named = ", ".join(
            repr(labels[k]) if model.names else f"state {k}" for k in states
        )
        wanted = [
            labels[k] for k in sorted({*sampled, *(states if is_alone else states[:1])})
        ]
        product = "" if is_alone else " together, as in a product"
        raise ValueError(
            f"RaoBlackwellised keeps a Gaussian for the states that it does not sample, "
            f"but {fault} {named}{product}. Try sampled={wanted}, or use Particle."
        )


@compiled
def _culprits(
    model: Model, t: ArrayLike, u: Array | None, sampled: tuple[int, ...]
) -> dict[str, Bool[Array, "2 n"]]:
    """For each fault: the states that have it alone, and those that have it with others."""
    step = _first_step(model, jnp.asarray(t), u)
    centre = model.prior.mean
    n = len(centre)
    spread = safe_sqrt(model.prior.variances)
    spread = jnp.where(spread > 0, spread, jnp.maximum(jnp.abs(centre), 1))
    is_linear = _is_linear(model, sampled)

    def probe(k: Array, reach: Array) -> dict[str, Array]:
        stream = Stream(jnp.zeros(2, jnp.uint32), k, k)
        origin = centre + spread * stream.normal(n, centre.dtype, 1)
        end = origin + reach * spread * (1 + stream.uniform(n, centre.dtype, fold=2) / 2)
        end = jnp.where(is_linear, end, origin)
        row = model.sensor.simulate_record(origin, step, stream, 0).row
        seen = dataclasses.replace(step, seen=~jnp.isnan(row))
        starts: Float[Array, "n n"] = jnp.where(
            np.eye(n, dtype=bool), origin[None], end[None]
        )
        found = {}
        for part in _parts(model, row, seen if not is_marginalisable(model) else step):
            alone = jax.vmap(part.bends, (0, 0, None))(starts, starts, end)
            together = jax.vmap(part.bends, (None, 0, None))(origin, starts, end)
            flags = jnp.stack([alone, together]) & is_linear[None]
            found[part.fault] = flags | found.get(part.fault, False)
        return found

    reaches = jnp.asarray(_REACHES, centre.dtype)
    found = jax.vmap(probe)(jnp.arange(len(reaches)), reaches)
    return jax.tree.map(lambda flags: flags.any(axis=0), found)
