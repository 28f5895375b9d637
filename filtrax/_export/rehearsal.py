"""A few steps that are taken in Python before the C is written.

The self-test repeats them on the target. They also show what no shape does: which inputs
the signal holds, and which parts of the state only cache a function of the parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.errors import Result, warn
from .._checks.host import to_device
from .._engine import compiled
from .._model.discretisation import periods_in
from .._model.times import with_past
from .._verbs.live.states import AnyState
from .firmware import Firmware, Row

_STEPS = 8
_SILENT = 3  # The row in which nothing is read.
_USUAL_STEP = 0.01  # For a model that names none. Few are unstable over so short a time.
_MONTE_CARLO = 0.25  # In float32, one rounding may resample another particle.


class Rehearsal(NamedTuple):
    """Row by row. The values that are checked are the mean, and then the variances."""

    dts: Float[np.ndarray, " steps"]
    ys: Float[np.ndarray, "steps m"]
    u: np.ndarray | None
    results: list[int]
    values: Float[np.ndarray, "steps checked"]
    tolerances: Float[np.ndarray, "steps checked"]
    held: list[int]  # The entries of u without which the state cannot move.
    derived: tuple[int, ...]  # See `Firmware.derived`.


def rehearse(firmware: Firmware) -> Rehearsal:
    stepper = firmware.stepper
    dtype = firmware.start.mean.dtype
    values = [tunable.value for tunable in firmware.tunables]
    u = None if stepper.u is None else np.asarray(stepper.u, dtype)
    usual = max(periods_in(stepper.filter), default=_USUAL_STEP)
    period = np.asarray(usual if stepper.period is None else stepper.period, dtype)

    def step(state: AnyState, dt: np.ndarray, u: np.ndarray | None, k: int) -> tuple:
        arguments = jax.tree.map(to_device, (values, dt, u, np.int32(k)))
        found = _on_a_drawn_row(firmware, state, *arguments)
        return jax.tree.map(np.asarray, found)

    dts = np.where(np.arange(_STEPS) == 0, 0, period).astype(dtype)
    states = [firmware.start]
    ys = []
    for k, dt in enumerate(dts):
        state, y = step(states[-1], np.asarray(dt), u, k)
        states.append(state)
        ys.append(y)
    if result := Result(int(states[-1].result)):
        warn(
            f"The self-test's steps fail, so it checks little: {result.advice} Give "
            "export_c a realistic example as u=, and the usual step as period=."
        )

    held = []
    for entry in range(0 if u is None or result else u.size):
        assert u is not None
        gapped = np.where(np.arange(u.size).reshape(u.shape) == entry, np.nan, u)
        state, _ = step(states[1], period, gapped.astype(dtype), _SILENT)
        if step(state, period, u, _SILENT)[0].result:
            held.append(entry)

    checked, tolerances = _checked(states[1:], stepper.key is not None)
    results = [int(state.result) for state in states[1:]]
    derived = _derived(firmware, states)
    return Rehearsal(dts, np.stack(ys), u, results, checked, tolerances, held, derived)


@compiled
def _on_a_drawn_row(
    firmware: Firmware,
    state: AnyState,
    values: list[Array],
    dt: Array,
    u: Array | None,
    number: Array,
) -> tuple[AnyState, Float[Array, " m"]]:
    """One step, and its reading: that of a truth which sits at the estimate."""
    key = jax.random.fold_in(jax.random.key(0), number)
    y = jnp.where(number == _SILENT, jnp.nan, _drawn(firmware, state, dt, key))
    row = Row(dt, y, jnp.full(y.shape, number != _SILENT), u)
    return firmware.step(state, values, row)[0], y


def _drawn(
    firmware: Firmware, state: AnyState, dt: Array, key: PRNGKeyArray
) -> Float[Array, " m"]:
    model = firmware.stepper.filter.model
    u = getattr(state, "u", firmware.stepper.u)
    u = with_past(u, None if model.past is None else model.past.start)
    y = jnp.atleast_1d(model.sensor.sample(state.t + dt, state.mean, u, key))
    return y.astype(dt.dtype) * (dt if model.sensor.reads_increments else 1)


def _checked(states: list[AnyState], draws: bool) -> tuple[np.ndarray, np.ndarray]:
    """Another processor and math library round differently, which the tolerances allow."""
    means = np.stack([state.mean for state in states])
    variances = means[:, :0]
    if states[0].cov is not None:
        covs = np.stack([state.cov for state in states])  # type: ignore[misc]
        variances = covs if covs.ndim == 2 else np.einsum("kii->ki", covs)
    eps = np.finfo(means.dtype).eps
    share = _MONTE_CARLO if draws and means.dtype == np.float32 else 10 * np.sqrt(eps)

    finite = np.where(np.isfinite(variances), variances, 0)
    sizes = np.abs(np.nan_to_num(means)).max(axis=0)
    spread = np.sqrt(finite) if finite.shape == means.shape else sizes + 0 * means
    of_means = share * np.nan_to_num(spread) + np.sqrt(eps) * sizes
    of_variances = 2 * share * finite + np.sqrt(eps) * finite.max(axis=0)
    tolerances = np.hstack([of_means, of_variances]).astype(means.dtype)
    return np.hstack([means, variances]), tolerances


def _derived(firmware: Firmware, states: list[AnyState]) -> tuple[int, ...]:
    """What starts differently with other parameters, and is then only carried along."""
    if firmware.parameters is None:
        return ()
    others = [
        x.value * 1.01 + (x.value == 0) * x.value.dtype.type(1e-3)
        for x in firmware.tunables
    ]
    other = _first_state(firmware, others).carry
    return tuple(
        k
        for k, first in enumerate(firmware.start.carry)
        if not np.allclose(first, other[k], 1e-6, 0, equal_nan=True)
        and all(np.array_equal(first, x.carry[k], equal_nan=True) for x in states)
    )


@compiled
def _first_state(firmware: Firmware, values: list[Array]) -> AnyState:
    return firmware.stepper_at(values).init()
