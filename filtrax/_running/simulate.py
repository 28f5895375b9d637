"""`simulate`."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._model.model import Model, prepare
from .._model.signals import SDE
from .._model.times import Times
from .._numerics.random import seed_from
from .._runtime.checks import as_count, as_key, check_type
from .._runtime.errors import require
from .._runtime.memory import check_fits
from .._runtime.precision import compiled
from .diffrax_step import by_diffrax
from .paths import Simulator
from .setup import count_readings, model_and_times


class Trajectory(eqx.Module):
    """True states and their readings: simulated, or recorded for `tune`.

    Attributes:
        xs: (T, n), or (B, T, n) for several runs.
        ys: (T, m), or (B, T, m).
    """

    xs: Float[Array, "*B T n"]
    ys: Float[Array, "*B T m"]


def simulate(
    model: Model,
    ts: Any,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    inputs: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
) -> Trajectory:
    """Draw states and readings. With the same key, `monte_carlo` sees these paths.

    Args:
        model: Any model.
        ts: The times, (T,).
        key: Fixes the paths. Path i does not depend on how many are drawn.
        paths: How many. If given, the arrays gain a leading axis.
        inputs: Known inputs, (T, ...).
        solver: A diffrax solver for an SDE, in place of the built-in steps. It takes
            `SDE(substeps=)` steps per row, or 16. Itô's reading of the equation needs
            an Itô solver when the diffusion depends on the state.
        throw: Whether a path that is not finite raises.

    Returns:
        A `Trajectory`, with `xs` (T, n) and `ys` (T, m).
    """
    model, times = model_and_times(model, ts, inputs)
    count = 1 if paths is None else as_count(paths, "paths")
    width = model._size + count_readings(model, times)
    check_fits(
        2 * count * len(times) * width * times.ts.itemsize,
        f"Storing {count:,} paths of {len(times):,} steps",
        "Use monte_carlo, which stores none, or draw fewer paths.",
    )
    if solver is not None:
        check_type(solver, diffrax.AbstractSolver, "solver", "such as diffrax.Heun()")
        check_type(model.signal, SDE, "With solver=, the signal", "an fx.SDE")
    drawn, finite = _simulate(model, times, as_key(key), count, solver)
    if throw:
        message = (
            "A simulated path is not finite. Check the model's functions; if the signal "
            "is stiff, use shorter steps or SDE(substeps=). throw=False shows the paths."
        )
        drawn = require(drawn, finite, message)
    return jax.tree.map(lambda x: x[0], drawn) if paths is None else drawn


@compiled
def _simulate(
    model: Model, times: Times, key: PRNGKeyArray, count: int, solver: Any
) -> tuple[Trajectory, Array]:
    simulator = Simulator(prepare(model, times), seed_from(key))
    seen = jnp.ones(model._readings(times.input(0)), bool)

    def one(path: Array) -> Trajectory:
        def row(x: Array, index: Array) -> tuple[Array, Trajectory]:
            step = times.step(index, seen)
            if solver is None:
                x = simulator.move(x, path, step)
            else:
                own = jax.random.fold_in(jax.random.fold_in(key, path), index)
                x = by_diffrax(model, solver, x, step, own)
            return x, Trajectory(x, simulator.read(x, path, step))

        return jax.lax.scan(row, simulator.first(path), jnp.arange(len(times)))[1]

    drawn = jax.vmap(one)(jnp.arange(count, dtype=jnp.uint32))
    return drawn, jnp.all(jnp.isfinite(drawn.xs)) & jnp.all(jnp.isfinite(drawn.ys))
